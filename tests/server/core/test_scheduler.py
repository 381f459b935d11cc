from math import comb

import pytest

from xorcast.chunks import Chunk, Source, Want
from xorcast.errors import PeerError, UnavailableError
from xorcast_server.core.link import Link
from xorcast_server.core.roster import Roster
from xorcast_server.core.scheduler import Lockstep, Timed


def want(seat, name="file", number=0, turn=0, length=1, at=0.0, due=None):
    chunk = Chunk(name.encode(), length)
    return Want(seat, number, chunk, False, Source(name, b"", 0, chunk), turn, at, due=due)


class Quarters:
    """Sixteen seats hold a quarter of every chunk: n seats cost (C(16,5) − C(16−n,5)) ÷ C(16,4)."""

    rates = tuple((comb(16, 5) - comb(16 - n, 5)) / comb(16, 4) for n in range(17))

    def holders(self, want):
        return -1

    def is_free(self, want):
        return False


def timed(max_wait=None):
    return Timed(max_wait, Quarters(), 256 << 10)


def take(scheduler, now=100.0, quiet_since=0.0, has_room=True, listeners=0b111, **more):
    wants = scheduler.take(Link(now, quiet_since, has_room, listeners, **more))
    return [want.seat for want in wants]


def after_a_slot_of_three(max_wait=1):
    scheduler = timed(max_wait)
    for seat in range(3):
        scheduler.add(want(seat))
    assert take(scheduler) == [0, 1, 2]
    scheduler.add(want(0))
    return scheduler


def test_a_lone_request_on_an_idle_link_goes_at_once():
    assert take(after_a_slot_of_three(), now=200, quiet_since=100) == [0]


def test_requests_that_come_one_after_another_never_wait():
    scheduler = timed()
    for step in range(20):
        now = 100 + step / 100
        scheduler.add(want(step % 3, at=now))
        assert take(scheduler, now=now, quiet_since=now - 0.002) == [step % 3]


def test_with_max_wait_even_a_client_that_asked_alone_is_waited_for():
    scheduler = timed(max_wait=1)
    scheduler.add(want(0, at=100))
    assert take(scheduler) == [0]
    scheduler.add(want(1, at=100.5))
    assert take(scheduler, now=100.5, quiet_since=100.25) == []
    assert scheduler.deadline == 101.25


def test_a_slot_waits_for_the_last_ones_clients_but_no_longer_than_max_wait():
    scheduler = after_a_slot_of_three()
    assert take(scheduler, now=150, quiet_since=None) == []
    assert take(scheduler, now=150, quiet_since=150) == []
    assert scheduler.deadline == 151
    assert take(scheduler, now=151, quiet_since=150) == [0]


def test_by_default_it_waits_a_round_trip_longer():
    scheduler = after_a_slot_of_three(max_wait=None)
    assert take(scheduler, now=150, quiet_since=150, round_trip=0.6) == []
    assert scheduler.deadline == pytest.approx(150.7)


@pytest.mark.parametrize(
    ("seat", "max_wait", "deadline"), [(0, None, 150.2), (1, None, 150.7), (0, 1, 151)]
)
def test_an_asker_with_guesses_is_a_player_and_waits_for_no_long_round_trip(
    seat, max_wait, deadline
):
    scheduler = after_a_slot_of_three(max_wait)
    scheduler.add(want(seat, number=7, due=151))
    assert take(scheduler, now=150, quiet_since=150, round_trip=0.6) == []
    assert scheduler.deadline == pytest.approx(deadline)
    assert take(scheduler, now=deadline + 1e-6, quiet_since=150, round_trip=0.6) == [0]


def test_a_client_that_keeps_its_own_time_is_not_waited_for_again():
    scheduler = after_a_slot_of_three(max_wait=None)
    scheduler.add(want(1))
    assert take(scheduler, now=150, quiet_since=150) == []
    scheduler.add(want(2, at=160))
    assert take(scheduler, now=160, quiet_since=150) == [0, 1, 2]
    scheduler.add(want(0, at=160.1))
    scheduler.add(want(1, at=160.1))
    assert take(scheduler, now=160.1, quiet_since=160.05) == [0, 1]


