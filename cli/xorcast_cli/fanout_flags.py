"""The flags that choose and tune the fan-out."""

import argparse

from xorcast.units import parse_rate, parse_size
from xorcast_cli.arguments import fill, typed
from xorcast_io.fanout.options import DEFAULT_GROUP, TRANSPORTS, FanOutOptions


def add_fanout(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("fan-out").add_argument
    add(
        "--transport",
        choices=TRANSPORTS,
        help="how the origin reaches all clients at once; auto, the default, uses udp multicast "
        "where it arrives and a WebSocket (ws) elsewhere",
    )
    add(
        "--link-rate",
        type=typed(parse_rate),
        metavar="RATE",
        help="the shared link's rate, like 100mbit (default: found from feedback)",
    )
    add(
        "--group",
        metavar="HOST:PORT",
        help=f"multicast group (default {DEFAULT_GROUP}; on localhost, loopback broadcast)",
    )
    add(
        "--interface",
        metavar="IP",
        help="send multicast from this address (default: where clients connect)",
    )
    add("--ttl", type=int, metavar="HOPS", help="multicast time to live (default 1: no routers)")
    add(
        "--datagram-size",
        type=typed(parse_size),
        metavar="SIZE",
        help="the largest datagram; for udp, the path's MTU less 28 (default 1472; 16KiB for nats)",
    )
    add("--nats-url", metavar="URL", help="for nats: the server on the origin's side of the link")


def fanout_from(options: argparse.Namespace) -> FanOutOptions:
    return fill(FanOutOptions, options)
