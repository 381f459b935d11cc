"""Catching clients up, in memory."""

from fractions import Fraction
from pathlib import Path

from memory_service import MemoryService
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