@pytest.mark.parametrize(("chance", "slot"), [(0.95, [0, 1, 2]), (0.6, [])])
def test_it_waits_for_a_client_whose_guess_is_doubtful(chance, slot):
    scheduler = after_a_slot_of_three()
    scheduler.cancel(0, 0)
    scheduler.add(want(0, length=100_000))
    for seat in (1, 2):
        scheduler.add(want(seat, length=100_000, at=150, due=151)._replace(chance=chance))
    assert take(scheduler, now=150, quiet_since=150) == slot


def test_it_waits_on_while_they_keep_coming_back():
    scheduler = after_a_slot_of_three()
    assert take(scheduler, now=150, quiet_since=150) == []
    scheduler.add(want(1))
    assert take(scheduler, now=150.5, quiet_since=150) == []
    assert take(scheduler, now=151.4, quiet_since=150) == []
    assert take(scheduler, now=151.5, quiet_since=150) == [0, 1]


def test_it_goes_as_soon_as_they_have_all_asked_and_there_is_room():
    scheduler = after_a_slot_of_three()
    scheduler.add(want(1))
    scheduler.add(want(2))
    assert take(scheduler, quiet_since=None, has_room=False) == []
    assert take(scheduler, quiet_since=None) == [0, 1, 2]


@pytest.mark.parametrize(("length", "slot"), [(256 << 10, []), (1 << 20, [0, 1])])
def test_only_long_downloads_go_on_without_a_latecomer(length, slot):
    scheduler = after_a_slot_of_three()
    scheduler.cancel(0, 0)
    for number in range(8):
        scheduler.add(want(number % 2, number=number, length=length))
    assert sorted(set(take(scheduler, quiet_since=None))) == slot


def test_an_ahead_want_starts_no_slot_until_it_is_hurried():
    scheduler = timed()
    scheduler.add(want(1, number=7, due=101))
    assert take(scheduler, now=500) == []
    scheduler.hurry(1, 7, 500)
    assert take(scheduler, now=500) == [1]


def riders(dues, waited=0.0, chance=1.0):
    scheduler = timed()
    scheduler.add(want(0, length=100_000, at=100 - waited))
    for seat, due in enumerate(dues, 1):
        scheduler.add(want(seat, length=100_000, at=100, due=100 + due)._replace(chance=chance))
    return len(take(scheduler, listeners=0xFFFF)) - 1


def test_riders_board_only_where_that_is_cheaper_than_later():
    assert riders([1]) == 1  # 0.55 now, or 0.75 in a slot of its own
    assert riders([1], chance=0.5) == 0
    assert riders([20] * 3) == 0  # 0.40 each now, or about 0.15 in a full slot
    assert riders([20] * 15) == 15


@pytest.mark.parametrize(
    ("dues", "slot"), [([5, 11, 17], [0, 1]), ([5, 5, 11, 11], [0, 1]), ([5, 6, 7], [0])]
)
def test_a_readers_next_segment_is_nearly_due_however_long_it_plays(dues, slot):
    scheduler = timed()
    scheduler.add(want(0, length=100_000, at=100))
    for number, due in enumerate(dues):
        scheduler.add(want(1, number=number, length=100_000, at=100, due=100 + due))
    assert take(scheduler) == slot  # 0.55 now, and later 0.75 alone or 0.15 in a full slot


def test_on_a_full_link_only_those_ride_that_are_due_soon():
    assert riders([1] * 5 + [20] * 10, waited=1) == 5


def test_a_client_outside_the_fan_out_waits_only_for_its_own_socket():
    scheduler = after_a_slot_of_three()
    scheduler.add(want(5))
    assert take(scheduler, has_room=False, congested=1 << 5) == []
    assert take(scheduler, has_room=False) == [5]


def test_a_long_download_does_not_starve_a_short_one():
    scheduler, link = timed(0), Link(1, 0, True, 1, 0)
    for number, name in enumerate(["long"] * 4 + ["short", "other", "other"]):
        scheduler.add(want(0, name, number))
    scheduler.cancel(0, 3)
    assert [scheduler.take(link)[0].request for _ in range(6)] == [0, 4, 5, 1, 6, 2]


def downloads(count, depth=2):
    scheduler = timed(0)
    for number in range(count * depth):
        scheduler.add(want(0, f"long {number % count}", number, length=256 << 10))
    return scheduler


def test_a_files_short_end_stays_behind_its_other_chunks():
    scheduler = downloads(2, depth=1)
    scheduler.add(want(0, "long 1", 9, length=500))
    assert [scheduler.take(Link(1, 0, True, 1, 0))[0].request for _ in range(3)] == [0, 1, 9]


