import asyncio
import socket
import sys

import pytest

from cluster import CHUNK, Cluster, eventually
from xorcast.errors import UserError
from xorcast.repair import probation
from xorcast_io.fanout.options import FanOutOptions
from xorcast_io.fanout.udp import UdpTuner

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="only Linux broadcasts on loopback")


@pytest.fixture
def deaf(monkeypatch):
    """Connections in this set hear no datagram."""
    connections, feed = set(), UdpTuner._feed

    def filtered(tuner, *datagrams):
        if tuner._deliver.__self__.contact.name not in connections:
            feed(tuner, *datagrams)

    monkeypatch.setattr(UdpTuner, "_feed", filtered)
    monkeypatch.setattr(probation, "FIRST_WAIT", 0.5)
    return connections


async def test_a_client_out_of_reach_is_served_alone_and_tried_again(cluster, deaf, caplog):
    deaf.add("cache-1")
    await cluster.start("auto")
    data = cluster.write("file")
    near, far = await cluster.join(), await cluster.join()
    assert (near.connection.transport, far.connection.transport) == ("udp", "ws")
    assert await far.fetch("file") == data
    assert [line for line in caplog.messages if "served alone" in line] == [
        "client 'cache-1' is served alone over ws for now: no udp datagram of 1472 bytes reaches it"
    ]
    deaf.clear()
    await eventually(lambda: far.connection.transport == "udp")


async def test_a_client_that_stops_hearing_gets_its_file_and_comes_back(cluster, deaf, caplog):
    await cluster.start("udp")
    data = cluster.write("file", 30 * CHUNK)
    members = [await cluster.join() for _ in range(2)]
    deaf.add("cache-1")
    assert await asyncio.gather(*(member.fetch("file") for member in members)) == [data] * 2
    assert any("stopped hearing" in line for line in caplog.messages)
    deaf.clear()
    await eventually(lambda: members[1].connection.transport == "udp")
    await cluster.settled()


async def test_two_origins_on_one_group_and_port(cluster, tmp_path):
    with socket.socket(type=socket.SOCK_DGRAM) as free:
        free.bind(("127.0.0.1", 0))
        options = FanOutOptions("udp", group=f"127.255.255.255:{free.getsockname()[1]}")
    other = Cluster(tmp_path / "other")
    try:
        contents = []
        for side in (cluster, other):
            await side.start(fanout=options)
            contents.append(side.write("same name", 10 * CHUNK, seed=str(len(contents))))
        members = [await side.join() for side in (cluster, other)]
        assert await asyncio.gather(*(m.fetch("same name") for m in members)) == contents
        assert all(member.connection.dropped.total() > 300 for member in members)
        assert cluster.driver.totals().repair == other.driver.totals().repair == 0
    finally:
        await other.close()


@pytest.mark.parametrize(
    "setting", [{"group": "127.0.0.1:5"}, {"ttl": 0}, {"datagram_size": 10}, {"interface": "eth0"}]
)
def test_impossible_settings(setting):
    with pytest.raises(UserError, match=next(iter(setting)).replace("_", "-")):
        FanOutOptions(**setting)
