"""How a reader has addressed the gateway: by a path, as its proxy, or through a reverse proxy.

Any reader can write these headers. So a value counts only if no format would have to quote it, and
only for that reader's own response.
"""

import re

from aiohttp import web

from xorcast.wire.http import escaped
from xorcast_client.gateway import places
from xorcast_client.gateway.places import Place
from xorcast_client.links.linker import View, parted

VARY = "Host, Forwarded, X-Forwarded-Host, X-Forwarded-Proto, X-Forwarded-Prefix"

_HOST = re.compile(r"(?:[\w.-]{1,253}|\[[0-9a-f:.]{2,45}\])(?::[0-9]{1,5})?", re.ASCII | re.I)
_PREFIX = re.compile(r"(?:/(?!\.\.?(?:/|$))(?:[\w.~-]|%(?!2e)[0-9a-f]{2})+)*", re.ASCII | re.I)
_MAX_PREFIX = 256  # characters


def view_of(request: web.Request, place: Place) -> View:
    if places.is_proxied(request):
        return View(proxied=escaped(parted(request.raw_path)[0]))
    forwarded = request.forwarded[0] if request.forwarded else {}
    scheme = forwarded.get("proto") or _first(request, "X-Forwarded-Proto")
    hosts = forwarded.get("host", ""), _first(request, "X-Forwarded-Host"), _first(request, "Host")
    host = next(filter(_HOST.fullmatch, hosts), None) or _own_address(request)
    prefix = _first(request, "X-Forwarded-Prefix").rstrip("/")
    return View(
        f"{'https' if scheme.lower() == 'https' else 'http'}://{host}",
        prefix if len(prefix) <= _MAX_PREFIX and _PREFIX.fullmatch(prefix) else "",
        place.depth,
        confined="Authorization" in request.headers,
    )


def _first(request: web.Request, name: str) -> str:
    """Of a chain of proxies, the first is the one that the reader knows."""
    return request.headers.get(name, "").partition(",")[0].strip()


def _own_address(request: web.Request) -> str:
    host, port, *_ = request.get_extra_info("sockname") or ("localhost", 80)
    return f"[{host.partition('%')[0]}]:{port}" if ":" in host else f"{host}:{port}"