def test_a_queue_has_a_limit():
    scheduler = timed(0)
    for _ in range(512):
        scheduler.add(want(0))
    with pytest.raises(PeerError):
        scheduler.add(want(0))


def test_a_turn_waits_for_every_client_that_has_not_finished():
    scheduler = Lockstep(3)
    scheduler.add(want(0, turn=1))
    scheduler.add(want(1, turn=2))
    assert take(scheduler) == []
    scheduler.finish(2)
    assert (take(scheduler), take(scheduler)) == ([0], [])


def test_seats_are_kept_for_the_absent_and_then_doubled_where_it_costs_least():
    roster = Roster(3, {b"absent": 1})
    assert roster.seat(b"a", []) == 0
    assert roster.seat(b"b", [0]) == 2
    assert roster.seat(b"c", [0, 2]) == 4  # holds the same packets as the absent seat 1
    assert roster.seat(b"absent", [0, 2, 4]) == 1


def test_the_number_of_clients_has_a_limit():
    roster = Roster(3, {b"%d" % seat: seat for seat in range(1024)})
    with pytest.raises(UnavailableError):
        roster.seat(b"new", range(1024))
    assert roster.seat(b"new", set(range(1024)) - {7}) == 7


def downloading(chunks, max_wait=None):
    """For each seat, so many chunks from the middle of a file. The first slot has gone."""
    scheduler = timed(max_wait)
    for seat, count in enumerate(chunks):
        refill(scheduler, seat, count)
    assert take(scheduler, listeners=0b1111) == [0, 1, 2, 3]
    return scheduler


def refill(scheduler, seat, count):
    for number in range(count):
        one = want(seat, number=number, length=256 << 10, at=100)
        scheduler.add(one._replace(source=one.source._replace(start=1 << 20)))


@pytest.mark.parametrize(
    ("chunks", "rate", "max_wait", "slot"),
    [
        ([1, 3, 3, 3], 12.5e6, None, [1, 2, 3]),
        ([1, 1, 1, 3], 12.5e6, None, []),  # they are the most
        ([1, 3, 3, 3], 6e6, None, []),  # 2.4 chunks take 105 ms, and a wait at most 100
        ([1, 3, 3, 3], 12.5e6, 1, []),
    ],
)
def test_on_a_fast_link_a_few_whose_files_have_ended_are_left_behind(chunks, rate, max_wait, slot):
    assert take(downloading(chunks, max_wait), quiet_since=None, listeners=15, rate=rate) == slot


def test_a_client_is_not_left_behind_between_its_first_chunk_and_its_second():
    scheduler = timed()
    for number, name in enumerate("ab"):
        scheduler.add(want(0, name, number, length=128 << 10))
    for seat in (1, 2):
        refill(scheduler, seat, 3)
    assert take(scheduler, rate=12.5e6) == [0, 0, 1, 2]
    assert take(scheduler, quiet_since=None, rate=12.5e6) == []


def test_leaving_behind_is_rationed():
    """One for each of the four listeners, and five rounds of seven seats earn no fifth."""
    scheduler, slots = downloading([1, 3, 3, 3]), []
    for _ in range(5):
        slots.append(take(scheduler, quiet_since=None, listeners=15, rate=12.5e6))
        for seat, count in enumerate([1, 2, 2, 2]):
            refill(scheduler, seat, count)
        assert take(scheduler, quiet_since=None, listeners=15, rate=12.5e6) == [0, 1, 2, 3]
    assert slots == [[1, 2, 3]] * 4 + [[]]


@pytest.mark.parametrize(
    ("rate", "old", "slot"),
    [(0, 0, [0, 1]), (25e6, 0, [0, 1, 0, 1, 0]), (25e6, 0b100, [0, 1])],
)
def test_further_misses_join_a_slot_that_takes_under_20_ms(rate, old, slot):
    prices = Quarters()
    prices.holders = lambda want: 0
    scheduler = Timed(None, prices, 100_000)
    for number, seat in enumerate([0, 0, 0, 0, 1, 1]):
        scheduler.add(want(seat, number=number, length=100_000))
    wants = scheduler.take(Link(100, 0, True, 0b111, rate=rate), old)
    assert [want.seat for want in wants] == slot
