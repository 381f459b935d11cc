"""Catching clients up, in memory."""

import sys
from fractions import Fraction
from pathlib import Path

from memory_service import MemoryService
from xorcast.policy import holdings
from xorcast.wire.messages import Hello
from xorcast_server.core import catchup
from xorcast_server.core.link import Link
from xorcast_server.settings import ServeSettings

CHUNK = 4096


def warm(files=6, **settings):
    settings = {"clients": 4, "share": Fraction(1, 2), "chunk_size": CHUNK} | settings
    service = MemoryService(ServeSettings(Path(), **settings))
    seat = service.join(b"first")
    for number in range(files):
        service.write(str(number), CHUNK)
        service.fetch({seat: str(number)})
    return service


def held(service):
    return [len(store.shares) for store in service.stores.values()]


def test_a_newcomer_empties_no_cache_while_the_library_is_away():
    service = warm()
    library, service.library = service.library, {}
    service.join(b"second")
    service.run(200)
    assert held(service) == [6, 0]
    service.library = library
    service.run(62)
    assert held(service) == [6, 6]


def test_a_deleted_file_does_not_hold_up_the_others():
    service = warm()
    del service.library["5"], service.library["2"]
    service.join(b"second")
    service.run(2)
    assert held(service) == [6, 4]


def test_nor_does_it_hold_up_their_move_to_a_new_layout():
    service = warm()
    del service.library["5"]
    service.restart(ServeSettings(Path(), clients=4, share=Fraction(1, 4), prefetch=True))
    service.join(b"first")
    service.run(6)
    entries = service.origin.directory.entries.values()
    assert [entry.source.name for entry in entries if entry.layout == 0] == ["5"]
    assert held(service) == [6]


def test_a_long_list_is_searched_in_steps(monkeypatch):
    monkeypatch.setattr(catchup, "SCAN_STEP", 4)
    service = warm(12)
    seat = service.join(b"second")
    service.run(3)
    assert held(service) == [12, 12] and service.origin.deadline is None
    service.caches[seat].distrust([1])  # the last that a search reaches
    service.leave(seat)
    service.join(b"second")
    service.run(0.2)
    assert held(service) == [12, 11] and service.origin.deadline < service.now
    service.run(1)
    assert held(service) == [12, 12]


def test_a_seat_that_has_left_holds_on_to_nothing():
    service = warm()
    service.run(3)
    entry = service.origin.directory.entries[1]
    references = sys.getrefcount(entry)
    seat = service.join(b"second")
    assert service.origin.advance(Link(service.now, 0.0, True, 0b11))  # its first share, of six
    assert sys.getrefcount(entry) > references
    service.leave(seat)
    service.run(0.1)
    assert sys.getrefcount(entry) == references


def test_a_seat_is_cleared_in_steps_and_keeps_no_wrong_belief(monkeypatch):
    monkeypatch.setattr(holdings, "SWEEP_STEP", 1)
    service = warm(12, cache_size=6 * CHUNK)
    seats = [service.join(name) for name in (b"second", b"third")]
    service.run(3)
    directory = service.origin.directory
    for seat in seats:
        service.leave(seat)
    service.write("new", CHUNK)
    service.fetch({0: "new"})  # evicts a chunk that the two still seem to hold
    service.stores[b"third"].drop([5])
    service.join(b"third", protocol=2)
    holding = {entry.id for entry in directory.entries.values() if entry.usable >> seats[1] & 1}
    assert holding == service.stores[b"third"].shares.keys() == {*range(2, 13)} - {5}
    service.origin.arrived(Hello(2, b"second", ""))
    service.origin.began(seats[0], None)
    assert directory.holdings.departed == 0b010 and service.origin.deadline < service.now
    service.run(2)
    assert not any(entry.usable >> seats[0] & 1 for entry in directory.entries.values())
