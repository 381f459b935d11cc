"""The status and headers of the gateway's responses."""

import time
from collections.abc import Mapping
from email.utils import formatdate

from aiohttp import web
from multidict import CIMultiDict

from xorcast.wire.http import as_text, is_target, path_of
from xorcast.wire.messages import Found
from xorcast_client.gateway import names, ranges
from xorcast_client.link.relays import Relay
from xorcast_client.reading.files import info_of

# Without no-cache a browser guesses how long a file stays fresh, and misses changes.
ALWAYS = {"X-Content-Type-Options": "nosniff", "Cache-Control": "no-cache"}
_OF_A_BODY = ("Content-Type", "Content-Encoding", "Content-Disposition", "Content-Language")


def of_file(
    name: str, found: Found, conditions: Mapping[str, str]
) -> tuple[web.StreamResponse, ranges.Answer]:
    now, info = int(time.time()), info_of(found)
    if is_target(name):
        headers = CIMultiDict(as_text(found.headers))
    else:
        headers = CIMultiDict(ALWAYS)
        headers["Content-Type"] = names.content_type(name)
        headers["Last-Modified"] = formatdate(min(info.modified, now), usegmt=True)
    tag = headers.setdefault("ETag", ranges.etag(info))
    dated = bool(info.modified) or not is_target(name)
    status, start, stop = answer = ranges.decide(conditions, info, now, tag, dated)
    headers["Accept-Ranges"] = "bytes"
    if status != 304:
        headers["Content-Length"] = str(stop - start)
    if status not in (200, 206):
        for key in (*_OF_A_BODY, "Last-Modified"):
            headers.popall(key, None)
    if status == 206:
        headers["Content-Range"] = f"bytes {start}-{stop - 1}/{info.size}"
    elif status == 416:
        headers["Content-Range"] = f"bytes */{info.size}"
    return web.StreamResponse(status=status, headers=headers), answer


def of_relay(request: web.Request, target: str, relay: Relay) -> web.StreamResponse:
    headers = CIMultiDict(relay.headers)
    location = headers.get("Location", "")
    # Relative, so that it holds below a proxy's prefix. But apt refuses those.
    for_apt = "APT" in request.headers.get("User-Agent", "") and not location.startswith("//")
    if is_target(location) and not for_apt:
        headers["Location"] = ("../" * (path_of(target).count("/") - 1) or "./") + location[1:]
    return web.StreamResponse(status=relay.status, headers=headers)


def text(status: int, line: object, headers: Mapping[str, str] | None = None) -> web.Response:
    return web.Response(status=status, text=f"{line}\n", headers={**ALWAYS, **(headers or {})})
