"""Serving without the origin."""

import contextlib
import time

import aiohttp
import pytest

from cluster import CHUNK, eventually
from xorcast.chunks import digest_of
from xorcast.wire.messages import Found, Get, Reason, Refused, Relayed, Stat
from xorcast_client.cache import shelf as shelves
from xorcast_client.cache.shelf import Shelf
from xorcast_client.cache.store import Store
from xorcast_client.files import outage
from xorcast_client.files.files import Files
from xorcast_client.link.contact import make_contact
from xorcast_client.service import serving
from xorcast_io.listen import Address

OLD, NEW = [b"aaaa", b"bbbb", b"cc"], [b"aaaa", b"BBBB", b"cc"]
STAT = Stat(1, "f")


@pytest.fixture
def store():
    store = Store()
    for number, data in enumerate([*OLD, NEW[1]], 1):
        store.put(number, digest_of(data)[:8], data)
    return store


@pytest.fixture
def shelf(store):
    shelf = Shelf(store)
    shelf.close(4)
    fetch(shelf, OLD, b"old", now=100)
    return shelf


def fetch(shelf, chunks, version, now, parts=(0, 1, 2), stale=60, name="f"):
    for part in parts:
        found = Found(1, 10, 0, version, digest_of(chunks[part]), b"", stale)
        shelf.overhear(Get(1, name, part, version if part else b""), found, now)


def read(shelf, now):
    shelf.open()
    found = shelf.answer(STAT, now)
    return found and [shelf.answer(Get(1, "f", part, found.version), now).data for part in range(3)]


def test_a_file_is_served_only_during_an_outage_and_within_its_time(shelf):
    assert shelf.answer(STAT, 101) is None
    assert [read(shelf, now) for now in (99, 100, 160, 161)] == [None, OLD, OLD, None]
    shelf.close(4)
    assert shelf.answer(STAT, 101) is None
    shelf.overhear(STAT, Found(1, 10, 0, b"old", stale=5), 200)
    assert [read(shelf, now) for now in (205, 206)] == [OLD, None]


def test_two_versions_are_never_joined(shelf):
    fetch(shelf, NEW, b"new", 110, parts=[0, 2])
    fetch(shelf, OLD, b"old", 111, parts=[1])  # an earlier download goes on
    assert read(shelf, 120) is None
    fetch(shelf, NEW, b"new", 150, parts=[1])
    assert [read(shelf, now) for now in (170, 171)] == [NEW, None]
    assert shelf.answer(Get(1, "f", 1, b"old"), 170) is None


ENDS = {
    "deleted": lambda shelf, _: shelf.overhear(STAT, Refused(1, Reason.NOT_FOUND, ""), 101),
    "forbidden": lambda shelf, _: fetch(shelf, OLD, b"old", 101, stale=0),
    "evicted": lambda _, store: store.drop([3]),
    "cut to a share": lambda _, store: store.put(2, digest_of(OLD[1])[:8], b"bb"),
    "another chunk size": lambda shelf, _: shelf.close(5),
    "turned away": lambda shelf, _: (shelf.close(), shelf.close(4)),
}


@pytest.mark.parametrize("end", ENDS)
def test_what_is_not_served(shelf, store, end):
    ENDS[end](shelf, store)
    assert read(shelf, 102) is None


def test_a_header_that_may_be_a_credential_gets_only_what_it_got_before(shelf):
    ann, bob, cookie = (
        Stat(1, "f", (pair,)) for pair in [("X-Key", "ann"), ("X-Key", "bob"), ("Cookie", "a=b")]
    )
    browser = Stat(1, "f", (("Referer", "http://tv.example/"), ("Sec-Fetch-Mode", "cors")))

    def served():
        shelf.open()
        return [asked for asked in (browser, ann, bob, cookie) if shelf.answer(asked, 102)]

    assert served() == [browser]
    for asked in (ann, cookie):
        shelf.overhear(asked, Found(1, 10, 0, b"old", stale=60), 101)
    assert served() == [browser, ann]
    shelf.overhear(ann, Relayed(1, 403, ()), 101)
    shelf.overhear(STAT, Relayed(1, 412, ()), 101)
    assert served() == [browser]
    shelf.overhear(bob, Found(1, 1, 0, b"new", stale=60), 101)
    shelf.overhear(Get(1, "f", 0, b"new"), Found(1, 1, 0, b"new", digest_of(b"x"), b"x", 60), 101)
    assert served() == [bob]


