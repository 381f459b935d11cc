"""The testbed, checked against traffic whose size is known by hand."""

import asyncio
import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

from cluster import eventually
from commands import XORCAST, report, until, xorcast
from namespaces import needs_testbed
from xorcast.errors import UserError
from xorcast_cli.main import main
from xorcast_lab.harness.processes import Children, find_program
from xorcast_lab.harness.testbed import Link, open_testbed

SMALL = "--testbed netns --clients 3 --files 8 --memory 2 --slots 12 --warmup 4 --alpha 1.25"

# Batches of 40 numbered datagrams of 1,472 bytes, each batch in one call.
SEND = """
import socket, sys, time
out = socket.socket(type=socket.SOCK_DGRAM)
out.setsockopt(socket.SOL_UDP, 103, 1472)  # UDP_SEGMENT
for batch in range(int(sys.argv[1])):
    data = b"".join((40 * batch + i).to_bytes(1472) for i in range(40))
    out.sendto(data, ("239.255.84.70", 8471))
    time.sleep(float(sys.argv[2]))
"""
# Answers each line of input with the numbers heard since the last, and the reads that took.
RECEIVE = """
import json, select, socket, sys
sock = socket.socket(type=socket.SOCK_DGRAM)
sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4 << 20)
sock.setsockopt(socket.SOL_UDP, 104, 1)  # UDP_GRO
sock.bind(("", 8471))
group = socket.inet_aton("239.255.84.70") + bytes(4)
sock.setsockopt(socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP, group)
while True:
    heard, reads = [], 0
    while sock in select.select([sock, sys.stdin], [], [])[0]:
        data, reads = sock.recv(65536), reads + 1
        heard += [int.from_bytes(data[i : i + 1472]) for i in range(0, len(data), 1472)]
    if not sys.stdin.readline():
        break
    print(json.dumps({"heard": heard, "reads": reads}), flush=True)
"""


async def ask(receivers):
    for receiver in receivers:
        receiver.tell()
    return [await receiver.hear() for receiver in receivers]


async def listen(testbed, children):
    command = [sys.executable, "-c", RECEIVE]
    receivers = [await children.start("it", [*host.prefix, *command]) for host in testbed.clients]
    await ask(receivers)
    return receivers


async def send(testbed, batches, pause=0.005):
    await testbed.origin.call(sys.executable, "-c", SEND, str(batches), str(pause))


@needs_testbed
async def test_batches_are_counted_as_packets_and_flooded_as_batches():
    async with open_testbed(2, Link()) as testbed, Children() as children:
        receivers = await listen(testbed, children)
        await send(testbed, 10)
        for answer in await ask(receivers):
            assert sorted(answer["heard"]) == list(range(400))
            assert answer["reads"] < 100
        counters = testbed.counters()
    # 1,472 + 8 of UDP + 20 of IP + 14 of Ethernet, once for both clients, and not a byte of noise.
    assert (counters.packets_down, counters.down) == (400, 400 * 1514)


@needs_testbed
@pytest.mark.skipif(not os.access("/dev/net/tun", os.W_OK), reason="no tap devices here")
async def test_a_delay_holds_frames_both_ways_and_leaves_the_count_exact():
    knock = """
import socket, sys, time
began = time.monotonic()
socket.socket().connect_ex((sys.argv[1], 80))
print(time.monotonic() - began)
"""
    async with open_testbed(2, Link(delay=0.2)) as testbed, Children() as children:
        receivers, heard = await listen(testbed, children), [[], []]
        await send(testbed, 10)
        async with asyncio.timeout(30):
            while min(map(len, heard)) < 400:
                for numbers, answer in zip(heard, await ask(receivers), strict=True):
                    numbers += answer["heard"]
        assert [sorted(numbers) for numbers in heard] == [list(range(400))] * 2
        assert testbed.counters().down == 400 * 1514
        seconds = await testbed.clients[0].call(sys.executable, "-c", knock, testbed.origin.address)
    # Two round trips, for ARP and for the refusal. A busy machine can only add to that.
    assert float(seconds) >= 0.4


def test_a_delay_cannot_be_negative():
    with pytest.raises(UserError, match="delay must be from 0 to 10 s"):
        Link(delay=-1)


