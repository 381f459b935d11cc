"""Segments play for 2 s, on a made-up clock."""

from xorcast_client.guesses.span import Rung
from xorcast_client.reading.pacing import Pacer


def segment(number, ladder="film"):
    return Rung(ladder, 2.0 * number, 2.0)


def after(count, now=0.0):
    pacer = Pacer()
    for number in range(count):
        pacer.handed("tv", segment(number), now)
    return pacer


def test_only_half_of_a_buffer_beyond_two_segments_is_spent():
    spare = [after(count).spare("tv", segment(count), 0, 0).at_hand for count in range(6)]
    assert spare == [0, 0, 0, 1, 2, 2]
    assert (
        after(5).spare("tv", segment(5), 5, 0).at_hand == 0.5
    )  # 10 s were handed over, and 5 have played
    assert after(5).spare("tv", segment(5), 60, 0).at_hand == 0


def test_all_bytes_are_held_while_the_buffer_is_ten_round_trips_or_less_but_it_still_grows():
    spare = [after(count).spare("tv", segment(count), 0, 0.65) for count in range(5)]
    assert spare == [(0, 0), (1.5, 1.5), (1.5, 1.5), (1.5, 1.5), (2, 0)]
    assert after(5).spare("tv", segment(5), 9, 0.65) == (0.75, 0.75)  # of 10 s, 9 have played
    assert after(1).spare("tv", segment(1), 0, 0.02) == (0, 0)


def test_a_deep_buffer_is_not_held_back():
    assert [after(count).spare("tv", segment(count), 0, 0).at_hand for count in (15, 16)] == [2, 0]


def test_a_seek_another_reader_and_another_title_start_with_nothing_to_spare():
    pacer = after(8)
    asked = [("tv", segment(20)), ("tv", segment(3)), ("pc", segment(8)), ("tv", segment(8, "x"))]
    assert [pacer.spare(*one, 0, 0).at_hand for one in asked] == [0, 0, 0, 0]


def test_of_two_players_at_one_place_the_one_with_less_buffer_counts():
    pacer = after(8)
    pacer.handed("tv", segment(7), 0)
    assert pacer.spare("tv", segment(8), 0, 0).at_hand == 0


def test_the_rate_is_bytes_over_waiting_time_and_lapses():
    pacer = Pacer()
    pacer.crossed("film", 0, 1, 0)
    assert pacer.rate("film", 0) is None
    pacer.crossed("film", 600, 2, 0)
    pacer.crossed("film", 100, 3, 8)  # the first now weighs half
    assert (pacer.rate("film", 67), pacer.rate("other", 67)) == (100, None)
    assert pacer.rate("film", 68) is None