def test_a_stale_answer_adds_to_the_servers_age(shelf):
    given = (("age", "7"), ("Cache-Status", "cdn; hit"))
    shelf.overhear(STAT, Found(1, 10, 0, b"old", stale=60, headers=given), 100)
    shelf.open()
    assert shelf.answer(STAT, 130).headers == (given[1], ("Age", "37"))


def test_a_damaged_chunk_is_not_handed_on(shelf, store):
    store.put(2, digest_of(OLD[1])[:8], b"bbbx")
    shelf.open()
    assert shelf.answer(Get(1, "f", 1, b"old"), 101) is None
    assert shelf.answer(STAT, 101) is None


def test_the_least_recently_used_file_makes_room(store, monkeypatch):
    monkeypatch.setattr(shelves, "MAX_BYTES", 2500)  # two files of three chunks
    shelf = Shelf(store)
    shelf.close(4)
    for name in "fgh":
        fetch(shelf, OLD, b"old", 100, name=name)
    shelf.open()
    assert [bool(shelf.answer(Stat(1, name), 101)) for name in "fgh"] == [False, True, True]


async def test_a_file_that_the_shelf_knows_is_read_with_no_connection_at_all(store):
    files = Files(make_contact("http://127.0.0.1:1"), store, look_ahead=True, stale=True)
    async with contextlib.aclosing(files):
        files.reading.welcomed(4, looks_ahead=False)
        files.shelf.close(4)
        fetch(files.shelf, OLD, b"old", time.time())
        files.shelf.open()
        assert [piece async for piece in files.read("f")] == OLD
        assert [piece async for piece in files.read("f", 3, 5)] == [b"a", b"b"]


async def test_a_gateway_serves_what_it_holds_until_the_origin_is_back(cluster, monkeypatch):
    monkeypatch.setattr(outage, "STALE_AFTER", 0.05)
    monkeypatch.setattr(outage, "OUTAGE_TIME", 0.3)
    await cluster.start("ws", share=None, token="first")
    files = {
        name: cluster.write(name, size) for name, size in [("big", 3 * CHUNK - 1), ("tiny", 9)]
    }
    cluster.write("unread")
    contact = make_contact(cluster.service.url, "first")
    async with (
        serving(contact, Address("127.0.0.1", 0), cluster.root / "cache") as service,
        aiohttp.ClientSession(service.url) as http,
    ):

        async def get(name, **headers):
            async with http.get(f"/{name}", headers=headers) as response:
                return response.status, await response.read(), "Age" in response.headers

        link = service.gateway.connection
        await eventually(lambda: link.connected)
        assert [await get(name) for name in files] == [(200, d, False) for d in files.values()]
        await cluster.stop()
        new = cluster.write("big", 3 * CHUNK, "new")
        assert [await get(name) for name in files] == [(200, d, True) for d in files.values()]
        assert await get("big", Range=f"bytes={CHUNK + 1}-") == (
            206,
            files["big"][CHUNK + 1 :],
            True,
        )
        assert (await get("unread"))[0] == 503
        assert service.gateway.status()["stale_responses"] == 3
        await cluster.start()
        await eventually(lambda: link.connected)
        assert await get("big") == (200, new, False)
        await cluster.stop()
        await cluster.start(token="second")
        await eventually(lambda: "token" in str(link.problem))
        assert (await get("big"))[0] == 503
