"""Makes a reader's own answer of a response that we had asked for in our way, and cannot share.

Asking again as the reader wrote it is the last resort, since a link may work only once.
"""

from xorcast.wire import fields
from xorcast.wire.caching import FOREVER
from xorcast.wire.fields import ENDLESS
from xorcast.wire.http import Headers, apart_from, header, only
from xorcast_server.files.supply import Body, Relayed
from xorcast_server.files.upstream import rules
from xorcast_server.files.upstream.ask import Ask
from xorcast_server.files.upstream.reply import Reply
from xorcast_server.files.upstream.rules import UNKNOWN

OF_ONE_BODY = ("content-length", "content-range", "content-digest", "content-md5")
_WHATEVER_THE_RANGE = (201, 202, 203, 204, 300, 301, 302, 303, 307, 308, 401, 404, 410, 412)


def as_it_is(reply: Reply) -> Relayed:
    return Relayed(reply.status, capped(reply.headers, reply.detour or reply.cap < FOREVER), reply)


def capped(headers: Headers, redirected: bool) -> Headers:
    """A reader that did not see a redirect would keep the response for longer than that holds."""
    return (*headers, ("Cache-Control", "no-cache")) if redirected else headers


def for_reader(reply: Reply, ask: Ask) -> Relayed | None:
    """None if the server might have answered the reader otherwise."""
    status, headers, body, _ = as_it_is(reply)
    wanted = header(ask.headers, "range")
    if status in (200, 206) and _is_held(headers, ask.headers):
        reply.close()
        return Relayed(304, apart_from(headers, OF_ONE_BODY), body)
    if status == 206 and reply.is_all and not wanted:
        return Relayed(200, apart_from(headers, ("content-range",)), body)
    if status == 304 or (status == 206 and not wanted):
        return None
    as_asked = header(reply.sent, "range") == wanted or status in _WHATEVER_THE_RANGE
    if as_asked or (status == 200 and reply.is_all):
        return Relayed(status, headers, body)
    if not reply.span:
        return None
    first, end, size = reply.span
    spans = fields.spans(wanted, ENDLESS if size == UNKNOWN else size)
    if spans == [] and size != UNKNOWN:
        reply.close()
        return Relayed(416, (("Content-Range", f"bytes */{size}"), ("Content-Length", "0")), body)
    if not spans or len(spans) > 1 or not first <= spans[0][0] < end:
        return None
    start, stop = spans[0][0], min(spans[0][1], end)
    said = f"bytes {start}-{stop - 1}/{'*' if size == UNKNOWN else size}"
    cut = ("Content-Range", said), ("Content-Length", str(stop - start))
    body = _Cut(body, start - first, stop - start)
    return Relayed(206, apart_from(headers, OF_ONE_BODY) + cut, body)


def _is_held(headers: Headers, asked: Headers) -> bool:
    if only(asked, ("if-none-match",)):
        held = [tag.removeprefix("W/") for tag in fields.tags(header(asked, "if-none-match"))]
        return header(headers, "etag").removeprefix("W/") in held
    since = header(asked, "if-modified-since")
    return bool(rules.modified(headers)) and since == header(headers, "last-modified")


class _Cut:
    def __init__(self, body: Body, skip: int, length: int) -> None:
        self._body, self._skip, self._left = body, skip, length
        self.close = body.close

    async def read(self, most: int) -> bytes:
        while self._skip and (data := await self._body.read(self._skip)):
            self._skip -= len(data)
        data = await self._body.read(min(most, self._left)) if self._left else b""
        self._left -= len(data)
        return data
