"""What coming back costs, in memory."""

from fractions import Fraction
from pathlib import Path

import pytest

from memory_service import MemoryService
from xorcast.errors import PeerError
from xorcast.wire.abilities import ABILITIES
from xorcast.wire.messages import Held, Hello
from xorcast.wire.resuming import Dropped, Inventory, Resume, Then
from xorcast_client.cache import reporter
from xorcast_client.cache.store import Store
from xorcast_server.core.reports import AUDIT_INTERVAL, DEBT_TIME
from xorcast_server.settings import ServeSettings

CHUNK = 1024


def full(files, **flags):
    """Two clients hold half of each of so many files, and have room for no more."""
    sizes = {"chunk_size": CHUNK, "cache_size": files * CHUNK // 2}
    service = MemoryService(ServeSettings(Path(), clients=2, share=Fraction(1, 2), **sizes | flags))
    assert (service.join(b"stays"), service.join(b"goes")) == (0, 1)
    read(service, files)
    return service


def read(service, count):
    for _ in range(count):
        service.write(name := str(len(service.library)), CHUNK)
        service.fetch({0: name})


def agreed(service):
    listed = service.origin.directory.entries.values()
    return {e.id for e in listed if e.holders & 2} == service.stores[b"goes"].shares.keys()


@pytest.mark.parametrize("restart", [False, True])
@pytest.mark.parametrize(("files", "missed"), [(10, 3), (60, 30)])
def test_coming_back_costs_the_same_whatever_is_held_or_was_missed(files, missed, restart):
    service = full(files)
    service.leave(1)
    read(service, missed)
    if restart:
        service.restart()
    before = service.upstream
    service.join(b"goes")
    assert service.upstream - before == 14 + 3  # a Resume and a Dropped
    assert agreed(service) and len(service.stores[b"goes"].shares) == files - missed


def test_readers_are_served_during_an_inventory_and_no_share_is_sent_again(monkeypatch):
    monkeypatch.setattr(reporter, "PAGE", 1)
    service, waiting = full(20), []
    service.leave(1)
    service.stores[b"goes"].note = b""
    with monkeypatch.context() as slow:
        slow.setattr(service, "_answer", lambda *recite: waiting.append(recite))
        service.join(b"goes")
    assert service.fetch({1: "0"}) == CHUNK // 2 and service.fetch({1: "19"}) == CHUNK
    service.run(5)
    assert service.origin.reports.inventory_after(1) == 4
    service._answer(*waiting.pop())
    service.run(5)
    assert agreed(service) and service.origin.counts.catch_up == 0


def test_a_store_that_is_still_finding_shares_is_sent_none(monkeypatch):
    service = full(4)
    service.leave(1)
    service.stores[b"goes"].note = b""
    with monkeypatch.context() as migration:
        migration.setattr(Store, "complete", False)
        service.join(b"goes")
        service.run(5)
    service._send_up(1, [*service.caches[1].reporter.look()])
    service.run(5)
    assert service.origin.reports.settled == 0b11 and service.origin.counts.catch_up == 0


def test_a_share_that_neither_end_has_recorded_is_found_in_time():
    service = full(4)
    service.stores[b"goes"].put(999, bytes(8), b"left behind")
    service.now += AUDIT_INTERVAL
    service.run(0.1)
    assert agreed(service)


def test_an_order_to_drop_that_overtook_its_share_is_repeated():
    service = full(4)
    store = service.stores[b"goes"]
    late = min(store.shares)
    tag, data = store.shares[late].tag, store.get(late)
    store.drop([late])
    read(service, 1)
    store.put(late, tag, data)
    for repeated in False, True:
        service.now += DEBT_TIME
        service.run(0.1)
        assert agreed(service) == repeated


def test_a_released_client_at_its_limit_is_sent_no_more(monkeypatch):
    monkeypatch.setitem(ABILITIES, 2, ABILITIES[2]._replace(most_shares=3))
    service = full(10)
    store = service.stores[b"old"] = Store(b"old")
    service.leave(1)
    store.put = lambda *share, **more: len(store.shares) < 3 and Store.put(store, *share, **more)
    service.join(b"old", protocol=2)
    service.run(5)
    service.now += 100
    service.run(5)
    assert service.origin.counts.catch_up == (3 + 1) * CHUNK // 2


@pytest.mark.parametrize(
    ("report", "fault"),
    [
        (Held((), serial=0), "before the last"),
        (Dropped(99), "answers nothing"),
        (Inventory((1,), b"ab", Then.END), "not asked for"),
    ],
)
def test_a_report_out_of_turn_breaks_the_protocol(report, fault):
    with pytest.raises(PeerError, match=fault):
        full(2)._send_up(1, [report])


@pytest.mark.parametrize(
    "resume", [Resume(bytes(8), False, 0), Resume(b"", True, 0)], ids=["no mark", "no token"]
)
def test_so_does_a_resume_that_cannot_be_followed(resume):
    origin = full(1).origin
    seat, _ = origin.arrived(Hello(3, b"new", ""))
    with pytest.raises(PeerError, match="Resume"):
        origin.began(seat, resume)


def test_an_inventory_is_cut_without_loss():
    first, rest = Inventory((5, 1, 3), b"aabbcc", Then.END).cut(2)
    assert (first, rest) == (((5, 1), b"aabb", Then.MORE), ((9,), b"cc", Then.END))


@pytest.mark.parametrize("page", [((1, 1), b"ab"), ((1 << 62, 1 << 62), b"abcd")])
def test_and_a_malformed_inventory(page):
    with pytest.raises(PeerError, match="malformed"):
        Inventory(*page, Then.END).shares()
