"""Where a request line points: below the library's root, at one of our own pages, or elsewhere.

A reader that takes the gateway for its proxy writes a whole URL. Only those that name the gateway
itself, a mounted URL or an allowed host are ours to answer.
"""

import ipaddress
import socket
from typing import NamedTuple
from urllib.parse import SplitResult, unquote, urlsplit

from aiohttp import web

from xorcast.errors import ForbiddenError, NotFoundError
from xorcast.wire.hosts import AT, server_of, url_for
from xorcast.wire.mounts import Map
from xorcast_client.guesses.uris import RESERVED, without_dots

_PORTS = {"http": 80, "https": 443}


class Place(NamedTuple):
    path: str  # from the root, still encoded, and without dot segments
    library: Map
    depth: int  # folders above the base of the reader's relative references
    anonymous: bool = False  # the reader's credentials were meant for another server than is asked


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
    """What follows `/-/`, if the request is for one of the gateway's own pages. npm posts there."""
    name = unquote("/".join(_steps(request.rel_url.raw_path) or ()))
    ours = name.startswith(RESERVED) and request.method != "POST" and not is_proxied(request)
    return name.removeprefix(RESERVED) if ours else None


def place_of(request: web.Request, library: Map) -> Place:
    """A file has one path, by whichever way and spelling its reader came."""
    written = request.rel_url.raw_path
    steps = _steps(written)
    path, url = "/" + "/".join(steps or ()), ""
    if is_proxied(request):
        path = _target(url := _server(request.raw_path) + path, library, by_proxy=True)
    elif path.startswith(AT):
        allowed = _target("http://" + path.removeprefix(AT), Map(hosts=library.hosts))
        path = _target(url := url_for(library.hosts, allowed) or "", library)
    elif mount := library.mount_of(path):
        path = mount.name(mount.rest(path))
    if steps is None:
        raise NotFoundError("nothing lies above the root")
    base = _steps(written.rpartition("/")[0] + "/") or steps
    mount = library.mount_of(path) if url else None
    first = Map((mount._replace(urls=mount.urls[:1]),)) if mount else None
    at_mirror = bool(first and not first.target_of(url, by_proxy=True))
    # By their paths all allowed hosts look like one server, and one may redirect to another.
    by_path = bool(url) and not is_proxied(request)
    return Place(path, library, len(base) - 1, at_mirror or by_path)


def is_mount_point(request: web.Request, place: Place, library: Map) -> bool:
    """Whether it lacks only the last slash of a mount's prefix."""
    return not is_proxied(request) and library.mount_of(place.path) != library.mount_of(
        place.path + "/"
    )


def lane_of(name: str, library: Map) -> str:
    """Among the open responses, each allowed host counts as a mount."""
    return AT + name.split("/")[2] if name.startswith(AT) else library.lane_of(name)


def _target(url: str, library: Map, by_proxy: bool = False) -> str:
    if target := library.target_of(url, by_proxy):
        return target
    if not (server := server_of(url)):
        raise ForbiddenError("this gateway is no proxy for such a URL: see --allow-host")
    if any("" in mount.urls for mount in library.mounts):
        raise ForbiddenError("this gateway is no proxy: its origin is too old for --allow-host")
    raise ForbiddenError(
        f"this gateway is no proxy for that URL: start its origin with --allow-host {server}, "
        "or mount the URL"
    )


def _server(asked: str) -> str:
    """The URL up to its path. Empty if that is no HTTP server's."""
    url = _split(asked)
    return f"{url.scheme}://{url.netloc}" if url else ""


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
