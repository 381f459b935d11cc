"""The status and headers of the gateway's responses."""

import re
from collections.abc import Mapping
from email.utils import formatdate

from aiohttp import web
from multidict import CIMultiDict

from xorcast.errors import UpstreamError
from xorcast.wire import fields
from xorcast.wire.http import VIA, Headers, as_text, end_to_end, is_target, only
from xorcast.wire.messages import Found
from xorcast_client.gateway import addresses, cookies, links, names, places, ranges
from xorcast_client.gateway.multipart import Frame
from xorcast_client.gateway.places import Place
from xorcast_client.link.relays import Relay
from xorcast_client.reading.reads import info_of

# Without no-cache a browser guesses how long a file stays fresh, and misses changes.
ALWAYS = {"X-Content-Type-Options": "nosniff", "Cache-Control": "no-cache"}
WITHOUT_BODY = (204, 304)

_OF_THE_WHOLE = ("Content-Digest", "Content-MD5", "Content-Range")
_OF_A_BODY = (
    *("Content-Type", "Content-Encoding", "Content-Disposition", "Content-Language"),
    *("Content-Length", "Last-Modified", "Repr-Digest", "Digest"),
)
_LIFETIMES = ("Cache-Control", "CDN-Cache-Control", "Expires")
_LENGTH = re.compile(r"[0-9]{1,18}")
_UNTYPED = web.ResponseKey("untyped", bool)


class _Response(web.StreamResponse):
    _send_headers_immediately = False  # they share a system call with the first piece


def of_file(request: web.Request, place: Place, name: str, found: Found, now: int) -> Headers:
    """Those of the whole file."""
    info = info_of(found)
    if is_target(name):
        headers = _passed(request, place, as_text(found.headers))
        headers.setdefault("ETag", fields.made_up_tag(found.version))
    else:
        headers = CIMultiDict(ALWAYS)
        headers["Content-Type"] = names.content_type(name)
        headers["Last-Modified"] = formatdate(min(info.modified, now), usegmt=True)
        headers["ETag"] = ranges.etag(info)
        headers.extend(as_text(found.headers))
    headers["Accept-Ranges"] = "bytes"
    headers["Content-Length"] = str(info.size)
    return tuple(headers.items())


def of_answer(
    whole: Headers, size: int, answer: ranges.Answer
) -> tuple[web.StreamResponse, Frame | None]:
    """With a frame if the body has several parts."""
    (status, spans), headers, frame = answer, CIMultiDict(whole), None
    if status != 200:
        _drop(headers, _OF_THE_WHOLE if status == 206 else _OF_THE_WHOLE + _OF_A_BODY)
    if len(spans) > 1:
        frame = Frame(spans, size, headers.get("Content-Type"))
        headers["Content-Type"], headers["Content-Length"] = frame.content_type, str(frame.length)
    elif status == 206:
        headers["Content-Length"] = str(spans[0][1] - spans[0][0])
        headers["Content-Range"] = ranges.content_range(spans[0], size)
    elif status >= 400:
        _drop(headers, _LIFETIMES)  # or a cache could keep the refusal in the file's place
        headers.update(ALWAYS | {"Content-Length": "0"})
        if status == 416:
            headers["Content-Range"] = f"bytes */{size}"
    return _response(status, headers), frame


def of_relay(request: web.Request, place: Place, relay: Relay) -> web.StreamResponse:
    headers = _passed(request, place, relay.headers)
    if relay.status in WITHOUT_BODY:
        _drop(headers, ("Content-Length",))
    elif lengths := set(headers.getall("Content-Length", ())):
        length = lengths.pop()
        if lengths or not _LENGTH.fullmatch(length):
            raise UpstreamError("the upstream server sent an impossible Content-Length")
        headers["Content-Length"] = length
    return _response(relay.status, headers)


def text(status: int, line: object, headers: Mapping[str, str] | None = None) -> web.Response:
    return web.Response(status=status, text=f"{line}\n", headers={**ALWAYS, **(headers or {})})


async def amend(request: web.Request, response: web.StreamResponse) -> None:
    """Once aiohttp has added its own: it makes up a type, and keeps a connection that must end."""
    if response.get(_UNTYPED):
        response.headers.popall("Content-Type", None)
    bodiless = request.method == "HEAD" or response.status in WITHOUT_BODY
    if request.version < (1, 1) and response.content_length is None and not bodiless:
        response.force_close()
        response.headers["Connection"] = "close"


def _response(status: int, headers: CIMultiDict[str]) -> web.StreamResponse:
    response = _Response(status=status, headers=headers)
    response[_UNTYPED] = "Content-Type" not in headers
    return response


def _passed(request: web.Request, place: Place, given: Headers) -> CIMultiDict[str]:
    """A web server's headers."""
    if only(given, cookies.SETTING) and not places.is_proxied(request):
        mount = None if place.anonymous else place.library.mount_of(place.path)
        above = addresses.view_of(request, place).prefix
        given = cookies.confined(given, place.library, mount, above)
    return CIMultiDict((*links.in_headers(request, place, end_to_end(given)), ("Via", VIA)))


def _drop(headers: CIMultiDict[str], keys: tuple[str, ...]) -> None:
    for key in keys:
        headers.popall(key, None)
