"""What a reader gets for a name: a file or ranges of it, a relayed response, or an index."""

import contextlib
import time
from collections.abc import AsyncGenerator, Mapping
from functools import partial
from typing import NamedTuple

from aiohttp import web

from xorcast.errors import UpstreamError
from xorcast.wire.http import Headers, header, is_target, only, received
from xorcast.wire.messages import Found, Left
from xorcast_client.cache.answers import Stale
from xorcast_client.files.files import Files
from xorcast_client.gateway import heads, multipart, names, ranges, targets
from xorcast_client.gateway.outcomes import Outcome, exchange_of, settle
from xorcast_client.gateway.places import Place
from xorcast_client.gateway.segments import Segments
from xorcast_client.guesses.guesser import MAX_MANIFEST_SIZE, is_manifest
from xorcast_client.guesses.hints import hints_of
from xorcast_client.guesses.span import Span
from xorcast_client.link.relays import Relay
from xorcast_client.reading.reads import Read, info_of

# A response, then its body. Until the first piece is out, a failure can still be answered.
Reply = AsyncGenerator[tuple[web.StreamResponse, bytes], None]
_Body = AsyncGenerator[bytes]


class _Asked(NamedTuple):
    request: web.Request
    place: Place
    name: str
    conditions: Mapping[str, str]
    sent: Headers  # to the origin


