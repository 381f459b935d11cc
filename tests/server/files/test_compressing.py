"""Text crosses the link compressed, and every reader gets the plain bytes."""

import asyncio
import gzip
import itertools
import json
import random

import pytest

from cluster import CHUNK, eventually
from operating import Fleet
from untidy import Proxy, noise
from xorcast import compression
from xorcast.errors import UnavailableError
from xorcast_client import Client
from xorcast_client.files import outage
from xorcast_client.link import connection
from xorcast_server import herald
from xorcast_server.web.relay import may_compress

FRESH = {"Cache-Control": "max-age=600"}


def index(count, seed=0):
    draw = random.Random(seed)
    files = {
        f"pkg{n}-1.{n % 40}.tar": {"depends": ["zlib >=1.2"], "md5": draw.randbytes(16).hex()}
        for n in range(count)
    }
    return json.dumps(files, indent=1).encode()


TEXT, TINY = index(1500), index(20)
DIRECT = len(gzip.compress(TEXT, 6))


@pytest.fixture(autouse=True)
def brisk(monkeypatch):
    monkeypatch.setattr(outage, "STALE_AFTER", 0.01)
    monkeypatch.setattr(outage, "OUTAGE_TIME", 0.1)
    monkeypatch.setattr(connection, "_USAGE_INTERVAL", 0.02)
    monkeypatch.setattr(herald, "TICK", 0.02)


@pytest.fixture
async def proxy(tmp_path):
    proxy = Proxy(tmp_path)
    async with proxy.stack:
        yield await proxy.start(gateways=2, settings={"share": None})


@pytest.fixture
async def fleet(tmp_path):
    fleet = Fleet(tmp_path)
    async with fleet.stack:
        await fleet.start("north")
        yield fleet


async def test_an_index_crosses_once_at_the_size_of_its_gzip(proxy):
    assert len(TEXT) > max(2 * CHUNK, 3 * DIRECT)
    proxy.put("/index", TEXT, {"Cache-Control": "no-cache", "ETag": '"one"'})
    counts = proxy.cluster.origin.counts
    got = await proxy.get("/index", Accept_Encoding="identity")
    assert (got.body, got.headers["ETag"]) == (TEXT, '"one"')
    assert got.headers["Content-Length"] == str(len(TEXT))
    sent = counts.payload
    assert sent < 1.05 * DIRECT
    await eventually(lambda: proxy.gateways[1].gateway.files.store.size == sent)
    proxy.put("/index", TEXT, {"Cache-Control": "no-cache", "ETag": 'W/"two"'})
    assert (await proxy.get("/index", 1, Accept_Encoding="gzip")).body == TEXT
    assert (counts.payload, counts.requested) == (sent, 2 * sent)
    await eventually(lambda: counts.plain_cache == 2 * sent)
    got = await proxy.get("/index", Range=f"bytes={CHUNK - 5}-{2 * CHUNK}")
    assert (got.status, got.body) == (206, TEXT[CHUNK - 5 : 2 * CHUNK + 1])
    assert counts.requested - 2 * sent < 0.5 * sent


async def test_text_without_a_length_or_for_one_reader_is_compressed_too(proxy):
    counts, link = proxy.cluster.origin.counts, proxy.gateways[0].gateway.connection
    proxy.put(
        "/chunked", TEXT, FRESH, framing="chunked", pause=(CHUNK + 9, more := asyncio.Event())
    )
    async with proxy.open("/chunked") as response:
        first = await response.content.readexactly(CHUNK + 9)
        more.set()
        assert first + await response.content.read() == TEXT
    assert counts.payload < 1.1 * DIRECT
    proxy.put("/own", TEXT, {"Cache-Control": "private"})
    for headers, least, most in [({}, 0, 1.1 * DIRECT), ({"Cookie": "a=b"}, len(TEXT), 1e9)]:
        before = link.bytes_received
        assert (await proxy.get("/own", **headers)).body == TEXT
        assert least < link.bytes_received - before < most


