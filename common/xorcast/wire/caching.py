"""The headers about caching that origin and gateway both read (RFC 9111)."""

import hmac
import os
import re
from typing import NamedTuple

from xorcast.wire.http import Headers, header, octets, only

FOREVER = 1 << 31  # seconds
_OF_THIS_RUN = os.urandom(32)
_DIRECTIVE = re.compile(r'([^\s,;="]+)(?:\s*=\s*(?:"([^"]*)"?|([^\s,;]*)))?')


class Life(NamedTuple):
    """For how many seconds from now a gateway may serve a file by itself."""

    fresh: int = 0  # even while the origin is there
    guessed: bool = False  # the server has not said so, and a Doubt ends it
    pinned: int = 0  # in an outage, if it is pinned


NO_LIFE = Life()


def wishes(asked: Headers) -> dict[str, str]:
    """A request's directives. The first of a name counts."""
    found: dict[str, str] = {}
    for name, quoted, bare in _DIRECTIVE.findall(header(asked, "cache-control")):
        found.setdefault(name.lower(), quoted or bare)
    if not found and "no-cache" in header(asked, "pragma").lower():
        return {"no-cache": ""}
    return found


def asks_privately(asked: Headers) -> bool:
    """With Authorization, it is for the response to say (RFC 9111, 3.5)."""
    return bool(only(asked, ("cookie",))) or "no-store" in wishes(asked)


def blinded(name: str, value: str) -> str:
    """A header's value, for a hash that is stored. Passwords could be tried against a plain one.

    The key is never stored, so a login is not recognised after a restart.
    """
    if name.lower() != "authorization":
        return value
    return hmac.digest(_OF_THIS_RUN, octets(value), "sha256").hex()


def vary(headers: Headers) -> list[str]:
    """Without Accept-Encoding, which is the same in all our requests."""
    names = set(header(headers, "vary").lower().replace(",", " ").split())
    return sorted(names - {"accept-encoding"})


def seconds(text: str) -> int:
    """0 if it is malformed."""
    text = text.strip()
    if not (text.isascii() and text.isdigit()):
        return 0
    return min(FOREVER, int(text.lstrip("0")[:12] or "0"))
