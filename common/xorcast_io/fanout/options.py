"""The settings of a fan-out, checked once for every command."""

import contextlib
import ipaddress
import re
from dataclasses import dataclass, field
from urllib.parse import quote, unquote

from yarl import URL

from xorcast.errors import UserError
from xorcast_io.listen import Address

TRANSPORTS = ("auto", "udp", "ws", "nats")
DEFAULT_GROUP = "239.255.84.70:8471"
LOOPBACK_BROADCAST = "127.255.255.255"


@dataclass(frozen=True)
class FanOutOptions:
    transport: str = "auto"
    link_rate: float | None = None  # bits a second, with every header; None to find it
    group: str = ""  # HOST:PORT; empty for the default that suits the origin's address
    interface: str = ""  # an IPv4 address of the origin; empty for the one that clients reach
    ttl: int = 1
    datagram_size: int | None = None  # None for what suits the transport
    nats_url: str = field(default="", repr=False)  # it may hold a password

    def __post_init__(self) -> None:
        if self.transport not in TRANSPORTS:
            raise UserError(f"--transport must be one of {', '.join(TRANSPORTS)}")
        if not 1 <= self.ttl <= 255:
            raise UserError(f"--ttl must be from 1 to 255, not {self.ttl}")
        if self.datagram_size is not None and not 256 <= self.datagram_size <= 65_000:
            raise UserError(f"--datagram-size must be from 256 to 65,000, not {self.datagram_size}")
        if (self.transport == "nats") != bool(self.nats_url):
            raise UserError("--transport nats and --nats-url go together")
        if self.nats_url:
            nats_url(self.nats_url)
        if self.interface:
            ipv4("--interface", self.interface)
        if self.group:
            try:
                host = Address.parse(self.group).host
            except UserError as error:
                raise UserError(f"--group: {error}") from None
            if not ipv4("--group", host).is_multicast and host != LOOPBACK_BROADCAST:
                raise UserError(f"--group needs a multicast address, like {DEFAULT_GROUP}")


@dataclass(frozen=True)
class Reception:
    """Where a client listens, if not where the origin's offer suggests."""

    interface: str = ""
    nats_url: str = field(default="", repr=False)

    def __post_init__(self) -> None:
        if self.interface:
            ipv4("--interface", self.interface)
        if self.nats_url:
            nats_url(self.nats_url)


def nats_url(text: str) -> str:
    """With its scheme and port filled in. The complaint does not repeat a password.

    All before the last @ is the login, where any character may stand for itself or as %XX.
    """
    scheme, rest = re.findall(r"(?s)^(?:(\w+)://)?(.*)", text)[0]
    login, _, server = rest.rpartition("@")
    with contextlib.suppress(ValueError):
        url = URL(f"{scheme or 'nats'}://{server}")
        if url.scheme in ("nats", "tls") and url.host and url.path in ("", "/"):
            login = ":".join(quote(unquote(part), safe="") for part in login.split(":", 1))
            address = Address(url.raw_host or "", url.port or 4222)
            return f"{url.scheme}://{login}{'@' if login else ''}{address}"
    raise UserError("cannot read --nats-url: write it like nats://[user:password@]host:4222")


def ipv4(flag: str, text: str) -> ipaddress.IPv4Address:
    try:
        return ipaddress.IPv4Address(text)
    except ValueError:
        raise UserError(f"{flag} needs an IPv4 address, not {text!r}") from None
