"""Cross traffic: TCP downloads that share the testbed's link.

    source ── origin ══ the link ══ [edge] ── sink

They come from a host behind the origin. Linux would keep a sender on the origin itself from
filling the link's queue, as no distant server is kept.
"""

import sys
from dataclasses import dataclass
from pathlib import Path

from xorcast_lab.harness.host import INTERFACE, Counters, Host, raise_device
from xorcast_lab.harness.processes import Child, Children

_GATEWAY, _SOURCE = "10.85.0.1", "10.85.0.2"


@dataclass(frozen=True)
class Rivals:
    _sink: Host
    _sender: Child

    @classmethod
    async def open(
        cls, children: Children, source: Host, origin: Host, site: Host, sink: Host
    ) -> "Rivals":
        await origin.call("sh", "-c", "echo 1 >/proc/sys/net/ipv4/ip_forward")
        await origin.ip(
            f"link add behind type veth peer name {INTERFACE} netns {source.pid}",
            *raise_device("behind"),
            f"address add {_GATEWAY}/24 dev behind",
        )
        await site.ip(
            f"link add rivals type veth peer name {INTERFACE} netns {sink.pid}",
            "link set rivals master edge",
            "link set rivals type bridge_slave mcast_flood off flood off",  # for an exact count
            *raise_device("rivals"),
        )
        for host, address, gateway in (
            (source, f"{_SOURCE}/24", _GATEWAY),
            (sink, f"{sink.address}/24", origin.address),
        ):
            await host.ip(
                f"link set {INTERFACE} gso_max_segs 1",
                *raise_device(INTERFACE),
                f"address add {address} dev {INTERFACE}",
                f"route add default via {gateway}",
            )
        program = [sys.executable, "-IS", str(Path(__file__).with_name("tcp_flows.py"))]
        await (await children.start("the sink", [*sink.prefix, *program, sink.address])).hear()
        sender = await children.start("the source", [*source.prefix, *program, sink.address, "to"])
        return cls(sink, sender)

    async def run(self, flows: int, control: str = "cubic") -> None:
        """From now on there are so many new downloads, with that congestion control."""
        self._sender.tell(flows=flows, control=control)
        await self._sender.hear()

    def counters(self) -> Counters:
        """Their part of what has crossed the link."""
        sent, received, packets_sent, packets_received = self._sink.counters()
        return Counters(received, sent, packets_received, packets_sent)
