"""A list that is longer than its working set, with real caches on a made-up clock."""

import dataclasses
import random
from fractions import Fraction
from functools import lru_cache
from pathlib import Path

import pytest

from memory_service import MemoryService
from xorcast.limits import MAX_LISTED
from xorcast.policy import gate, tier
from xorcast.policy.layouts import Aim
from xorcast_server.core.link import Link
from xorcast_server.settings import ServeSettings

SIZE = 1200
HALF = Fraction(1, 2)


def started(files, room, joined=1, working_set=2, **flags):
    settings = ServeSettings(Path(), chunk_size=SIZE, cache_size=room * SIZE, clients=2, **flags)
    service = MemoryService(settings, working_set)
    for name in range(files):
        service.write(str(name), SIZE)
    for seat in range(joined):
        service.join(b"%d" % seat)
    return service


def read(service, names, seat=0):
    return sum(service.fetch({seat: str(name)}) for name in names)


@pytest.mark.parametrize("alone", [False, True], ids=["shared list", "own part"])
def test_a_shelved_list_misses_just_as_an_lru_cache_does(alone):
    service = started(20, 12, joined=0, **{} if alone else {"share": Fraction(1)})
    service.unreached = int(alone)
    service.join(b"0")
    lru = lru_cache(maxsize=12)(str)
    for name in random.Random(1).choices(range(20), k=120):
        misses = lru.cache_info().misses
        assert service.fetch({0: lru(name)}) == SIZE * (lru.cache_info().misses - misses)
    assert service.origin.directory.holdings.shelved == 10


def test_looking_at_a_shelved_chunk_does_not_save_it():
    service = started(7, 6, share=Fraction(1), working_set=1)
    read(service, range(6))
    assert service.origin.directory.recall(1).source.name == "0"
    read(service, [6])
    assert sorted(service.caches[0].store.shares) == [2, 3, 4, 5, 6, 7]


def test_shelved_whole_chunks_are_cut_for_nothing_before_any_leaves():
    service = started(20, 10, joined=2)
    read(service, range(10))
    service.origin.directory.steer(Aim(2, HALF, learned=True), "a test")
    read(service, range(10, 18))
    assert len(service.caches[1].store.shares) == 18
    assert read(service, [0, 1], seat=1) == SIZE and not service.origin.counts.catch_up


def test_a_newcomer_is_caught_up_from_the_shelf_and_then_the_search_ends():
    service = started(12, 6, share=HALF)
    read(service, range(12))
    service.join(b"1")
    service.run(3)
    assert service.origin.counts.catch_up == 12 * SIZE // 2
    assert len(service.caches[1].store.shares) == 12 and not service.origin.errands.searching


def test_prefetch_moves_shelved_chunks_into_a_new_layout():
    service = started(12, 6, joined=2, share=HALF, prefetch=True)
    read(service, range(12))
    service.origin.directory.steer(Aim(2, Fraction(1, 4)), "a test")
    service.run(5)
    assert [cache.store.size for cache in service.caches.values()] == [12 * SIZE // 4] * 2
    assert service.origin.counts.catch_up == 12 * SIZE


def test_a_smaller_cache_is_reached_in_steps_between_which_readers_are_served(monkeypatch):
    service = started(40, 40, share=Fraction(1), max_wait=0)
    read(service, range(40))
    monkeypatch.setattr(tier, "STEP", 3)
    service.restart(dataclasses.replace(service.settings, cache_size=10 * SIZE))
    service.join(b"0")
    shelving, request = service.origin.directory.shelving, service.ask(0, "39")
    assert shelving.excess == 30 * SIZE
    service._carry_out(service.origin.advance(Link(service.now, 0.0, True, 1)))
    assert request in service.received and shelving.excess >= 24 * SIZE
    service.run(0.1)
    assert sorted(service.caches[0].store.shares) == [*range(31, 41)] and not shelving.excess


def test_on_a_full_disk_the_list_keeps_its_length_and_its_latest_chunks():
    service = started(12, 100, share=Fraction(1))
    read(service, range(6))
    service.shelf.room = 0
    read(service, range(6, 12))
    assert sorted(service.caches[0].store.shares) == [*range(7, 13)]


def test_a_seat_that_is_cleared_holds_nothing_on_the_shelf_and_the_others_do():
    service = started(6, 6, joined=2, share=HALF)
    read(service, range(6))
    holdings = service.origin.directory.holdings
    assert holdings.peek(1).holders == 0b11 and 1 not in holdings.entries
    holdings.forget(1)
    assert holdings.peek(1).holders == 0b01
    holdings.confirm(1, 0b10)
    assert (holdings.peek(1).holders, holdings.peek(2).holders) == (0b11, 0b01)


def test_first_requests_age_the_counts_of_a_list_that_is_too_long_for_them(monkeypatch):
    monkeypatch.setattr(gate, "MAX_LISTED", 100)
    for listed, left in (100, 1), (MAX_LISTED, 0):
        counts = gate.Counts(b"")
        for number in range(60):
            counts.add(b"%d" % number, listed)
        assert (counts.of(b"0"), counts.of(b"59")) == (left, 1)
