"""The adaptive scheme and changes of layout, with real caches on a made-up clock.

A chunk is 6,000 bytes. Four seats that keep half pay 3,000 for a lone hit and 4,000 for a full
slot. Four that keep a quarter pay 4,500 and 9,000: (1 − s) and K(1 − s) ÷ (1 + Ks) chunks.
"""

import dataclasses
import random
from fractions import Fraction
from functools import lru_cache
from pathlib import Path

import pytest

from memory_service import MemoryService
from xorcast.errors import UserError
from xorcast.policy.layouts import Aim
from xorcast_server.settings import ServeSettings

SIZE = 6000
HALF, QUARTER = Fraction(1, 2), Fraction(1, 4)


def started(files, room, joined=4, **flags):
    settings = ServeSettings(Path(), chunk_size=SIZE, cache_size=room * SIZE, **flags)
    service = MemoryService(settings)
    for name in range(files):
        service.write(str(name), SIZE)
    for seat in range(joined):
        service.join(b"%d" % seat)
    return service


def restart(service, joined=4, **flags):
    service.restart(dataclasses.replace(service.settings, **flags))
    for seat in range(joined):
        service.join(b"%d" % seat)


def everyone(first=0, seats=4, files=4):
    return {seat: str((first + seat) % files) for seat in range(seats)}


def assert_agreement(service):
    """Each cache holds what the origin believes, and had room for all that it was told to keep."""
    entries = service.origin.directory.entries.values()
    for seat, cache in service.caches.items():
        assert cache.store.shares.keys() == {e.id for e in entries if e.holders >> seat & 1}
    assert service.refused == 0


def test_a_file_that_is_read_again_and_again_is_sent_once():
    service = started(files=1, room=20)
    assert [service.fetch({0: "0"}) for _ in range(20)] == [SIZE] + [0] * 19
    assert service.fetch({3: "0"}) == 0  # overheard
    assert service.origin.counts.slots == 1


def test_clients_with_separate_working_sets_come_to_keep_their_own():
    service, chance = started(files=24, room=8, clients=4), random.Random(1)

    def cost(requests):
        seats = chance.choices(range(4), k=requests)
        return sum(service.fetch({seat: str(6 * seat + chance.randrange(6))}) for seat in seats)

    cost(800)
    assert cost(200) == 0
    assert service.origin.directory.aim.own >= 6  # six files of eight
    assert_agreement(service)
    restart(service)
    assert cost(100) == 0
    assert service.aims[-1].aim == service.origin.directory.aim


def test_a_busy_link_brings_the_share_down_to_where_all_files_fit():
    service, chance = started(files=32, room=16, clients=4), random.Random(1)
    costs = [
        service.fetch(dict(enumerate(map(str, chance.sample(range(32), 4))))) for _ in range(300)
    ]
    assert 0.45 < service.origin.directory.aim.share < 0.55
    assert sum(costs[-50:]) < 50 * 5500  # 4,000 at a half; whole files would miss twice: 12,000


def test_a_client_that_no_fan_out_reaches_misses_just_as_an_lru_cache_does():
    service, chance = started(files=12, room=5, joined=0), random.Random(2)
    service.unreached = 0b10
    assert [service.join(who) for who in (b"near", b"far")] == [0, 1]
    lru = lru_cache(maxsize=5)(str)
    assert service.fetch({0: "11"}) == SIZE
    for name in chance.choices(range(11), k=200):
        misses = lru.cache_info().misses
        assert service.fetch({1: lru(name)}) == SIZE * (lru.cache_info().misses - misses)
    assert service.fetch({0: "11"}) == 0
    assert_agreement(service)


def test_whole_chunks_shrink_to_shares_for_nothing_when_their_room_is_needed():
    service = started(files=4, room=2, clients=4)
    assert service.fetch({0: "0", 1: "1"}) == 2 * SIZE
    service.origin.directory.steer(Aim(4, HALF), "a test")
    assert service.fetch({2: "0", 3: "1"}) == 0
    assert service.fetch({2: "2", 3: "3"}) == 2 * SIZE
    assert service.fetch(everyone()) == 4000
    assert service.origin.counts.catch_up == 0
    assert_agreement(service)