@needs_testbed
@pytest.mark.parametrize("way", ["down", "up"])
async def test_tcp_is_counted_with_a_header_for_each_segment_and_never_lost(way):
    serve = """
import json, socket
with socket.create_server(("", 80)) as server:
    print("{}", flush=True)
    print(json.dumps({"size": len(server.accept()[0].makefile("rb").read())}))
"""
    async with open_testbed(1, Link(loss=1)) as testbed, Children() as children:
        source, sink = [testbed.origin, testbed.clients[0]][:: 1 if way == "down" else -1]
        server = await children.start("it", [*sink.prefix, sys.executable, "-c", serve])
        await server.hear()
        connection = f"socket.create_connection(('{sink.address}', 80))"
        program = f"import socket; {connection}.sendall(bytes(1000 * 1448))"
        await source.call(sys.executable, "-c", program)
        assert await server.hear() == {"size": 1000 * 1448}
        counters = testbed.counters()._asdict()
    assert 1000 * 1514 < counters[way] <= counters[f"packets_{way}"] * 1514


@needs_testbed
async def test_loss_takes_single_datagrams_and_differs_between_clients():
    async with open_testbed(2, Link(loss=0.25)) as testbed, Children() as children:
        receivers = await listen(testbed, children)
        await send(testbed, 50)
        first, second = (set(range(2000)) - set(a["heard"]) for a in await ask(receivers))
        assert await testbed.dropped(0) <= len(first)
    # The kernel's dice take no seed, so each bound is six standard deviations from the mean.
    assert 384 < len(first) < 616
    assert 60 < len(first & second) < 190
    assert 50 < len(first & {number + 1 for number in first}) < 200


@needs_testbed
@pytest.mark.smoke
async def test_bursts_of_loss_have_the_given_share_and_length():
    async with open_testbed(1, Link(loss=0.25, loss_burst=5)) as testbed, Children() as children:
        receivers, lost = await listen(testbed, children), set(range(4000))
        await send(testbed, 100, pause=0.002)
        lost -= set((await ask(receivers))[0]["heard"])
    # About 200 bursts, so six standard deviations are 430 datagrams, and 1.9 of their length.
    assert 570 < len(lost) < 1430
    assert 3.1 < len(lost) / sum(number - 1 not in lost for number in lost) < 6.9


@needs_testbed
@pytest.mark.skipif(not os.access("/dev/net/tun", os.W_OK), reason="no tap devices here")
@pytest.mark.smoke
async def test_jitter_varies_the_round_trip():
    knock = """
import socket, sys, time
for _ in range(16):
    time.sleep(0.035)  # into a new stretch, or one low draw would serve many knocks
    began = time.monotonic()
    socket.socket().connect_ex((sys.argv[1], 80))
    print(time.monotonic() - began)
"""
    async with open_testbed(1, Link(jitter=0.03)) as testbed:
        told = await testbed.clients[0].call(sys.executable, "-c", knock, testbed.origin.address)
    times = [float(line) for line in told.split()[1:]]  # 30 ms on average
    assert sum(times) > 15 * 0.012 and max(times) - min(times) > 0.005


@needs_testbed
@pytest.mark.smoke
async def test_a_datagram_above_the_mtu_vanishes():
    async with open_testbed(1, Link(mtu=1490)) as testbed, Children() as children:
        receivers = await listen(testbed, children)
        await send(testbed, 1)
        assert (await ask(receivers))[0]["heard"] == []
        assert testbed.counters().packets_down == 40


@needs_testbed
@pytest.mark.smoke
async def test_cross_traffic_crosses_the_link_and_stays_out_of_its_count():
    async with open_testbed(1, Link(20e6, cross_traffic=2)) as testbed:
        await eventually(lambda: testbed.rivals.counters().down > 500_000)
        await testbed.rivals.run(0)
        await send(testbed, 1)
        await eventually(lambda: abs(testbed.counters().down - 40 * 1514) < 200)  # but for ARP
        assert testbed.origin.counters().down > 500_000


@needs_testbed
async def test_multicast_is_cut_and_restored_for_one_client():
    async with open_testbed(2, Link()) as testbed, Children() as children:
        receivers = await listen(testbed, children)
        for change, heard in ((testbed.cut_multicast, 0), (testbed.restore_multicast, 40)):
            await change(1)
            await send(testbed, 1)
            assert [len(answer["heard"]) for answer in await ask(receivers)] == [40, heard]
            assert bool(await testbed.dropped(1)) == (not heard)


@needs_testbed
async def test_a_shaped_link_drops_what_its_queue_cannot_hold():
    async with open_testbed(1, Link(rate=1e6)) as testbed:
        await send(testbed, 1, pause=0)
        await asyncio.sleep(0.3)
        # 100 ms of queue are 12,500 bytes, or 8 packets. The bucket holds 2 more.
        assert 8 <= testbed.counters().packets_down <= 11


@needs_testbed
async def test_the_site_is_on_the_clients_side_of_the_link():
    async with open_testbed(1, Link()) as testbed:
        program = f"""
import socket
assert socket.socket().connect_ex(("{testbed.site.address}", 80)) == 111  # refused, so reached
"""
        await testbed.clients[0].call(sys.executable, "-c", program)
        assert testbed.counters().down == 0
        await testbed.origin.call(sys.executable, "-c", program)
        assert testbed.counters().down > 0


