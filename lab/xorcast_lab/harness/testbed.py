"""An origin and its clients in network namespaces, behind one link that the kernel counts.

    origin: eth0 ══ the link ══ uplink [edge] split ── merge [lan] port0.. ── eth0: client 0..
                                └──────────────── site ─────────────────┘

The namespaces have no names. Each is held by a child that exits when its input closes, so the
host's own namespace is never touched, and nothing outlives even a killed launcher.
"""

import asyncio
import contextlib
import ipaddress
import json
import subprocess
import sys
from collections.abc import AsyncIterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from xorcast.errors import UserError, XorcastError
from xorcast.limits import MAX_SEATS
from xorcast_lab.harness.processes import Child, Children, find_program

INTERFACE = "eth0"  # of the origin and of each client
_NETWORK = ipaddress.IPv4Network("10.84.0.0/16")
_FIRST_CLIENT = 257
_FRAME = 1514  # bytes: a full packet and its Ethernet header
_QUEUE_TIME = 0.1
_BURST_TIME = 0.01  # covers a late timer on a busy machine
_MAX_BURST = 128 << 10
_LOSS_STEPS = 10**9
_MAX_DELAY = 10
_TAP_QUEUE = 32_000  # frames that wait while the delay line is idle; some kernels allow no more


@dataclass(frozen=True)
class Link:
    rate: float | None = None  # bits a second towards the clients; None for no limit
    loss: float = 0.0  # the chance that a client misses a UDP datagram
    delay: float = 0.0  # seconds added to a round trip, half in each direction

    def __post_init__(self) -> None:
        if not 0 <= self.loss <= 1:
            raise UserError(f"--loss must be from 0 to 100%, not {self.loss:.0%}")
        if not 0 <= self.delay <= _MAX_DELAY:
            raise UserError(f"a link's delay must be from 0 to {_MAX_DELAY} s, not {self.delay:g}")


class Counters(NamedTuple):
    """What has crossed the link, as packets of at most 1,500 bytes with Ethernet headers."""

    down: int
    up: int
    packets_down: int
    packets_up: int


class Host:
    """One namespace."""

    def __init__(self, holder: Child, address: str, rootless: bool) -> None:
        self.name = holder.name
        self.address = address
        self._holder = holder
        self._user = ["--user", "--preserve-credentials"] if rootless else []

    @property
    def pid(self) -> int:
        # A dead holder's number could come to name a process on the real network.
        if self._holder.process.returncode is not None:
            raise XorcastError(f"{self.name} is gone")
        return self._holder.process.pid

    @property
    def prefix(self) -> list[str]:
        """Put before a command to run it here. The command keeps the process id."""
        return [find_program("nsenter", "util-linux"), f"--target={self.pid}", "--net", *self._user]

    async def call(self, *command: str, script: str = "") -> str:
        """Run a short command here, and return its output."""
        line, given = [*self.prefix, *command], script.encode()
        done = await asyncio.to_thread(subprocess.run, line, input=given, capture_output=True)
        if done.returncode:
            cause = _first_line(done.stderr) or f"exit code {done.returncode}"
            raise UserError(f"{Path(command[0]).name} failed in {self.name}: {cause}")
        return done.stdout.decode()

    async def ip(self, *lines: str) -> None:
        await self.call(find_program("ip", "iproute2"), "-batch", "-", script="\n".join(lines))

    async def offload(self, device: str, features: str) -> None:
        await self.call(find_program("ethtool", "ethtool"), "-K", device, *features.split())

    async def nft(self, *arguments: str, script: str = "") -> str:
        return await self.call(find_program("nft", "nftables"), *arguments, script=script)