def test_another_share_keeps_the_caches_and_moves_once_staying_has_cost_as_much():
    service = started(files=4, room=2, clients=4, share=QUARTER)
    assert [service.fetch(everyone(turn)) for turn in range(2)] == [4 * SIZE, 9000]
    restart(service, share=HALF)
    # Each slot wastes 5,000 bytes, so the fifth passes the 24,000 that moving takes.
    costs = [service.fetch(everyone(turn)) for turn in range(7)]
    assert costs == [9000] * 5 + [4 * 4500, 4000]
    assert service.origin.counts.catch_up == 4 * 1500
    assert_agreement(service)


def test_twice_the_seats_keep_the_caches_and_idle_time_moves_them():
    service = started(files=4, room=2, joined=2, clients=2, share=HALF)
    for first in (0, 2):
        service.fetch(everyone(first, seats=2))
    restart(service, joined=2, clients=4)
    assert service.fetch(everyone(seats=2)) == 3000
    restart(service, prefetch=True)
    service.run(1)
    assert service.origin.counts.catch_up == 4 * SIZE
    assert service.fetch(everyone()) == 4000
    assert_agreement(service)


@pytest.mark.parametrize(("clients", "seats"), [(None, 12), (8, 8)])
def test_seats_grow_when_more_clients_stay_unless_they_were_given(clients, seats):
    service = started(files=1, room=2, joined=9, clients=clients, share=HALF)
    service.fetch({0: "0"})
    service.run(5)
    assert service.origin.directory.aim.seats == 8
    service.run(10)
    assert service.origin.directory.aim.seats == seats
    assert [aim.reasons for aim in service.aims] == [["9 clients have stayed"]] * (seats > 8)
    assert service.fetch({8: "0"}) == 3000
    restart(service)
    assert service.origin.directory.aim.seats == seats


def test_old_clients_get_the_layout_that_they_know_while_they_are_half():
    service = started(files=4, room=2, joined=0, clients=4, share=HALF)
    restart(service, joined=2, share=QUARTER)
    seat = service.join(b"old", protocol=1)
    assert service.origin.directory.placement.share == QUARTER
    assert [service.fetch({asker: "0"}) for asker in (0, seat, seat)] == [SIZE] * 3
    assert [service.fetch({asker: "1"}) for asker in (seat, seat, 0)] == [SIZE, 3000, 3000]
    service.join(b"older", protocol=1)
    assert [service.fetch({seat: "0"}) for _ in range(2)] == [SIZE, 3000]


@pytest.mark.parametrize("seed", range(12))
def test_whatever_changes_every_byte_is_exact_and_every_cache_keeps_its_budget(seed):
    chance = random.Random(seed)
    service = started(files=0, room=4, joined=0, clients=6, prefetch=seed % 2 == 0)
    for name in range(16):
        service.write(str(name), chance.choice([SIZE, SIZE, chance.randrange(1, SIZE)]))
    service.unreached = 0b100 * (seed % 3 == 0)
    present = {}
    for _ in range(250):
        event, who = chance.random(), b"%d" % chance.randrange(6)
        if who not in present:
            present[who] = service.join(who, protocol=1 if who == b"5" else 2)
        elif event < 0.05:
            service.leave(present.pop(who))
        elif event < 0.06:
            service.restart()
            present = {}
        elif event < 0.15:
            share = chance.choice([QUARTER, Fraction(2, 5), HALF, Fraction(1)])
            aim = Aim(chance.choice([4, 6]), share, chance.choice([0, 0, 2, 6, 8]), learned=True)
            service.origin.directory.steer(aim, "a test", urgent=chance.random() < 0.5)
        else:
            seats = chance.sample([*present.values()], chance.randint(1, len(present)))
            service.fetch({seat: str(chance.randrange(16)) for seat in seats})
            service.run(0.5 * (event > 0.8))
        assert_agreement(service)


def test_the_adaptive_scheme_takes_no_share():
    with pytest.raises(UserError, match="chooses its own share"):
        ServeSettings(Path(), scheme="adaptive", share=HALF)


def test_a_share_that_is_cut_and_dropped_before_its_report_arrives_is_not_counted_on():
    """Seat 1 falls back. In one turn "0" is cut for the others' miss, and dropped for its own."""
    service = started(files=4, room=2, clients=4)
    service.fetch({0: "0", 1: "1"})
    service.origin.directory.steer(Aim(4, HALF), "a test")
    service.reach(1, False)
    service.fetch({0: "2", 1: "3"})
    assert_agreement(service)
