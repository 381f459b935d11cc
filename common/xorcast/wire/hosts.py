"""The hosts of --allow-host, and the targets of their files. Origin and gateway agree on them.

A pattern is `HOST[:PORT]`, where HOST is a name, an address, or `*.` before a name. Without a port
it allows 80 and 443. Port 443 speaks TLS, and every other plain HTTP, so `AT + HOST[:PORT]/path`
says all of a URL.

Each host has one spelling, and whatever resolvers might read otherwise has none: a user part, an
escape, a zone, or a number such as `127.1` or `0x7f000001`. So no wildcard matches an address.
"""

import ipaddress
import re
from collections.abc import Collection, Iterable
from typing import NamedTuple

from xorcast.errors import UserError

AT = "/.xorcast-at/"  # followed by HOST[:PORT]/path, for an allowed host that no mount covers
MAX_HOSTS = 256  # patterns

_PLAIN, _TLS = 80, 443
_AUTHORITY = re.compile(r"(\[[0-9a-f:.]+\]|[0-9a-z_.-]{1,253})(?::([0-9]{1,5}))?")
_NAME = re.compile(r"(?:[0-9a-z_-]{1,63}\.)*(?!(?:[0-9]+|0x[0-9a-f]*)$)[0-9a-z_-]{1,63}")
_URL = re.compile(r"(?i:http(s?))://([^/?#]*)([^#]*)(?:#.*)?", re.ASCII | re.DOTALL)


class Server(NamedTuple):
    host: str  # an IPv6 address has its brackets
    port: int

    def __str__(self) -> str:
        return self.host if self.port == _PLAIN else f"{self.host}:{self.port}"

    @property
    def url(self) -> str:
        """Without a path."""
        return f"https://{self.host}" if self.port == _TLS else f"http://{self}"

    def is_named(self, patterns: Collection[str]) -> bool:
        """Whether it is allowed without a wildcard."""
        return self._is_listed(self.host, patterns)

    def is_allowed(self, patterns: Collection[str]) -> bool:
        labels = self.host.split(".") if _NAME.fullmatch(self.host) else []
        wildcards = (".".join(["*", *labels[start:]]) for start in range(1, len(labels)))
        return any(self._is_listed(host, patterns) for host in (self.host, *wildcards))

    def _is_listed(self, host: str, patterns: Collection[str]) -> bool:
        usual = self.port in (_PLAIN, _TLS)
        return f"{host}:{self.port}" in patterns or (usual and host in patterns)


def parse_patterns(texts: Iterable[str]) -> tuple[str, ...]:
    patterns = tuple(dict.fromkeys(map(_pattern, texts)))
    if len(patterns) > MAX_HOSTS:
        raise UserError(f"--allow-host takes at most {MAX_HOSTS} hosts")
    return patterns


def server_of(url: str) -> Server | None:
    """None also for TLS on another port than its own."""
    if not ((parts := _URL.fullmatch(url)) and (found := _authority(parts[2]))):
        return None
    server = Server(found[0], found[1] or (_TLS if parts[1] else _PLAIN))
    return None if parts[1] and server.port != _TLS else server


def target_for(patterns: Collection[str], url: str) -> str | None:
    """With the query, and without a fragment. None unless the host is allowed."""
    server, parts = server_of(url), _URL.fullmatch(url)
    if not (parts and server and server.is_allowed(patterns)):
        return None
    return f"{AT}{server}/{parts[3].removeprefix('/')}"


def url_for(patterns: Collection[str], target: str) -> str | None:
    """The reverse of `target_for`. None for any target that it would not give."""
    authority, slash, rest = target.removeprefix(AT).partition("/")
    if not (target.startswith(AT) and slash and (server := server_of(f"http://{authority}"))):
        return None
    return (
        f"{server.url}/{rest}" if str(server) == authority and server.is_allowed(patterns) else None
    )


def _pattern(text: str) -> str:
    wildcard = "*." if text.startswith("*.") else ""
    found = _authority(text.removeprefix(wildcard))
    if not found or (wildcard and not _NAME.fullmatch(found[0])):
        shown = "a URL or a user" if "@" in text else repr(text[:200])
        raise UserError(
            f"--allow-host takes HOST[:PORT] in ASCII, like *.example.org or files.example:8080, "
            f"not {shown}"
        )
    return wildcard + found[0] + (f":{found[1]}" if found[1] else "")


def _authority(text: str) -> tuple[str, int] | None:
    """The host in its one spelling, and the port or 0."""
    if not (text.isascii() and (found := _AUTHORITY.fullmatch(text.lower()))):
        return None
    host, port = found[1].removesuffix("."), int(found[2] or 0)
    try:
        if host.startswith("["):
            host = f"[{ipaddress.IPv6Address(host[1:-1])}]"
        elif not _NAME.fullmatch(host):
            ipaddress.IPv4Address(host)
    except ValueError:
        return None
    return None if found[2] and not 0 < port < 1 << 16 else (host, port)
