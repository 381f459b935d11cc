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
    assert fetched(trails) == ["a1", "a2", "a3", "a4"]  # (8/9)⁴ > 0.6 > (8/9)⁵
    for number in range(1, 100):
        ask(trails, "a", number)
    assert len(fetched(trails)) == 30


def test_a_source_that_keeps_being_wrong_goes_off_and_can_come_back():
    trails = Trails()
    for title in "abcdefgh":
        ask(trails, title, 0)
    assert fetched(trails) == []
    for number in range(1, 9):
        ask(trails, "h", number)
    assert fetched(trails) == ["h9"]


def test_a_new_trail_halts_the_others_until_they_move():
    trails = Trails()
    ask(trails, "video", 0)
    ask(trails, "audio", 0)
    assert fetched(trails) == ["audio1", "audio2"]
    ask(trails, "video", 1, now=0.5)
    assert fetched(trails) == ["audio1", "video2", "audio2", "video3"]


def test_a_trail_that_stands_still_for_a_minute_ends():
    trails = Trails()
    ask(trails, "a", 0)
    assert trails.expected(60.9) and not trails.expected(61.1)
