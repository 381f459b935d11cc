"""The shipped hub and leaf, really started."""

import asyncio
import contextlib
import json
import subprocess
import urllib.request

import nats
import pytest

from cluster import eventually
from commands import report, until
from xorcast.errors import UserError
from xorcast_io.fanout.options import FanOutOptions
from xorcast_lab.bench.nats import CONFIGURATION, find_server
from xorcast_lab.harness.testbed import Link, open_testbed

ANY_PORT = "127.0.0.1:-1"
HUB = {
    "NATS_LISTEN": ANY_PORT,
    "NATS_LEAF_LISTEN": ANY_PORT,
    "NATS_ORIGIN_PASSWORD": "p0rigin",
    "NATS_SITE_PASSWORD": "p5ite",
}


@pytest.fixture
def server():
    try:
        return find_server()
    except UserError as error:
        pytest.skip(str(error))


class Node:
    def __init__(self, server, name, variables, folder, stack):
        folder.mkdir()
        self.log = folder / "log"
        # The monitor binds the host of `listen`.
        command = [server, "-c", CONFIGURATION / f"{name}.conf", "-m", "-1", "-l", self.log]
        process = subprocess.Popen([*command, "--ports_file_dir", folder], env=variables)
        stack.callback(process.wait)
        stack.callback(process.kill)
        ports = json.loads(until(lambda: "".join(p.read_text() for p in folder.glob("*.ports"))))
        self.address = ports["nats"][0].removeprefix("nats://")
        self._monitor = ports["monitoring"][0]

    def page(self, name):
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with opener.open(f"{self._monitor}/{name}", timeout=30) as answer:
            return json.load(answer)


@pytest.fixture
def brokers(server, tmp_path):
    """The hub, and a function that starts a leaf."""
    with contextlib.ExitStack() as stack:
        hub = Node(server, "hub", HUB, tmp_path / "hub", stack)
        port = hub.page("varz")["leaf"]["port"]

        def leaf(password="p5ite"):
            url = f"nats-leaf://site:{password}@127.0.0.1:{port}"
            variables = {"NATS_LISTEN": ANY_PORT, "NATS_HUB_URL": url}
            return Node(server, "leaf", variables, tmp_path / password, stack)

        yield hub, leaf


async def test_the_leaf_link_carries_one_uncompressed_copy_for_four_clients(brokers, cluster):
    hub, leaf = brokers[0], brokers[1]()
    until(lambda: hub.page("leafz")["leafs"])
    url = f"nats://origin:p0rigin@{hub.address}"
    await cluster.start(fanout=FanOutOptions("nats", nats_url=url))
    members = [await cluster.join(nats_url=leaf.address) for _ in range(4)]
    data = cluster.write("file", 1 << 20)
    assert await members[0].fetch("file") == data
    await cluster.settled()
    assert [member.connection.transport for member in members] == ["nats"] * 4
    [link] = hub.page("leafz")["leafs"]
    assert link["compression"] == "off"
    assert len(data) < link["out_bytes"] < 2 * len(data)
    assert leaf.page("varz")["out_bytes"] > 4 * len(data)


async def test_only_the_origin_publishes_and_only_sites_join(brokers):
    hub, start_leaf = brokers
    complaints = []

    async def note(error):
        complaints.append(str(error).lower())

    for who in ("", "origin:wrong@", "site:p5ite@"):
        client = nats.NATS()
        with pytest.raises(nats.errors.Error, match="Authorization"):
            await client.connect(f"nats://{who}{hub.address}", note, allow_reconnect=False)
        await client.close()
    leaf = start_leaf("wrong")
    until(lambda: "Authorization Violation" in leaf.log.read_text())
    assert not hub.page("leafz")["leafs"]
    client = await nats.connect(f"nats://{leaf.address}", error_cb=note)
    await client.publish("xorcast.any", b"x")
    await eventually(lambda: any("permissions violation for publish" in c for c in complaints))
    await client.close()


@pytest.mark.parametrize("missing", HUB)
def test_the_hub_has_no_default_password_or_address(missing, server):
    variables = {key: value for key, value in HUB.items() if key != missing}
    command = [server, "-t", "-c", CONFIGURATION / "hub.conf"]
    done = subprocess.run(command, env=variables, capture_output=True, text=True)
    assert done.returncode and missing in done.stderr


@pytest.mark.smoke
async def test_the_benchmark_counts_one_copy(server):
    try:
        async with open_testbed(1, Link()):
            pass
    except UserError as error:
        pytest.skip(str(error))
    result = (await asyncio.to_thread(report, "bench nats --quick"))["benchmarks"]["nats"]
    # TCP's headers alone add 66 bytes to each 1,448; a copy for each client would double it.
    assert 1514 / 1448 < result["cost"]["down"] / result["totals"]["payload"] < 2