@dataclass(frozen=True)
class Testbed:
    __test__ = False  # for pytest, which goes by the name

    link: Link
    origin: Host
    site: Host  # on the clients' side of the link, and spared the loss
    clients: Sequence[Host]

    def counters(self) -> Counters:
        """Since the testbed was made. Packets that the link's full queue dropped are not in it."""
        table = Path(f"/proc/{self.origin.pid}/net/dev").read_text()
        fields = table.partition(f"{INTERFACE}:")[2].split()
        return Counters(int(fields[8]), int(fields[0]), int(fields[9]), int(fields[1]))

    async def shape(self, rate: float) -> None:
        """Limit the link from now on. `link` still tells how the testbed was opened."""
        burst = int(min(max(rate / 8 * _BURST_TIME, 2 * _FRAME), _MAX_BURST))
        limit = int(min(max(rate / 8 * _QUEUE_TIME, 4 * _FRAME), 1 << 30))
        shaper = f"qdisc replace dev {INTERFACE} root tbf rate {rate:.0f}bit burst {burst}"
        await self.origin.call(find_program("tc", "iproute2"), *f"{shaper} limit {limit}".split())

    async def cut_multicast(self, client: int) -> None:
        await self._filter(client, "cut", "ip daddr 224.0.0.0/4 counter drop")

    async def restore_multicast(self, client: int) -> None:
        await self._filter(client, "cut", "")

    async def dropped(self, client: int) -> int:
        """Packets that the loss, and a cut that is still in force, have kept from a client."""
        listing = json.loads(await self.clients[client].nft("--json", "list", "ruleset"))
        steps = (
            step for item in listing["nftables"] for step in item.get("rule", {}).get("expr", ())
        )
        return sum(step["counter"]["packets"] for step in steps if "counter" in step)

    async def _filter(self, client: int, chain: str, rule: str) -> None:
        """Make a rule the only one in its chain."""
        lines = [
            "add table ip testbed",
            f"add chain ip testbed {chain} {{ type filter hook prerouting priority -500; }}",
            f"flush chain ip testbed {chain}",
            f"add rule ip testbed {chain} {rule}" if rule else "",
        ]
        await self.clients[client].nft("--file", "-", script="\n".join(lines) + "\n")

    async def _add_delay(self, children: Children) -> None:
        """Between `uplink` and `edge`: past the origin's interface, whose count stays exact."""
        taps, program = ("outer", "inner"), str(Path(__file__).with_name("delay_line.py"))
        command = [*self.site.prefix, sys.executable, "-IS", program, str(self.link.delay / 2)]
        await (await children.start("the delay line", [*command, *taps])).hear()
        await self.site.ip(
            "link add far type bridge mcast_snooping 0",
            "link set far arp off",
            *(f"link set {name} master far" for name in ("uplink", "outer")),
            "link set inner master edge",
            *(f"link set {name} txqueuelen {_TAP_QUEUE}" for name in taps),
            *(line for name in ("far", *taps) for line in _raise(name)),
        )

    async def _wire(self, children: Children) -> None:
        site, ports = self.site, {f"port{i}": host for i, host in enumerate(self.clients)}
        peers = {"uplink": self.origin, **ports}
        await site.ip(
            *(f"link add {name} type bridge mcast_snooping 0" for name in ("edge", "lan")),
            "link set edge arp off",  # or it would answer for the site's address too
            "link add split type veth peer name merge",
            *(
                f"link add {name} type veth peer name {INTERFACE} netns {host.pid}"
                for name, host in peers.items()
            ),
            *(f"link set {name} master edge" for name in ("uplink", "split")),
            *(f"link set {name} master lan" for name in ("merge", *ports)),
            *(line for name in ("edge", "split", "merge", *peers) for line in _raise(name)),
            *_attach("lan", site),
        )
        # Where bridges call iptables, they do so for every copy of every packet.
        await site.call("sh", "-c", "echo 0 >/proc/sys/net/bridge/bridge-nf-call-iptables || true")
        # A batch that crossed whole would be counted with one header, and lost as one.
        unbatched = "tso off tx-udp-segmentation off"
        await self.origin.offload(INTERFACE, unbatched)
        await site.offload("uplink", unbatched)
        if not self.link.loss:
            # Flooding batches is far cheaper. They are joined one hop past the link, because a
            # veth that does GRO leaves Ethernet headers out of its own count.
            await site.offload("split", unbatched)
            await site.offload("merge", "gro on rx-udp-gro-forwarding on")
        if self.link.rate:
            await self.shape(self.link.rate)
        if self.link.delay:
            await self._add_delay(children)
        for host in peers.values():
            await host.ip(*_attach(INTERFACE, host))
        if steps := round(self.link.loss * _LOSS_STEPS):
            chance = f"numgen random mod {_LOSS_STEPS} <= {steps - 1}"
            for client in range(len(self.clients)):
                await self._filter(client, "loss", f"meta l4proto udp {chance} counter drop")


@contextlib.asynccontextmanager
async def open_testbed(clients: int, link: Link) -> AsyncIterator[Testbed]:
    if sys.platform != "linux":
        raise UserError("the testbed needs Linux, for its network namespaces")
    if not 1 <= clients <= MAX_SEATS:
        raise UserError(f"the testbed holds from 1 to {MAX_SEATS} clients, not {clients}")
    unshare = [find_program("unshare", "util-linux"), "--net"]
    async with Children() as holders:

        async def hold(name: str, number: int, command: Sequence[str], rootless: bool) -> Host:
            holder = await _hold(holders, f"{name}'s namespace", command)
            return Host(holder, str(_NETWORK[number]), rootless)

        try:
            site, rootless = await hold("the site", 2, unshare, False), False
        except UserError:
            site, rootless = await hold("the site", 2, [*unshare, "--map-root-user"], True), True
        # Made from inside the site, so that one user namespace owns both ends of every veth.
        inside = [*site.prefix, *unshare]
        testbed = Testbed(
            link,
            await hold("the origin", 1, inside, rootless),
            site,
            [
                await hold(f"client {i}", _FIRST_CLIENT + i, inside, rootless)
                for i in range(clients)
            ],
        )
        await testbed._wire(holders)
        yield testbed


async def _hold(holders: Children, name: str, unshare: Sequence[str]) -> Child:
    holder = await holders.start(name, [*unshare, "cat"], stderr=subprocess.STDOUT)
    assert holder.process.stdout
    # Until `cat` echoes, the process may still be in the namespace that it came from.
    holder.tell()
    if (line := await holder.process.stdout.readline()) != b"{}\n":
        raise UserError(
            f"the testbed cannot make {name} ({_first_line(line)}): it needs root with "
            "CAP_SYS_ADMIN and CAP_NET_ADMIN, or unprivileged user namespaces"
        )
    return holder


def _raise(device: str) -> list[str]:
    """With no IPv6 address, a device sends no IPv6."""
    return [f"link set {device} addrgenmode none", f"link set {device} mtu 1500 up"]


def _attach(device: str, host: Host) -> list[str]:
    return [
        "link set lo up",
        *_raise(device),
        f"address add {host.address}/{_NETWORK.prefixlen} broadcast + dev {device}",
        f"route add 224.0.0.0/4 dev {device}",
    ]


def _first_line(text: bytes) -> str:
    return text.decode(errors="replace").strip().partition("\n")[0]
