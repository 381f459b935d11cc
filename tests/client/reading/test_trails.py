"""What the tuning is for. Each piece plays for a second."""

from math import inf

from xorcast_client.guesses.span import Guess, Guesses, Span
from xorcast_client.reading.trails import Trails


def ask(trails, title, number, now=0.0, source="hls"):
    following = [Guess(Span(f"{title}{number + step}"), float(step)) for step in range(1, 31)]
    trails.asked(Span(f"{title}{number}"), Guesses(source, following), now)


def fetched(trails, now=0.0):
    return [one.span.name for one in trails.expected(now, ()) if one.fetch]


def watched(times):
    """How far ahead a viewer is after asking for a piece at each of these times."""
    trails = Trails()
    for number, now in enumerate(times):
        ask(trails, "a", number, now)
    names = fetched(trails, now)
    assert names == [f"a{number + step + 1}" for step in range(len(names))]
    return len(names)


def test_a_viewer_who_stays_gets_further_and_further_ahead():
    assert 1 < watched([0]) < watched(range(10)) < watched(range(300)) == 30


def test_filling_a_buffer_earns_no_trust_and_a_long_pause_little():
    assert watched([0] * 20) == watched([0]) < watched([0, 50]) < watched(range(25))


def test_a_source_that_keeps_being_wrong_goes_off_and_can_come_back():
    trails = Trails()
    for title in range(50):
        ask(trails, f"{title}-", 0, now=title)
    assert fetched(trails, 49) == []
    for number in range(1, 100):
        ask(trails, "49-", number, now=49 + number)
    assert fetched(trails, 148)[0] == "49-100"


def test_downloads_of_one_title_after_another_cost_the_next_viewer_no_trust():
    trails = Trails()
    for title in range(20):
        for number in range(5):
            ask(trails, f"{title}-", number)
    assert len(fetched(trails)) == watched([0])


def test_a_zapper_costs_trust_even_if_another_viewer_has_just_asked():
    trails = Trails()
    for now in range(50):
        ask(trails, "a", now, now)
        ask(trails, f"{now}-", 0, now)
    assert len(fetched(trails, now)) == 1  # every other request was guessed


def test_after_a_rewind_nothing_is_guessed_that_has_just_been_asked_for():
    trails = Trails()
    for now, number in enumerate([*range(10), *range(3, 20)]):
        ask(trails, "a", number, now)
        if now >= 10:
            assert min(int(name[1:]) for name in fetched(trails, now)) == number + 1


def test_two_viewers_of_one_title_each_keep_their_trail():
    trails = Trails()
    ask(trails, "a", 2)
    for now in range(1, 9):
        ask(trails, "a", now - 1, now)
        ask(trails, "a", now + 2, now)
    assert trails.spans == [Span("a7"), Span("a10")]


def test_a_new_trail_halts_the_others_until_they_move():
    trails = Trails()
    ask(trails, "video", 0)
    ask(trails, "audio", 0)
    assert {name[:5] for name in fetched(trails)} == {"audio"}
    ask(trails, "video", 1, now=0.5)
    assert fetched(trails)[:4] == ["audio1", "video2", "audio2", "video3"]


def test_a_trail_that_stands_still_fetches_no_more_but_keeps_what_it_has_through_a_pause():
    trails = Trails()
    ask(trails, "a", 0)
    halts = trails.next_change(0)
    ends = trails.next_change(halts)
    assert 1.5 < halts < 10 and 30 < ends < 600  # a late request is no halt, nor a pause an end
    assert fetched(trails, halts - 0.01) and not fetched(trails, halts)
    assert trails.expected(ends - 0.01, {"a1"}) and not trails.expected(ends, {"a1"})
    assert trails.next_change(ends) == inf


def test_a_chance_pair_of_numbers_is_trusted_less_than_a_manifest():
    trails = Trails()
    ask(trails, "a", 0, source="numbers")
    assert 0 < len(fetched(trails)) <= watched([0]) / 2


def test_a_reader_is_a_player_until_it_is_30_s_ahead_and_again_when_it_has_played_that():
    trails, players = Trails(), []
    for number, now in enumerate([0] * 33 + [20]):
        ask(trails, "a", number, now)
        players.append(trails.is_watched(Span(f"a{number}")))
        assert {one.watched for one in trails.expected(now, ())} == {players[-1]}
    assert players == [True] * 31 + [False] * 2 + [True]


def test_without_a_manifest_only_a_segments_name_shows_a_player():
    ask(trails := Trails(), "part", 1, source="numbers")
    names = "part1", "/live/9.TS?a=b", "film.mp4"
    assert [trails.is_watched(Span(name)) for name in names] == [False, True, False]