@needs_testbed
@pytest.mark.parametrize(
    ("network", "least", "most"),
    [("--transport ws", 3, 3.5), ("--transport udp --link-rate 100mbit --loss 1%", 1.04, 1.3)],
)
def test_a_run_counts_what_the_kernel_counts(network, least, most):
    ran = report(f"run {SMALL} {network}")
    sizes = ran["bytes"]
    assert (ran["verified"], ran["failed"]) == (36, 0)
    assert sizes["wire"] == pytest.approx(sizes["kernel"], rel=0.02)
    assert least < sizes["kernel"] / sizes["payload"] < most
    assert 0 < sizes["kernel_upstream"] < sizes["kernel"]
    assert ran["rate"]["kernel"] == sizes["kernel"] / (12 * 256 * 1024)


def without_privileges():
    """In a user namespace of its own, where it is not root, as an ordinary user is not."""
    prefix = ["unshare", "--net", "--map-user=1000", "--map-group=1000"]
    if subprocess.run([*prefix, "true"], capture_output=True).returncode:
        pytest.skip("no user namespaces here")
    return prefix


@needs_testbed
def test_it_needs_no_root():
    line = f"run {SMALL} --transport ws --link-rate 1gbit --loss 1% --json"
    done = subprocess.run([*without_privileges(), *XORCAST, *line.split()], capture_output=True)
    assert done.returncode == 0, done.stderr
    assert json.loads(done.stdout)["verified"] == 36


@needs_testbed
def test_a_host_that_allows_no_namespaces_gets_one_line(tmp_path):
    (tmp_path / "unshare").write_text("#!/bin/sh\necho 'Operation not permitted' >&2; exit 1\n")
    (tmp_path / "unshare").chmod(0o755)
    done = xorcast(f"run {SMALL}", env=os.environ | {"PATH": f"{tmp_path}:{os.environ['PATH']}"})
    assert (done.returncode, done.stderr.count("\n")) == (2, 1)
    assert "Operation not permitted" in done.stderr and "user namespaces" in done.stderr


def test_a_missing_tool_is_named_with_its_package():
    with pytest.raises(UserError, match=r"no-such-tool is missing.*apt install its-package"):
        find_program("no-such-tool", "its-package")


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("--loss 1%", "--loss needs --testbed"),
        ("--cross-traffic 1", "--cross-traffic needs --testbed"),
        ("--testbed netns --cross-traffic 1", "needs --link-rate"),
        ("--testbed netns --loss-burst 5", "needs a --loss"),
        ("--testbed netns --loss 1% --loss-burst nan", "must be from 1"),
        ("--testbed netns --jitter 11s", "--jitter must be from 0 to 10 s"),
        ("--testbed netns --mtu 9000", "--mtu must be from 576"),
        ("--testbed netns --loss 5", "is more than 1"),
        ("--testbed netns --link-rate 100", "--link-rate: cannot read"),
        ("--testbed netns --listen 127.0.0.1:0", "leave out --listen"),
    ],
)
def test_impossible_settings_get_one_line(line, cause, capsys):
    assert main(["run", *line.split()]) == 2
    errors = capsys.readouterr().err
    assert errors.count("\n") == 1 and cause in errors


def occupied(namespaces):
    def of(process):
        try:
            return os.readlink(process / "ns/net")
        except OSError:
            return None

    return namespaces & {of(process) for process in Path("/proc").glob("[0-9]*")}


@needs_testbed
def test_a_killed_launcher_leaves_nothing():
    program = """
import asyncio, os
from xorcast_io import runtime
from xorcast_lab.harness.processes import Children
from xorcast_lab.harness.testbed import Link, open_testbed

async def main():
    async with open_testbed(2, Link(1e6, 0.1)) as bed, Children() as children:
        daemon = [*bed.site.prefix, "sh", "-c", "sleep 60 & echo {}; sleep 60"]
        await (await children.start_program("it", daemon, stdout=asyncio.subprocess.PIPE)).hear()
        hosts = (bed.origin, bed.site, *bed.clients)
        print(*(os.readlink(f"/proc/{host.pid}/ns/net") for host in hosts), flush=True)
        await asyncio.sleep(60)

runtime.run(main())
"""
    with subprocess.Popen([sys.executable, "-c", program], stdout=subprocess.PIPE) as launcher:
        try:
            namespaces = set(launcher.stdout.readline().decode().split())
            assert len(occupied(namespaces)) == 4
            assert os.readlink("/proc/self/ns/net") not in namespaces
        finally:
            launcher.kill()
    until(lambda: not occupied(namespaces))