class Replies:
    def __init__(self, files: Files) -> None:
        self.stale = 0  # how many were given without the origin
        self._files = files
        self._multipart = multipart.Bodies(files)
        self._segments = Segments()

    def to(self, request: web.Request, place: Place, name: str) -> Reply:
        can = self._files.connection.can
        sent = targets.forwarded(request, can) if is_target(name) else targets.wishes(request)
        asked = _Asked(request, place, name, _conditions(request), sent)
        return self._file(asked) if is_target(name) or name[-1:] not in "/" else self._index(asked)

    async def _file(self, asked: _Asked) -> Reply:
        """Tells the look-ahead what is asked."""
        request, _, name, conditions, sent = asked
        span = ranges.asked_bytes(conditions)
        if span and request.method == "GET" and targets.may_be_stored(sent):
            hints = hints_of(name, request.headers, request.query)
            read = self._files.asked(Span(name, *span), hints)
        else:
            read = self._files.open(name)
        read.watched |= names.is_watched(name, "Range" in conditions)
        head = request.method == "HEAD"
        everything = not head and ranges.wants_everything(conditions)
        try:
            found = await self._files.find(read, everything, sent, head)
            if isinstance(found, Found):
                reply = self._shared(asked, read, found, everything)
            else:
                reply = self._relayed(asked, found)
            async with contextlib.aclosing(reply):
                async for step in reply:
                    yield step
        finally:
            self._files.close(read)

    async def _shared(self, asked: _Asked, read: Read, found: Found, everything: bool) -> Reply:
        request, place, name, _, _ = asked
        self.stale += isinstance(found, Stale)
        now, info = int(time.time()), info_of(found)
        whole = heads.of_file(request, place, name, found, now)
        tag, dated = only(whole, ("etag",))[0][1], bool(info.modified) or not is_target(name)
        answer = ranges.decide(self._left_to_us(asked, found), info, now, tag, dated)
        response, frame = heads.of_answer(whole, info.size, answer)
        streamed = request.method == "GET" and len(answer.spans) == 1
        exchange_of(request).judge = partial(
            self._outcome, name, found, read if streamed else answer.spans or ((0, info.size),)
        )
        if request.method == "HEAD" or not answer.spans:
            yield response, b""
            return
        if frame:
            body = self._multipart.read(name, info, frame)
        else:
            start, stop = answer.spans[0]
            self._files.select(read, info, start, None if everything else stop)
            body = self._files.pieces(read)
            if stop - start == info.size and is_manifest(name):
                body = self._shown(name, info.version, found.headers, response, body)
            elif read.timing and self._files.connection.connected and not self._files.away:
                body = self._segments.paced(request, response, read, body)
        async with contextlib.AsyncExitStack() as unless_read:
            unless_read.callback(self._files.connection.send, Left(found.version))
            async with contextlib.aclosing(body):
                async for piece in body:
                    yield response, piece
            unless_read.pop_all()

    def _outcome(self, name: str, found: Found, wanted: Read | ranges.Spans) -> Outcome:
        """A response without a body tells how the file would have come."""
        if isinstance(wanted, Read):
            if wanted.crossed:
                return Outcome.MISS
            parts = set(wanted.due)
        else:
            size = self._files.reading.fetcher.chunk_size
            parts = {n for start, stop in wanted for n in range(start // size, -(-stop // size))}
        if isinstance(found, Stale):
            return Outcome.STALE
        return Outcome.HIT if self._files.holds(name, found, parts) else Outcome.MISS

    def _left_to_us(self, asked: _Asked, found: Found) -> Mapping[str, str]:
        """From protocol 3 on, the origin has the server judge what is not for caches."""
        if not self._files.connection.can.faithful or isinstance(found, Stale):
            return asked.conditions
        judged = [key for key in ranges.NOT_FOR_CACHES if only(asked.sent, (key.lower(),))]
        return {key: value for key, value in asked.conditions.items() if key not in judged}

    async def _relayed(self, asked: _Asked, relay: Relay) -> Reply:
        request, place, name, conditions, sent = asked
        settle(request, Outcome.BYPASS)
        if "If-Match" in conditions and not only(sent, ("if-match",)) and relay.status < 300:
            demand = {"If-Match": conditions["If-Match"]}  # which the server has not seen
            if status := ranges.failed_condition(demand, header(relay.headers, "etag")):
                yield web.StreamResponse(status=status, headers=heads.ALWAYS), b""
                return
        response = heads.of_relay(request, place, relay)
        yield response, b""
        if request.method == "HEAD" or relay.status in heads.WITHOUT_BODY:
            return
        body = _measured(relay, response.content_length)
        if relay.status == 200 and is_manifest(name) and not targets.has_credentials(sent):
            body = self._shown(name, "", relay.headers, response, body)
        async with contextlib.aclosing(body):
            async for piece in body:
                yield response, piece

    async def _shown(
        self, name: str, version: str, given: Headers, response: web.StreamResponse, body: _Body
    ) -> _Body:
        """The look-ahead sees a manifest before the reader has it all, and asks for a segment."""
        manifest, size = bytearray(), 0
        async with contextlib.aclosing(body):
            last = b""
            async for piece in body:
                size += len(piece)
                if size <= MAX_MANIFEST_SIZE:
                    manifest += piece
                if size == response.content_length:
                    last = piece
                else:
                    yield piece
        if 0 < size <= MAX_MANIFEST_SIZE:
            await self._files.learn(name, version, bytes(manifest), given)
        yield last

    async def _index(self, asked: _Asked) -> Reply:
        folder = asked.name
        async with contextlib.aclosing(self._files.pages(folder.removesuffix("/"))) as pages:
            page = await anext(pages)
            if self._files.away:
                settle(asked.request, Outcome.STALE)
            response = web.StreamResponse(headers=heads.ALWAYS)
            if status := ranges.failed_condition(asked.conditions):
                response.set_status(status)
                yield response, b""
                return
            response.headers["Content-Type"] = "text/html; charset=utf-8"
            if asked.request.method == "HEAD":
                yield response, b""
                return
            yield response, names.index_start(folder) + names.index_rows(folder, page)
            async for page in pages:
                yield response, names.index_rows(folder, page)
            yield response, names.INDEX_END


async def _measured(relay: Relay, length: int | None) -> _Body:
    """After a body that is short, a reader would take the next response for its rest."""
    size = 0
    while piece := await relay.read():
        size += len(piece)
        if length is not None and size > length:
            break
        yield piece
    if length not in (None, size):
        raise UpstreamError("the upstream server's body does not have its Content-Length")


def _conditions(request: web.Request) -> dict[str, str]:
    """A header that is repeated counts as one list. Only GET has ranges."""
    wanted = ranges.CONDITIONS + (("Range",) if request.method == "GET" else ())
    given = received(request.raw_headers) if any(key in request.headers for key in wanted) else ()
    return {key: header(given, key.lower()) for key in wanted if key in request.headers}
