"""What every fan-out must do, on real sockets."""

import asyncio
import sys

import pytest

from cluster import CHUNK, eventually
from xorcast_io.fanout.options import FanOutOptions


@pytest.fixture(params=["ws", "udp", "nats"])
def fanout(request):
    if request.param == "nats":
        return FanOutOptions("nats", nats_url=request.getfixturevalue("broker").url)
    if request.param == "udp" and sys.platform != "linux":
        pytest.skip("only Linux broadcasts on loopback")
    return FanOutOptions(request.param)


async def test_every_listener_learns_from_one_request(cluster, fanout):
    await cluster.start(fanout=fanout)
    await cluster.warm()
    assert {member.connection.transport for member in cluster.members} == {fanout.transport}
    assert [member.store.size for member in cluster.members] == [2 * CHUNK] * 4
    totals = cluster.driver.totals()
    assert (totals.payload, totals.catch_up) == (4 * CHUNK, 0)
    copies = 4 if fanout.transport == "ws" else 1
    assert copies * totals.payload < totals.wire < (copies + 0.5) * totals.payload


async def test_one_payload_serves_four_different_requests(cluster, fanout):
    await cluster.start(fanout=fanout, max_wait=10)
    contents = await cluster.warm()
    # A slot waits for whoever was in the one before.
    company = cluster.origin.scheduler._company
    company.served(0b1111, 0b1111, 0.0)
    company._sociable = 0b1111
    fetches = [member.fetch(str(index)) for index, member in enumerate(cluster.members)]
    assert await asyncio.gather(*fetches) == contents
    assert cluster.driver.totals().payload == 4 * CHUNK + 2 * CHUNK // 3


async def test_frames_of_any_size_arrive_in_order(cluster, fanout):
    await cluster.start(fanout=fanout, chunk_size=4 << 20, cache_size=3 << 20)
    members = [await cluster.join() for _ in range(3)]
    contents = {str(size): cluster.write(str(size), size) for size in (4097, 300_000, 9_000_000)}
    for _ in range(2):
        fetches = [member.fetch(name) for member in members for name in contents]
        assert await asyncio.gather(*fetches) == [*contents.values()] * 3
    assert cluster.driver.fanout.fallbacks == 0
    assert all(member.connection.requests.retries == 0 for member in members)


async def test_listeners_come_and_go_in_mid_transfer(cluster, fanout):
    await cluster.start(fanout=fanout)
    data = cluster.write("long", 60 * CHUNK)
    stayer, leaver = await cluster.join(), await cluster.join()
    fetch = asyncio.create_task(stayer.fetch("long"))
    await eventually(lambda: leaver.store.shares)
    await leaver.stop()
    latecomer = await cluster.join()
    assert await fetch == await latecomer.fetch("long") == data


async def test_a_listener_that_stops_reading_does_not_stall_the_others(cluster, fanout, caplog):
    await cluster.start(fanout=fanout, chunk_size=1 << 20, cache_size=0)
    data = cluster.write("long", 48 << 20)
    reader, _, frozen = [await cluster.join() for _ in range(3)]
    frozen.connection._channel._socket._conn.transport.pause_reading()
    if tuner := frozen.connection._tuner:
        await tuner._close()
        tuner._close = lambda: asyncio.sleep(0)
    assert await reader.fetch("long") == data
    await eventually(lambda: cluster.driver.fanout.fallbacks)
    lines = [line for line in caplog.messages if "served alone" in line]
    assert len(lines) == 1 and "'cache-2'" in lines[0]
