from xorcast_client.guesses.span import Guess, Guesses, Span
from xorcast_client.reading.trails import Trails


def ask(trails, title, number, now=0.0):
    following = [Guess(Span(f"{title}{number + step}"), float(step)) for step in range(1, 31)]
    trails.asked(Span(f"{title}{number}"), Guesses("hls", following), now)


def fetched(trails, now=0.0):
    return [one.span.name for one in trails.expected(now) if one.fetch]


def test_a_viewer_who_stays_gets_further_and_further_ahead():
    trails = Trails()
    ask(trails, "a", 0)
    assert fetched(trails) == [f"a{n}" for n in range(1, 8)]  # (8/9)⁷ > 0.4 > (8/9)⁸
    for number in range(1, 100):
        ask(trails, "a", number, now=number)
    assert len(fetched(trails, 99)) == 30


def test_filling_a_buffer_earns_no_trust_and_a_long_pause_little():
    trails = Trails()
    for number in range(20):
        ask(trails, "a", number)
    assert len(fetched(trails)) == 7
    ask(trails, "a", 20, now=50)
    assert len(fetched(trails, 50)) == 11  # as after 4 moves: (12/13)¹¹ > 0.4 > (12/13)¹²


def test_a_source_that_keeps_being_wrong_goes_off_and_can_come_back():
    trails = Trails()
    for title in "abcdefgijklmnoh":
        ask(trails, title, 0)
    assert fetched(trails) == []
    for number in range(1, 5):
        ask(trails, "h", number, now=number)
    assert fetched(trails, 4) == ["h5"]


def test_a_new_trail_halts_the_others_until_they_move():
    trails = Trails()
    ask(trails, "video", 0)
    ask(trails, "audio", 0)
    assert fetched(trails) == ["audio1", "audio2", "audio3", "audio4"]  # 0.8⁴ > 0.4
    ask(trails, "video", 1, now=0.5)
    assert fetched(trails)[:4] == ["audio1", "video2", "audio2", "video3"]


def test_a_trail_that_stands_still_fetches_no_more_and_ends_a_minute_later():
    trails = Trails()
    ask(trails, "a", 0)
    assert fetched(trails, 2.9) and not fetched(trails, 3.1)
    assert (trails.next_change(0), trails.next_change(3)) == (3, 63)
    assert trails.expected(62.9) and not trails.expected(63.1)


def test_a_chance_pair_of_numbers_is_trusted_for_two_files_at_most():
    """At 2/3 a step, the third has a chance of 0.3."""
    trails, following = Trails(), [Guess(Span(f"{n}.bin"), n - 8) for n in range(9, 20)]
    trails.asked(Span("8.bin"), Guesses("numbers", following), 0.0)
    assert [one.span.name for one in trails.expected(0.0) if one.fetch] == ["9.bin", "10.bin"]
