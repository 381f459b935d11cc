"""The origin's rules, on a made-up clock.

Four seats keep half of each chunk, by subsets(4, 2): a chunk is 6 packets of 1,000 bytes. A miss
costs 6 packets, a lone hit 3, and a slot of three or four hits the array's 4 symbols.
"""

from fractions import Fraction
from pathlib import Path

import pytest

from memory_service import MemoryService
from xorcast.wire.messages import Hello
from xorcast_server.core import actions
from xorcast_server.core.link import Link
from xorcast_server.settings import ServeSettings

SIZE = 6000


@pytest.fixture
def service():
    """Room for the shares of four files, of six."""
    settings = ServeSettings(
        Path(), clients=4, share=Fraction(1, 2), chunk_size=SIZE, cache_size=2 * SIZE
    )
    service = MemoryService(settings)
    for name in "ABCDEF":
        service.write(name, SIZE)
    return service


def listed(service):
    return "".join(entry.source.name for entry in service.origin.directory.cache_list())


def test_joins_misses_evictions_and_a_restart(service):
    assert [service.join(who) for who in (b"a", b"b", b"c")] == [0, 1, 2]
    assert service.fetch({0: "A", 1: "B", 2: "C"}) == 3 * SIZE
    assert service.fetch({0: "B", 1: "C", 2: "A"}) == 4000
    assert service.join(b"d") == 3
    service.run(1)
    assert service.origin.counts.catch_up == 3 * 3000
    assert service.fetch({3: "D"}) == SIZE
    assert service.fetch(dict(enumerate("ABCD"))) == 4000

    service.leave(1)
    assert service.fetch({0: "E"}) == SIZE
    assert listed(service) == "BCDE"

    service.restart()
    assert [service.join(who) for who in (b"d", b"c", b"b", b"a")] == [3, 2, 1, 0]
    service.run(1)
    assert listed(service) == "BCDE"
    assert service.origin.counts.catch_up == 3000  # seat 1 was away for E, and has dropped A
    assert [sorted(store.shares) for store in service.stores.values()] == [[2, 3, 4, 5]] * 4
    assert service.fetch(dict(enumerate("EDCB"))) == 4000
    assert service.fetch({2: "A"}) == SIZE
    assert (listed(service), service.origin.counts.misses) == ("DCBA", 1)


def test_a_seat_that_changes_hands_during_a_read_gets_no_frame(service):
    service.join(b"a")
    service.ask(0, "A")
    link = Link(service.now, 0.0, True, 1)
    [read] = service.origin.advance(link)
    seat, todo = service.origin.arrived(Hello(1, b"a", "twin"))
    assert (seat, type(todo[0]), todo[0].twin) == (0, actions.Dismiss, True)
    assert service.origin.chunks_read({source: source for source in read.sources}, link) == []
