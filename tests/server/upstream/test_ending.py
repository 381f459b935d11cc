"""Nothing hangs, and no connection to the server is left behind."""

import asyncio
import random
import re

import aiohttp
import pytest

from cluster import CHUNK, eventually
from untidy import SLICE, Page, noise
from xorcast_server.files.upstream import downloads

PRIVATE = {"Cache-Control": "private"}


async def test_a_stream_is_given_up_once_its_readers_have_left(proxy, monkeypatch):
    monkeypatch.setattr(downloads, "IDLE_TIME", 0.2)

    class Dripping:
        async def wait(self):
            while True:
                proxy.server.writer.write(b"1\r\nx\r\n")
                await proxy.server.writer.drain()
                await asyncio.sleep(0.02)

    proxy.put("/radio", ranges=False, framing="chunked", pause=(0, Dripping()))
    async with proxy.open("/radio") as response:
        assert await response.content.readexactly(20) == b"x" * 20
        assert proxy.connections == 1
    await eventually(lambda: not proxy.connections)


@pytest.mark.parametrize("headers", [{}, PRIVATE])
async def test_a_malformed_chunk_cuts_the_response_at_once(proxy, headers):
    proxy.put("/f", headers=headers, ranges=False, framing="chunked", pause=(9, asyncio.Event()))
    async with proxy.open("/f") as response:
        await response.content.readexactly(9)
        proxy.server.writer.write(b"zz\r\n")
        with pytest.raises(aiohttp.ClientPayloadError):
            await response.read()
    await eventually(lambda: not proxy.connections)


async def test_a_private_response_may_end_while_the_origin_stops(proxy):
    page = proxy.put("/f", noise(SLICE), PRIVATE, pause=(10, rest := asyncio.Event()))
    async with proxy.open("/f") as response:
        origin, stopping = proxy.cluster.origin, asyncio.create_task(proxy.cluster.stop())
        await eventually(lambda: origin.draining)
        await asyncio.sleep(0.3)
        rest.set()
        assert await response.read() == page.body
    await stopping


async def test_private_responses_and_frames_share_one_connection(unstarted):
    proxy = await unstarted.start(settings={"transport": "ws"})
    own, shared = proxy.put("/own", noise(4 << 20), PRIVATE), proxy.put("/f", noise(2 * SLICE))
    async with proxy.open("/own"):  # this one stalls
        got = await asyncio.gather(*map(proxy.get, ("/own", "/f", "/own")))
    assert [one.body for one in got] == [own.body, shared.body, own.body]
    await eventually(lambda: not proxy.connections)


@pytest.mark.parametrize("seed", range(2))
async def test_whatever_the_server_does_a_reader_gets_one_version_or_sees_a_failure(
    unstarted, monkeypatch, seed
):
    monkeypatch.setattr(downloads, "IDLE_TIME", 0.5)
    proxy, rng = await unstarted.start(2, spool_size=16 * CHUNK), random.Random(seed)
    size, exact = SLICE + CHUNK + 77, []
    # Of one size, and with a common start, so that only their later bytes tell them apart.
    versions = [noise(CHUNK) + noise(size - CHUNK, n + 1) for n in range(3)]
    secret = noise(size, "secret")

    def choose(request):
        number = rng.choice([0, 0, 0, 0, 1, 2])
        tag = {"/pub/a": f'"{number}"', "/pub/b": f'W/"{number}"'}.get(request.target)
        control = rng.choice(["max-age=600", "no-cache", "max-age=0"])
        page = Page(versions[number], {"ETag": tag, "Cache-Control": control})
        page.ranges, page.framing = rng.random() < 0.8, rng.choice(["length", "chunked"])
        page.shortest = rng.choice([None, None, rng.randrange(CHUNK // 2, SLICE)])
        page.cut = rng.randrange(size) if rng.random() < 0.15 else None
        if "cookie" in request.headers:
            page.body = secret
        return Page(b"busy", status=503) if rng.random() < 0.05 else page

    async def read(gateway):
        for _ in range(12):
            path, start = rng.choice(["/a", "/b", "/c"]), rng.choice([0, rng.randrange(size)])
            asked = {"Range": f"bytes={start}-"} | ({"Cookie": "a=b"} if rng.random() < 0.2 else {})
            if rng.random() < 0.15:
                async with proxy.open(path, gateway, **asked):
                    continue
            status, headers, body = await proxy.get(path, gateway, **asked)
            assert status in (200, 206, 502, 503)
            if status < 300 and body is not None:
                allowed = [secret] if "Cookie" in asked else versions
                if status == 206:  # as much as the server chose to send
                    stop = int(re.findall(r"\d+", headers["Content-Range"])[1]) + 1
                    allowed = [one[:stop] for one in allowed]
                assert body in [one[start if status == 206 else 0 :] for one in allowed]
                exact.append(path)

    for path in ("/a", "/b", "/c"):
        proxy.put(path, choose=choose)
    await asyncio.gather(*map(read, (0, 0, 1, 1)))
    assert len(exact) >= 12
    await eventually(lambda: not (proxy.connections or proxy.cluster.driver.relays))
    assert not [g for g in proxy.gateways if g.gateway.status()["retries"]]
