"""Where a request line points: below the library's root, at one of our own pages, or elsewhere.

A reader that takes the gateway for its proxy writes a whole URL. Only those that name the gateway
itself, or lie below the origin's upstream URL, are ours to answer.
"""

import ipaddress
import socket
from typing import NamedTuple
from urllib.parse import SplitResult, unquote, unquote_to_bytes, urlsplit

from aiohttp import web

from xorcast.errors import NotFoundError, XorcastError
from xorcast_client.guesses.uris import RESERVED, without_dots

_PORTS = {"http": 80, "https": 443}


class ElsewhereError(XorcastError):
    """The request is for a server that the gateway does not stand for."""


class Place(NamedTuple):
    path: str  # from the root, still encoded, and without dot segments
    root: str  # the path at which the reader sees the root, without its last slash
    depth: int  # folders between the root and the base of the reader's relative references


def is_proxied(request: web.Request) -> bool:
    """Whether the request is a whole URL, and not one of the gateway's."""
    if request.raw_path.startswith("/"):
        return False
    url, local = _split(request.raw_path), request.get_extra_info("sockname")
    if not (url and local and url.scheme == "http" and _port(url) == local[1]):
        return True
    own = ("localhost", socket.gethostname().lower(), _plain(local[0]))
    return _plain(url.hostname or "") not in own


def own_page(request: web.Request) -> str | None:
    """What follows `/-/`, if the request is for one of the gateway's own pages."""
    name = unquote("/".join(_steps(request.rel_url.raw_path) or ()))
    ours = name.startswith(RESERVED) and not is_proxied(request)
    return name.removeprefix(RESERVED) if ours else None


def place_of(request: web.Request, upstream: str) -> Place:
    """`upstream` is the origin's URL, if it has told of one."""
    written, root = request.rel_url.raw_path, list[str]()
    steps = _steps(written)
    if is_proxied(request):
        root = _root(request.raw_path, steps or [], upstream)
    if steps is None:
        raise NotFoundError("nothing lies above the root")
    base = _steps(written.rpartition("/")[0] + "/") or steps
    path = "/" + "/".join(steps[len(root) :])
    return Place(path, "".join(f"/{step}" for step in root), len(base) - len(root) - 1)


def _root(asked: str, steps: list[str], upstream: str) -> list[str]:
    """Those of the steps that spell the upstream's prefix."""
    url, served = _split(asked), _split(upstream)
    if not served:
        raise ElsewhereError("this gateway is no proxy for that host: ask it for a path")
    prefix = [unquote_to_bytes(step) for step in served.path.split("/")[1:-1]]
    root = steps[:-1][: len(prefix)]
    spelled = [unquote_to_bytes(step.encode(errors="surrogateescape")) for step in root]
    if not (url and _stands_for(url, served) and spelled == prefix):
        raise ElsewhereError(f"this gateway is a proxy only for what lies below {upstream}")
    return root


def _stands_for(url: SplitResult, served: SplitResult) -> bool:
    """A reader would tunnel for https, so it writes http, and the origin speaks the TLS."""
    asked, given = ((one.scheme, _port(one)) for one in (url, served))
    same = asked == given or (asked, given) == (("http", 80), ("https", 443))
    return same and _plain(url.hostname or "") == _plain(served.hostname or "")


def _steps(path: str) -> list[str] | None:
    return without_dots(path.split("/")[1:] or [""])


def _split(text: str) -> SplitResult | None:
    """None unless it is an HTTP URL. One with a user is meant to mislead (RFC 9110, 4.2.4)."""
    try:
        url = urlsplit(text)
        return url if url.scheme in _PORTS and "@" not in url.netloc and _port(url) else None
    except ValueError:
        return None


def _port(url: SplitResult) -> int:
    return _PORTS[url.scheme] if url.port is None else url.port


def _plain(host: str) -> str:
    """One spelling for each address. A socket that takes both kinds shows IPv4 inside IPv6."""
    try:
        address = ipaddress.IPv6Address(host)
    except ValueError:
        return host
    return str(address.ipv4_mapped or address)
