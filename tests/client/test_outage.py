"""Serving without the origin."""

import asyncio
import contextlib
import time
from fractions import Fraction

import aiohttp
import pytest
from yarl import URL

from cluster import CHUNK, eventually
from untidy import Proxy, date, noise
from xorcast.chunks import digest_of
from xorcast.coding.slot import Slot
from xorcast.wire.bulletins import record_of, write_bulletin
from xorcast.wire.caching import Life
from xorcast.wire.frames import read_frame
from xorcast.wire.messages import Found
from xorcast.wire.orders import Deed
from xorcast.wire.patterns import Patterns
from xorcast_client.files import outage
from xorcast_client.link.contact import make_contact
from xorcast_client.service import serving
from xorcast_io.listen import Address
from xorcast_server import herald

HIT, STALE, MISS = "xorcast; hit", "xorcast; hit; detail=stale", "xorcast; fwd=miss"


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


class Line:
    """A way to the origin that can hold back what comes from it, and never tells."""

    def __init__(self, url):
        self.port, self.open, self.writers = URL(url).port, asyncio.Event(), []
        self.step, self.pause = 1 << 16, 0
        self.open.set()

    @contextlib.asynccontextmanager
    async def contact(self):
        async with await asyncio.start_server(self._serve, "127.0.0.1", 0) as server:
            yield make_contact(f"http://127.0.0.1:{server.sockets[0].getsockname()[1]}")
            self.open.set()
            for writer in self.writers:
                writer.close()

    async def _serve(self, reader, writer):
        far_reader, far_writer = await asyncio.open_connection("127.0.0.1", self.port)
        self.writers += writer, far_writer
        await asyncio.gather(self._pass(reader, far_writer), self._pass(far_reader, writer, True))

    async def _pass(self, reader, writer, down=False):
        with contextlib.suppress(OSError), contextlib.closing(writer):
            while data := await reader.read(self.step if down else 1 << 16):
                await self.open.wait()
                writer.write(data)
                await asyncio.sleep(self.pause * down)


@contextlib.asynccontextmanager
async def gateway(contact, folder):
    """With a function that gives a response's body and Cache-Status."""
    async with (
        serving(contact, Address("127.0.0.1", 0), folder) as service,
        aiohttp.ClientSession(service.url) as http,
    ):

        async def get(name, **headers):
            async with http.get(f"/{name}", headers=headers) as response:
                return await response.read(), response.headers["Cache-Status"]

        yield service.gateway.files, get


@pytest.fixture
def impatient(monkeypatch):
    monkeypatch.setattr(outage, "STALE_AFTER", 0.05)
    monkeypatch.setattr(outage, "OUTAGE_TIME", 0.1)


@pytest.fixture
async def proxy(tmp_path):
    proxy = Proxy(tmp_path)
    async with proxy.stack:
        yield proxy


async def test_a_fresh_hit_needs_no_origin_and_is_counted_later(cluster):
    await cluster.start("ws", share=None, fresh_for=600)
    old, line = cluster.write("f", 2 * CHUNK), Line(cluster.service.url)
    async with line.contact() as contact, gateway(contact, cluster.root / "g") as (_, get):
        assert await get("f") == (old, MISS)
        line.open.clear()
        new = cluster.write("f", 2 * CHUNK, "new")
        assert await get("f") == (old, HIT)
        line.open.set()
        counts = cluster.origin.counts
        await eventually(lambda: (counts.requested, counts.requests) == (4 * CHUNK, 4))
        assert (counts.payload, counts.plain_cache) == (2 * CHUNK, 2 * CHUNK)
        assert await get("f", **{"Cache-Control": "no-cache"}) == (new, MISS)


@pytest.mark.smoke
async def test_a_silent_link_is_told_from_a_full_one_and_from_a_slow_origin(cluster, monkeypatch):
    await cluster.start("ws", share=None)
    data, line = cluster.write("f", CHUNK), Line(cluster.service.url)
    cluster.write("bulk", CHUNK)
    async with line.contact() as contact, gateway(contact, cluster.root / "g") as (files, get):
        await get("f")
        line.step, line.pause = 1024, 0.06  # a single message takes 3 s
        bulk = asyncio.create_task(get("bulk"))
        await eventually(lambda: cluster.origin.counts.misses == 2)
        assert await get("f") == (data, HIT)
        await bulk
        line.pause, locate = 0, cluster.driver.catalog.locate

        async def slowly(*arguments):
            await asyncio.sleep(2.5)
            return await locate(*arguments)

        with monkeypatch.context() as patch:
            patch.setattr(cluster.driver.catalog, "locate", slowly)
            assert await get("f") == (data, HIT)
        line.open.clear()
        assert await get("f") == (data, STALE)
        assert files.connection.connected
        line.open.set()
        new = cluster.write("f", CHUNK, "new")
        signs = files.connection.signs_of_life
        await eventually(lambda: files.connection.signs_of_life != signs)
        assert await get("f") == (new, MISS)


