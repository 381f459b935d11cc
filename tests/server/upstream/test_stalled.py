"""A file that stalls at the web server holds up nothing else at its readers' gateway."""

import asyncio

import pytest

from cluster import CHUNK, eventually
from untidy import noise
from xorcast_io import runtime

FRESH = {"Cache-Control": "max-age=600"}


@pytest.mark.parametrize("count", [8, 128])
async def test_cache_hits_pass_the_readers_of_a_stalled_file(proxy, count):
    hit, gateway = proxy.put("/hit", noise(5 * CHUNK), FRESH), proxy.gateways[0].gateway
    proxy.put("/stalled", noise(20 * CHUNK, 1), FRESH, pause=(2 * CHUNK, asyncio.Event()))
    assert (await proxy.get("/hit")).body == hit.body
    port, writers = int(proxy.gateways[0].url.rpartition(":")[2]), []

    async def stall():
        reader, writer = await asyncio.open_connection("127.0.0.1", port)
        writers.append(writer)
        writer.write(b"GET /stalled HTTP/1.1\r\nHost: x\r\n\r\n")
        await reader.read()

    stalled = [asyncio.create_task(stall()) for _ in range(count)]
    try:
        await eventually(lambda: gateway.readers.bytes_served >= (5 + count) * CHUNK)
        await eventually(lambda: len(gateway.connection.requests) > 64)
        assert (await proxy.get("/hit")).body == hit.body
        assert not any(task.done() for task in stalled)
    finally:
        await runtime.cancel(*stalled)
        for writer in writers:
            writer.close()
