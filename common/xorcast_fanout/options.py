"""The settings of a fan-out, checked once for every command."""

import ipaddress
from dataclasses import dataclass

from xorcast.errors import UserError
from xorcast_fanout.listen import Address

TRANSPORTS = ("auto", "udp", "ws")
DEFAULT_GROUP = "239.255.84.70:8471"
LOOPBACK_BROADCAST = "127.255.255.255"


@dataclass(frozen=True)
class FanOutOptions:
    transport: str = "auto"
    link_rate: float | None = None  # bits a second, with every header; None to find it
    group: str = ""  # HOST:PORT; empty for the default that suits the origin's address
    interface: str = ""  # an IPv4 address of the origin; empty for the one that clients reach
    ttl: int = 1
    datagram_size: int = 1472  # the UDP payload that fills a 1,500-byte MTU

    def __post_init__(self) -> None:
        if self.transport not in TRANSPORTS:
            raise UserError(f"--transport must be one of {', '.join(TRANSPORTS)}")
        if not 1 <= self.ttl <= 255:
            raise UserError(f"--ttl must be from 1 to 255, not {self.ttl}")
        if not 256 <= self.datagram_size <= 65_000:
            raise UserError(f"--datagram-size must be from 256 to 65,000, not {self.datagram_size}")
        if self.interface:
            ipv4("--interface", self.interface)
        if self.group:
            host = Address.parse(self.group).host
            if not ipv4("--group", host).is_multicast and host != LOOPBACK_BROADCAST:
                raise UserError(f"--group needs a multicast address, like {DEFAULT_GROUP}")


def ipv4(flag: str, text: str) -> ipaddress.IPv4Address:
    try:
        return ipaddress.IPv4Address(text)
    except ValueError:
        raise UserError(f"{flag} needs an IPv4 address, not {text!r}") from None