async def test_a_gateway_that_starts_without_its_origin_serves_only_that_ones_files(
    cluster, impatient
):
    await cluster.start("ws", share=None)
    contents = {name: cluster.write(name, size) for name, size in [("a", 2 * CHUNK), ("b", 0)]}
    contact, folder = make_contact(cluster.service.url), cluster.root / "g"
    async with gateway(contact, folder) as (_, get):
        assert [(await get(name))[0] for name in contents] == [*contents.values()]
    await cluster.stop()
    async with gateway(contact._replace(url=contact.url / "another"), folder) as (_, get):
        assert b"cannot reach" in (await get("a"))[0]
    async with gateway(contact, folder) as (_, get):
        assert [await get(name) for name in contents] == [(d, STALE) for d in contents.values()]


async def test_only_what_anybody_may_have_becomes_known_at_other_sites(proxy, impatient):
    await proxy.start(2, settings={"share": Fraction(1)}, ignore_param=("sig",))
    fresh = {"Cache-Control": "public, max-age=600"}
    asked = {
        "/keyed": {"X_Key": "ann"},
        "/cookie": {"Cookie": "a=b"},
        "/query?id=7": {},
        "/signed?sig=0123": {},
        "/varied": {"Accept_Language": "de"},
        "/s3cret/plain": {},
    }
    for target, headers in asked.items():
        vary = {"Vary": "Accept-Language"} if target == "/varied" else {}
        page = proxy.put(target.partition("?")[0], noise(CHUNK + 9, target), fresh | vary)
        assert (await proxy.get(target, **headers)).body == page.body
    other = proxy.gateways[1].gateway.files
    await eventually(lambda: other.catalogue.table.size)
    await other.saved()
    assert [entry.name for _, entry in other.catalogue.table] == [""]
    stored = b"".join(path.read_bytes() for path in proxy.gateways[1].cache_dir.glob("cat*"))
    assert b"s3cret" not in stored
    await proxy.cluster.stop()
    await eventually(lambda: other.away)
    assert (await proxy.get("/s3cret/plain", 1)).body == page.body
    refused = [proxy.get(target, 1, **headers) for target, headers in [*asked.items()][:-1]]
    refused += proxy.get("/s3cret/plain", 1, X_Key="ann"), proxy.get("/keyed", 0)
    assert [got.status for got in await asyncio.gather(*refused)] == [503] * 7


async def test_a_newer_version_that_one_site_meets_outdates_the_others(proxy):
    await proxy.start(2, settings={"share": Fraction(1)})
    proxy.put("/f", b"old", {"Cache-Control": "max-age=600"})
    assert (await proxy.get("/f", 1)).body == b"old"
    proxy.put("/f", b"new!", {"Cache-Control": "max-age=600"})
    assert (await proxy.get("/f", 0, Cache_Control="no-cache")).body == b"new!"
    await eventually(lambda: not proxy.gateways[1].gateway.files.catalogue.table.size)
    assert (await proxy.get("/f", 1)).body == b"new!"


async def test_a_pushed_record_crosses_once_and_no_other_counts(cluster):
    await cluster.start("udp", share=None)
    data, contact = cluster.write("week/f", 4000), make_contact(cluster.service.url)
    driver = cluster.driver
    async with contextlib.AsyncExitStack() as stack:
        sites = [
            await stack.enter_async_context(gateway(contact, cluster.root / f"g{number}"))
            for number in range(3)
        ]
        await eventually(lambda: driver.fanout.listeners == 0b111)
        # Whoever has the datagrams' key can send this much.
        planted = Found(0, 4, 0, b"v", data=b"evil", stale=600, life=Life(600))
        record = record_of("planted", planted, [digest_of(b"evil")], secret=False)
        driver.fanout.publish(forged := write_bulletin(0, [record]))
        assert read_frame(cluster.origin.directory.layouts.founding, forged)[0] == Slot()
        before, info = driver.totals().control, await driver.catalog.info("week/f")
        notice = driver.herald.push("week/f", info, [digest_of(data)], data, pinned=True)
        driver.herald.push("purged", info, [digest_of(b"x")], pinned=True)
        driver.herald.ordered(Deed.PURGE, Patterns(["purged"]))
        await eventually(lambda: not notice.waiting)
        assert notice.noted == 0b111
        assert len(data) < driver.totals().control - before < 2 * len(data)
        for files, _ in sites:
            assert [(e.name, e.pinned) for _, e in files.catalogue.table] == [("week/f", True)]
        files.catalogue.forget(Patterns(prefixes=["week/"]))
        await files.saved()
        held = [
            any(data[2000:2100] in p.read_bytes() for p in (cluster.root / name).glob("cat*"))
            for name in ("g0", "g2")
        ]
        assert held == [True, False]


@pytest.mark.smoke
async def test_a_doubt_ends_the_guessed_lifetime_of_a_record_that_waits(proxy, monkeypatch):
    await proxy.start(2, settings={"share": Fraction(1)})
    driver, other = proxy.cluster.driver, proxy.gateways[1].gateway.files
    page = proxy.put("/Packages", noise(CHUNK), {"Last-Modified": date(-86_400)})
    with monkeypatch.context() as patch:
        patch.setattr(herald, "MAX_BULLETIN", 0)
        driver.catalog._index.doubt(time.time())  # so the other site has nothing to doubt later
        await eventually(lambda: other.catalogue.doubted)
        await proxy.get("/Packages")
        await eventually(lambda: driver.herald._others)
        page.body = noise(CHUNK, 1)
        driver.catalog._index.doubt(time.time())  # as when the index beside it has changed
    await eventually(lambda: other.catalogue.table.size)
    assert (await proxy.get("/Packages", 1)).body == page.body
