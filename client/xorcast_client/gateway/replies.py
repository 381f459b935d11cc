"""What a reader gets for a name: a file or ranges of it, a relayed response, or an index."""

import contextlib
import re
import time
from collections.abc import Mapping
from functools import partial
from typing import NamedTuple

from aiohttp import web

from xorcast.errors import UpstreamError
from xorcast.wire.http import Headers, apart_from, header, is_target, only, received
from xorcast.wire.messages import Found, Left
from xorcast_client.cache.answers import Stale
from xorcast_client.files.files import Files
from xorcast_client.gateway import heads, multipart, names, ranges, targets, transforms, whole
from xorcast_client.gateway.links import Links, may_be_a_feed
from xorcast_client.gateway.outcomes import Outcome, exchange_of, settle
from xorcast_client.gateway.places import Place, lane_of
from xorcast_client.gateway.segments import Segments
from xorcast_client.gateway.transforms import Rewriter, Transforms
from xorcast_client.gateway.whole import Body, Original, Reply
from xorcast_client.guesses.guesser import MAX_MANIFEST_SIZE, is_manifest
from xorcast_client.guesses.hints import hints_of
from xorcast_client.guesses.span import Span
from xorcast_client.link.relays import Relay
from xorcast_client.reading.reads import FileInfo, Read, info_of