@pytest.mark.parametrize(
    ("asked", "answered", "safe"),
    [
        ({"Accept": "*/*"}, {"Cache-Control": "no-store"}, True),
        ({"Authorization": "Bearer x"}, {"Vary": "Accept, Accept-Encoding"}, True),
        ({"Authorization": "Bearer x"}, {}, False),
        ({"X-Api-Key": "x"}, {}, False),
        ({}, {"Set-Cookie": "a=b"}, False),
        ({}, {"Cache-Control": "private, no-transform"}, False),
    ],
)
def test_a_personal_response_is_compressed_only_if_its_server_would(asked, answered, safe):
    assert may_compress(tuple(asked.items()), tuple(answered.items())) is safe


@pytest.mark.smoke
async def test_pinned_text_outlasts_restarts_and_an_outage_until_it_is_purged(fleet):
    files = {"text": TEXT, "tiny": TINY, "mixed": index(1500, 1)[:CHUNK] + noise(CHUNK)}
    for name, data in files.items():
        (fleet.cluster.library / name).write_bytes(data)
    await fleet.push("/", pin=True)
    assert fleet.files("north").store.size < 1.05 * DIRECT + 1.3 * CHUNK
    await fleet.cluster.stop()
    assert [await fleet.get("north", f"/{name}") for name in files] == [*files.values()]
    await fleet.cluster.start()
    south = await fleet.join("south")
    await eventually(lambda: all(map(south.catalogue.has_whole, files)))
    await fleet.leave("south")
    await fleet.cluster.stop()
    await fleet.join("south", connected=False)
    assert [await fleet.get("south", f"/{name}") for name in files] == [*files.values()]
    await fleet.cluster.start()
    await eventually(lambda: fleet.cluster.origin.ready.bit_count() == 2)
    await fleet.call("purge", paths=["/text"])
    assert [len(fleet.files(site).store.shares) for site in fleet.sites] == [2, 2]


@pytest.mark.smoke
async def test_shares_of_compressed_chunks_serve_after_a_restart(cluster):
    (cluster.library / "text").write_bytes(TEXT)
    await cluster.start()
    first, second = await cluster.join(), await cluster.join()
    assert await first.fetch("text") == TEXT
    await cluster.settled()
    await cluster.stop()
    await cluster.start()
    await cluster.settled()
    assert await second.fetch("text") == TEXT
    assert cluster.origin.counts.payload < 0.55 * DIRECT  # it holds half
    async with Client(cluster.service.url) as client:
        assert (await client.stat("text")).size == len(TEXT)
        assert b"".join([p async for p in client.stream("text", 7, CHUNK + 7)]) == TEXT[7:][:CHUNK]


@pytest.mark.smoke
async def test_pinned_text_is_made_anew_when_the_compressor_has_changed(fleet, monkeypatch):
    (fleet.cluster.library / "text").write_bytes(TEXT)
    await fleet.push("/text", pin=True)
    await fleet.cluster.stop()
    monkeypatch.setattr(compression, "LEVEL", 1)
    monkeypatch.setattr(compression, "_MAKER", compression._MAKER[:-1] + b"\xff")
    await fleet.cluster.start()
    south = await fleet.join("south")
    await eventually(lambda: south.catalogue.has_whole("text"))
    assert [await fleet.get(site, "/text") for site in fleet.sites] == [TEXT, TEXT]


async def test_text_that_comes_anew_without_a_length_does_not_cross_again(proxy):
    weak = {"Cache-Control": "no-cache", "ETag": lambda: f'W/"{next(tags)}"'}
    tags, counts = itertools.count(), proxy.cluster.origin.counts
    proxy.put("/index", TEXT, weak, framing="chunked")
    assert (await proxy.get("/index")).body == TEXT
    sent = counts.payload
    await eventually(lambda: proxy.gateways[1].gateway.files.store.size == sent)
    assert (await proxy.get("/index", 1)).body == TEXT
    assert counts.payload == sent


def test_nothing_unpacks_beyond_its_place():
    short = compression.compressed(TEXT)
    assert compression.unpacked(short, len(TEXT)) == TEXT
    bomb = compression.zstd.compress(b"a" * (8 << 20), 1)
    size = len(TEXT)
    for data, place in [(bomb, 9), (short, size + 1), (short[:-1], size), (short * 2, size)]:
        with pytest.raises(UnavailableError, match=f"does not unpack to its {place} bytes"):
            compression.unpacked(data, place)
