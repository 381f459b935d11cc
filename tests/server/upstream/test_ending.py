"""Nothing hangs, and no connection to the server is left behind."""

import asyncio

import aiohttp
import pytest

from cluster import eventually
from untidy import SLICE, noise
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