_OF_A_RANGE = ("range", "if-range")
_ALL = re.compile(r"bytes 0-([0-9]{1,18})/([0-9]{1,18})")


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
        self._transforms = Transforms()
        self._links = Links()

    def to(self, request: web.Request, place: Place, name: str) -> Reply:
        can = self._files.connection.can
        sent = (
            targets.forwarded(request, place, can) if is_target(name) else targets.wishes(request)
        )
        asked = _Asked(request, place, name, _conditions(request), sent)
        return self._file(asked) if is_target(name) or name[-1:] not in "/" else self._index(asked)

    def _rewriter(self, asked: _Asked, headers: Headers) -> Rewriter | None:
        """What is to be done to the body of a file with these headers."""
        return self._links.rewriter(asked.request, asked.place, asked.name, headers)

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
            if self._is_useless(asked, found):
                self._files.close(read)
                read = self._files.open(name)
                found = await self._files.find(read, False, apart_from(sent, _OF_A_RANGE))
            self.stale += isinstance(found, Stale)
            if isinstance(found, Found):
                reply = self._rewritten(asked, read, found)
                reply = reply or self._shared(asked, read, found, everything)
            else:
                reply = self._relayed(asked, found)
            async with contextlib.aclosing(reply):
                async for step in reply:
                    yield step
        finally:
            self._files.close(read)

    async def _shared(self, asked: _Asked, read: Read, found: Found, everything: bool) -> Reply:
        request, place, name, _, _ = asked
        now, info = int(time.time()), info_of(found)
        given = heads.of_file(request, place, name, found, now)
        tag, dated = only(given, ("etag",))[0][1], bool(info.modified) or not is_target(name)
        answer = ranges.decide(self._left_to_us(asked, found), info, now, tag, dated)
        response, frame = heads.of_answer(given, info.size, answer)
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
                body = self._shown(name, info.version, found.headers, info.size, body)
            elif read.timing and self._files.connection.connected and not self._files.away:
                body = self._segments.paced(request, response, read, body)
        async with contextlib.AsyncExitStack() as unless_read:
            unless_read.callback(self._files.connection.send, Left(found.version))
            async with contextlib.aclosing(body):
                async for piece in body:
                    yield response, piece
            unless_read.pop_all()

    def _rewritten(self, asked: _Asked, read: Read, found: Found) -> Reply | None:
        """None if the file is known to go out as it is."""
        (request, place, name, _, _), info = asked, info_of(found)
        rewriter = self._rewriting(asked, found.headers, info.size)
        if not rewriter or self._transforms.tag_of(name, info.version, rewriter) == "":
            return None
        exchange_of(request).judge = partial(self._outcome, name, found, ((0, info.size),))
        given = heads.of_file(request, place, name, found, int(time.time()))
        body = self._all_of(asked, read, found)
        original = Original(name, info, given, body, lane_of(name, place.library))
        conditions = self._left_to_us(asked, found)
        return whole.reply(self._transforms, request, conditions, original, rewriter)

    async def _all_of(self, asked: _Asked, read: Read, found: Found) -> Body:
        name, info = asked.name, info_of(found)
        self._files.select(read, info, 0, None)
        exchange_of(asked.request).judge = partial(self._outcome, name, found, read)
        body = self._files.pieces(read)
        if is_manifest(name):
            body = self._shown(name, info.version, found.headers, info.size, body)
        async with contextlib.aclosing(body):
            async for piece in body:
                yield piece

    def _rewriting(self, asked: _Asked, headers: Headers, size: int | None) -> Rewriter | None:
        if size == 0 or not transforms.allowed(headers):
            return None
        if size is None and may_be_a_feed(asked.request, headers):
            return None
        rewriter = self._rewriter(asked, headers)
        if rewriter and size and size > transforms.MAX_SIZE:
            rewriter.unusable(transforms.TOO_LARGE)
            return None
        return rewriter

    def _is_useless(self, asked: _Asked, found: Found | Relay) -> bool:
        """Whether it is the server's range of a body that may have to be changed."""
        if isinstance(found, Found) or found.status != 206 or _is_all(found):
            return False
        total = header(found.headers, "content-range").rpartition("/")[2]
        size = int(total) if total.isascii() and total.isdigit() and len(total) < 19 else None
        return bool(self._rewriting(asked, found.headers, size))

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

    def _left_to_us(self, asked: _Asked, found: Found | Relay) -> Mapping[str, str]:
        """From protocol 3 on, the origin has the server judge what is not for caches."""
        if not self._files.connection.can.faithful or isinstance(found, Stale):
            return asked.conditions
        judged = [key for key in ranges.NOT_FOR_CACHES if only(asked.sent, (key.lower(),))]
        return {key: value for key, value in asked.conditions.items() if key not in judged}

    async def _relayed(self, asked: _Asked, relay: Relay) -> Reply:
        request, place, name, conditions, sent = asked
        settle(request, Outcome.BYPASS)
        response = heads.of_relay(request, place, relay)
        if 300 <= relay.status < 400:
            self._links.redirected(place, relay.headers)
        length = response.content_length
        body = measured(relay, length)
        if relay.status == 200 and is_manifest(name) and not targets.has_credentials(sent):
            body = self._shown(name, "", relay.headers, length, body)
        rewriter = self._rewriting(asked, relay.headers, length) if _is_all(relay) else None
        if rewriter and request.method == "GET":
            given = apart_from(response.headers.items(), ("content-range",))
            original = Original(name, FileInfo(0, 0, ""), given, body, lane_of(name, place.library))
            conditions = self._left_to_us(asked, relay)
            reply = whole.reply(self._transforms, request, conditions, original, rewriter)
            async with contextlib.aclosing(reply):
                async for step in reply:
                    yield step
            return
        if rewriter:  # only the body could tell its length and its tag
            given = transforms.without_facts(tuple(response.headers.items()))
            response, _ = heads.of_answer(given, 0, ranges.Answer(200))
        if "If-Match" in conditions and not only(sent, ("if-match",)) and relay.status < 300:
            demand = {"If-Match": conditions["If-Match"]}  # which the server has not seen
            if status := ranges.failed_condition(demand, header(relay.headers, "etag")):
                yield web.StreamResponse(status=status, headers=heads.ALWAYS), b""
                return
        yield response, b""
        if request.method == "HEAD" or relay.status in heads.WITHOUT_BODY:
            return
        async with contextlib.aclosing(body):
            async for piece in body:
                yield response, piece

    async def _shown(
        self, name: str, version: str, given: Headers, length: int | None, body: Body
    ) -> Body:
        """The look-ahead sees a manifest before the reader has it all, and asks for a segment."""
        manifest, size = bytearray(), 0
        async with contextlib.aclosing(body):
            last = b""
            async for piece in body:
                size += len(piece)
                if size <= MAX_MANIFEST_SIZE:
                    manifest += piece
                if size == length:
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


def _is_all(relay: Relay) -> bool:
    span = _ALL.fullmatch(header(relay.headers, "content-range"))
    return relay.status == 200 or bool(
        relay.status == 206 and span and int(span[1]) + 1 == int(span[2])
    )


async def measured(relay: Relay, length: int | None) -> Body:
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
