"""What all sites share at the origin holds none of them up: its connections and its spool."""

import asyncio
import errno
from fractions import Fraction

import pytest

from cluster import CHUNK, eventually
from untidy import Page, noise
from xorcast.chunks import Chunk, digest_of
from xorcast_server.files.upstream import connections
from xorcast_server.files.upstream.connections import Connections
from xorcast_server.files.upstream.spool import Spool

FRESH = {"Cache-Control": "max-age=600"}


@pytest.fixture
def few(monkeypatch):
    for name, value in {"MAX_CONNECTIONS": 6, "OF_EACH_SITE": 1, "UNREAD_TIME": 0.01}.items():
        monkeypatch.setattr(connections, name, value)


async def test_a_site_always_gets_a_connection_and_the_one_with_fewer_goes_first(few):
    pool = Connections(6)
    greedy = [await pool.take(0) for _ in range(6)]
    await pool.take(1)
    waiting = [asyncio.create_task(pool.take(seat)) for seat in (0, 1)]
    await asyncio.sleep(0)
    for lease in greedy[:2]:
        pool.give_back(lease)
    assert (await waiting[1]).seat == 1 and not waiting[0].done()
    waiting[0].cancel()
    await asyncio.gather(waiting[0], return_exceptions=True)
    pool.give_back(greedy[2])
    assert len(pool) == 5


async def test_bodies_that_nobody_reads_give_up_their_connections(unstarted, few):
    proxy = await unstarted.start(spool_size=16 * CHUNK)
    proxy.put("/big", noise(60 * CHUNK), FRESH, ranges=False)
    for name in "abcdefgh":
        assert (await proxy.get(f"/big?{name}", Range="bytes=0-0")).status == 206
        assert proxy.connections <= 6
    page = proxy.put("/small")
    assert (await proxy.get("/small")).body == page.body


async def test_a_chunk_that_waits_for_its_slot_outlasts_those_that_were_sent(tmp_path):
    spool, data = Spool(tmp_path, 3 * 4096), [noise(4096, number) for number in range(5)]
    chunks = [Chunk(digest_of(one), 4096) for one in data]
    for chunk, one in zip(chunks[:3], data, strict=False):
        await spool.put(chunk.digest, one)
    await spool.get([chunks[1]])
    for chunk, one in zip(chunks[3:], data[3:], strict=True):
        await spool.put(chunk.digest, one)
    assert await spool.get(chunks) == {chunks[number]: data[number] for number in (0, 2, 3, 4)}
    assert spool.size == sum(path.stat().st_size for path in tmp_path.glob("??/*")) == 3 * 4096


async def test_downloads_that_outgrow_the_spool_together_are_fetched_once(unstarted):
    proxy = await unstarted.start(2, spool_size=16 * CHUNK)
    pages = [proxy.put(f"/{name}", noise(12 * CHUNK, name), FRESH) for name in "abcdefgh"]
    got = await asyncio.gather(*(proxy.get(f"/{c}", n % 2) for n, c in enumerate("abcdefgh")))
    assert [one.body for one in got] == [page.body for page in pages]
    assert proxy.server.sent == 8 * 12 * CHUNK


async def test_with_no_room_for_chunks_files_are_still_served(proxy, monkeypatch, caplog):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(Spool, "_write", full)
    for name in "ab":
        page = proxy.put(f"/{name}", noise(3 * CHUNK, name), FRESH)
        assert (await proxy.get(f"/{name}")).body == page.body
    assert caplog.text.count("No space left") == 1


async def test_with_no_room_for_the_index_the_spool_gives_way_and_files_are_served(proxy):
    kept = proxy.put("/kept", headers=FRESH)
    await proxy.get("/kept")
    before = proxy.status["spool_bytes"]
    proxy.cluster.driver.catalog._index._file._db.run("PRAGMA max_page_count = 1")  # no more pages
    page = proxy.put("/new", headers=FRESH | {"X-Long": "x" * 8000})
    assert [(await proxy.get(path)).body for path in ("/new", "/kept")] == [page.body, kept.body]
    assert proxy.status["spool_size"] < before


async def test_a_chunk_that_its_asker_holds_whole_needs_neither_spool_nor_server(unstarted):
    proxy = await unstarted.start(settings={"share": Fraction(1)}, spool_size=16 * CHUNK)
    pages = [proxy.put(f"/{name}", noise(10 * CHUNK, name), FRESH) for name in "abc"]
    for name in "abc":
        await proxy.get(f"/{name}")
    entries = proxy.cluster.origin.directory.entries
    await eventually(lambda: all(entry.holders for entry in entries.values()))
    await proxy.server.stop()
    assert (await proxy.get("/a")).body == pages[0].body
    assert proxy.status["requests"] == 3


@pytest.mark.parametrize("framing", ["length", "chunked"])
async def test_a_reader_that_hangs_up_frees_its_connection_to_the_server(unstarted, framing):
    proxy = await unstarted.start(spool_size=16 * CHUNK)
    proxy.put("/big", noise(300 * CHUNK), FRESH, framing=framing)
    async with proxy.open("/big") as response:
        await response.content.readexactly(10)
        assert proxy.connections == 1
    await eventually(lambda: not proxy.connections)  # which gives up long before IDLE_TIME


async def test_a_seek_does_not_wait_for_a_slow_download_of_the_same_file(proxy):
    body = noise(12 * CHUNK)
    pages = Page(body, FRESH, pause=(CHUNK, asyncio.Event())), Page(body, FRESH)
    proxy.put("/f", choose=lambda request: pages["range" in request.headers])
    async with proxy.open("/f"):
        assert (await proxy.get("/f", Range=f"bytes={9 * CHUNK}-")).body == body[9 * CHUNK :]
