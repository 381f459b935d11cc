"""Brings the bodies of stored responses into the spool, once however many ask.

A body comes in one response, which is read at its readers' pace as a direct download would be. So
a link that expires, works once or leads to changing mirrors is used only when its reader uses it.

A further response is needed after a cut, or for chunks that the spool has lost. No two versions are
ever joined. A chunk whose hash is known may come from anywhere. Any other needs the first
response's URL, size and validators. If those are not strong, bodies are only read from their
start, so a second one continues the first only after it has matched all of its chunks.
"""

import asyncio
import contextlib
from collections.abc import Callable
from functools import partial

from cachetools import LRUCache

from xorcast.chunks import Chunk, count_chunks, digest_of
from xorcast.errors import (
    ChangedError,
    UnavailableError,
    UpstreamError,
    UpstreamTimeoutError,
    XorcastError,
)
from xorcast.wire.fields import ENDLESS
from xorcast.wire.http import Headers, apart_from, names_in, strange
from xorcast_io import runtime
from xorcast_server.files.upstream import rules
from xorcast_server.files.upstream.ask import Ask
from xorcast_server.files.upstream.download import Download
from xorcast_server.files.upstream.index import Index
from xorcast_server.files.upstream.pieces import Pieces
from xorcast_server.files.upstream.reply import Reply
from xorcast_server.files.upstream.requester import Requester
from xorcast_server.files.upstream.rules import UNKNOWN, Stored
from xorcast_server.files.upstream.spool import Spool

MAX_UNPACED = 64 << 20  # bytes of a whole body that are read without waiting for its readers
IDLE_TIME = 60.0  # without a reader: then its connection is closed
LEFT_TIME = 0.5  # the same, once every site has said that its reader has left
MAX_REMEMBERED = 1024  # bodies whose pieces, or whose readers' unknown headers, are kept in memory
_LEAD = 4 << 20  # bytes that any other body stays ahead of its readers
_NEAR = 2  # parts: a new reader does not wait for a body that is further from its place
_WINDOW = 16  # parts that a reader asks for at once
_FAILURES = 2  # in a row, for one chunk
CHANGED = "the file has changed at the upstream server"


class Downloads:
    def __init__(self, requester: Requester, index: Index, spool: Spool, chunk_size: int) -> None:
        self.chunk_size = chunk_size
        self.unpaced = min(MAX_UNPACED, spool.budget // 8)  # bytes
        self._requester, self._index, self._spool = requester, index, spool
        self._lead = max(1, min(_LEAD, self.unpaced) // chunk_size)  # in parts
        # All by version, but for the cuts, which are by key.
        self._running: dict[bytes, list[Download]] = {}
        self._arriving: dict[bytes, Pieces] = {}
        self._arrived = LRUCache[bytes, Pieces](MAX_REMEMBERED)
        self._cuts = LRUCache[str, list[int]](MAX_REMEMBERED)
        self._unstored = LRUCache[bytes, Headers](MAX_REMEMBERED)

    async def close(self) -> None:
        await runtime.cancel(*(one.task for many in self._running.values() for one in many))

    async def abandon(self, version: bytes) -> None:
        """Its readers fail, and none of its bytes stay in memory."""
        running = list(self._running.get(version, ()))
        for download in running:
            download.error = ChangedError(CHANGED)
        await runtime.cancel(*(download.task for download in running))
        self._arriving.pop(version, None)
        self._arrived.pop(version, None)
        self._unstored.pop(version, None)

    def pieces(self, version: bytes) -> Pieces | None:
        """Of a body without a length that is arriving, or has lately gone out in pieces."""
        return self._arriving.get(version) or self._arrived.get(version)

    def left(self, version: bytes, seat: int) -> None:
        """Another reader at that site may come back for it in time, or else gets a new one."""
        for download in self._running.get(version, ()):
            download.seats.discard(seat)
            download.announce()

    def gaps(self, stored: Stored, ask: Ask) -> list[range]:
        """What the reader needs, from the first chunk of each run that is not known or coming."""
        gaps = []
        for run in () if ask.head or stored.size == UNKNOWN else ask.parts(stored, self.chunk_size):
            part = run.start
            while (part := self._index.first_unknown(stored.version, part, run.stop)) < run.stop:
                if not (coming := self._bringing(stored, part, _NEAR)):
                    gaps.append(range(part, run.stop))
                    break
                part = coming.stop
        return gaps

    def range_of(self, stored: Stored, parts: range, had: int = 0) -> str:
        """The Range for these, or nothing if they are the whole file."""
        start = parts.start * self.chunk_size + had
        stop = min(stored.size, parts.stop * self.chunk_size)
        return f"bytes={start}-{stop - 1}" if start or stop < stored.size else ""

    def continues(self, stored: Stored, reply: Reply) -> bool:
        """Whether its chunks may be added to those that are known."""
        return bool(
            not reply.private
            and self._requester.same_source(reply, stored)
            and rules.same_validators(stored.headers, reply.headers)
            and (reply.is_all or (stored.joinable and reply.span))
            and reply.size in (stored.size, UNKNOWN)
        )

    def adopt(self, stored: Stored, reply: Reply, ask: Ask) -> None:
        """Take in the body of the response that `stored` was made from, or that continues it."""
        size = self.chunk_size
        start, stop = reply.span[:2] if reply.span else (0, stored.size)
        last = count_chunks(stop, size) if stop == stored.size else stop // size
        parts = range(count_chunks(start, size), ENDLESS if stop == UNKNOWN else last)
        download = self._start(stored, parts, ask.seat, reply)
        self.remember(stored, ask)
        if stored.size == UNKNOWN:

            async def restore(part: int) -> Chunk:
                return await self.chunk(self._index.get(stored.version) or stored, part, ask.seat)

            earlier, stores = self._cuts.get(stored.key, []), (self._index, self._spool)
            pieces = Pieces(stored.version, download, *stores, size, earlier, restore)
            self._arriving[stored.version] = pieces
            self._cuts[stored.key] = earlier if earlier[1:] else pieces.cuts

    def remember(self, stored: Stored, ask: Ask) -> None:
        """A further request may need the headers that are kept off the disk."""
        if ask.guarded and (stored.authorized or not ask.authorized):
            self._unstored[stored.version] = strange(ask.headers)

    async def chunk(
        self,
        stored: Stored,
        part: int,
        seat: int,
        stop: int = ENDLESS,
        held: Callable[[Chunk], bool] = lambda chunk: False,
    ) -> Chunk:
        """Waits until it has been in the spool, unless it is `held`. None is needed from `stop`."""
        size = ENDLESS if stored.size == UNKNOWN else stored.size
        length, failures = min(self.chunk_size, size - part * self.chunk_size), 0
        for download in self._running.get(stored.version, ()):
            if part < min(download.stop, download.next + self._lead):
                download.seats.add(seat)
                download.want(part)
        start, furthest, reach = part, 0, 2 * self._lead + _WINDOW
        while True:
            digest = self._index.digest(stored.version, part)
            if digest and (held(chunk := Chunk(digest, length)) or self._spool.expect(digest)):
                return chunk
            download = self._bringing(stored, part, reach) or self._fetch(stored, start, stop, seat)
            download.seats.add(seat)
            download.want(part)
            await download.until(lambda: download.next > part)  # noqa: B023
            digest = self._index.digest(stored.version, part)
            if digest and download.next > part:
                return Chunk(digest, length)
            if self._bringing(stored, part, reach) or (digest and self._spool.touch(digest)):
                continue  # another body has it, such as that of a link that still works
            start = min(part, download.next)  # others may wait for the parts between
            advanced = stored.joinable and max(furthest, download.first) < download.next
            failures, furthest = failures + (not advanced), max(furthest, download.next)
            final = isinstance(download.error, ChangedError | UpstreamTimeoutError)
            if download.error and (final or failures >= _FAILURES):
                raise download.error
            if failures > _FAILURES:
                raise UnavailableError("the origin cannot keep what it fetches")

    def _bringing(self, stored: Stored, part: int, reach: int) -> Download | None:
        """A body that is far from the part counts only if no range could be had."""
        reach = reach if stored.joinable and not stored.rangeless else ENDLESS
        running = self._running.get(stored.version, ())
        coming = (d for d in running if d.next <= part < min(d.stop, d.next + reach))
        return max(coming, key=lambda download: download.next, default=None)

    def _fetch(self, stored: Stored, part: int, stop: int, seat: int) -> Download:
        if stored.size == UNKNOWN:  # the first response brings the rest
            count = self._index.first_unknown(stored.version, 0, ENDLESS)
            return self._start(stored, range(count), seat, None)
        count = count_chunks(stored.size, self.chunk_size)
        known = self._index.first_unknown(stored.version, 0, count) == count
        if stored.rangeless or not (stored.joinable or known):
            return self._start(stored, range(count), seat, None)
        return self._start(stored, range(part, min(stop, count)), seat, None)

    def _start(self, stored: Stored, parts: range, seat: int, reply: Reply | None) -> Download:
        def end(_: asyncio.Task[None]) -> None:
            self._running[stored.version].remove(download)
            if not self._running[stored.version]:
                del self._running[stored.version]
            if (pieces := self._arriving.get(stored.version)) and pieces.download is download:
                self._arrived[stored.version] = self._arriving.pop(stored.version)
            if reply:
                reply.close()
            download.ended = True
            download.announce()

        download = Download(parts, seat, partial(self._run, stored, seat, reply))
        self._running.setdefault(stored.version, []).append(download)
        download.task.add_done_callback(end)
        return download

    async def _run(
        self, stored: Stored, seat: int, reply: Reply | None, download: Download
    ) -> None:
        try:
            if reply:
                return await self._take_in(stored, download, reply, True)
            # A server may send less of a range than it was asked for.
            while not reply or (reply.status == 206 and download.next < download.stop):
                parts = range(download.next, download.stop)
                span = self.range_of(stored, parts, len(download.tail))
                with contextlib.closing(reply := await self._ask(stored, seat, span)):
                    if span and not reply.span and (latest := self._index.get(stored.version)):
                        self._index.update(latest._replace(rangeless=True))
                    await self._take_in(stored, download, reply, self.continues(stored, reply))
        except XorcastError as error:
            download.error = error
            if isinstance(error, ChangedError) or not stored.joinable:
                with contextlib.suppress(UnavailableError):
                    self._index.retire(stored)

    async def _ask(self, stored: Stored, seat: int, span: str) -> Reply:
        """For a range of a stored response. The answer may also be all of it."""
        requester = self._requester
        headers = apart_from(stored.asked, names_in(strange(stored.asked)))
        ask = Ask(stored.key, stored.target, headers + self._unstored.get(stored.version, ()), seat)
        ranged = ask._replace(headers=(*ask.headers, ("Range", span))) if span else ask
        # A mirror that we were sent to is asked again, until its signature has expired.
        mirrored = requester.may_fetch(stored.url) and requester.is_away(stored.url, ask)
        attempts = [(ranged, stored.url)] * mirrored + [(ranged, "")] + [(ask, "")] * bool(span)
        for one, url in attempts:
            reply = await requester.get(one, url=url, near=stored.url)
            if reply.status == stored.status != 200 or reply.span or reply.is_all:
                if stored.size == UNKNOWN or reply.size in (stored.size, UNKNOWN):
                    return reply
                reply.close()
                break
            reply.close()
            if rules.is_passing(reply.status) and reply.status != 501:
                raise UpstreamError(f"the upstream server answered with status {reply.status}")
        raise ChangedError(CHANGED)

    async def _take_in(self, stored: Stored, download: Download, reply: Reply, sure: bool) -> None:
        """Unless `sure`, only chunks whose hashes are known are taken."""
        size, tail, span = self.chunk_size, download.tail, reply.span
        place, stop = span[:2] if span else (0, stored.size)
        reply.lease.spare = download
        if not span:  # all known chunks are then checked on the way
            download.first = download.next = 0
            tail.clear()
        resumed = download.next * size + len(tail)
        if span and not place <= resumed < stop and download.next < download.stop:
            raise self._requester.failure("sent another range than it was asked for")
        sure = sure and (stored.joinable or not resumed)
        while data := await reply.read(size):
            if place + len(data) > stop != UNKNOWN:
                raise ChangedError(str(self._requester.failure("sent more than it had announced")))
            tail += data[max(0, resumed - place) :]
            place += len(data)
            while len(tail) >= size and download.next < download.stop:
                await self._keep(stored, download, size, sure)
            if download.next >= download.stop and place != stop:
                return
            if stored.size == UNKNOWN:
                download.announce()
            if place != stop and not await self._is_wanted(stored, download, not span):
                download.stop = download.next
                return
        if place < stop:
            raise self._requester.failure("cut a body short")
        if tail and stored.size in (place, UNKNOWN) and download.next < download.stop:
            await self._keep(stored, download, len(tail), sure, place)
        if stored.size == UNKNOWN and (latest := self._index.get(stored.version)):
            self._index.update(latest._replace(size=place))
        download.size = place

    async def _is_wanted(self, stored: Stored, download: Download, whole: bool) -> bool:
        """Waits for the readers of a range, or of a body that the spool might not hold."""
        if whole and 0 <= stored.size <= self.unpaced:
            return True
        lead = max(self._lead, self.unpaced // self.chunk_size * (stored.size == UNKNOWN))
        while (left := (IDLE_TIME if download.seats else LEFT_TIME) - download.unread_for) > 0:
            if download.next <= download.wanted + lead:
                return True
            await runtime.within(left, download.news())
        return False

    async def _keep(
        self, stored: Stored, download: Download, length: int, sure: bool, size: int = UNKNOWN
    ) -> None:
        """`size` is the body's, if this is its last chunk."""
        index, data = self._index, bytes(memoryview(download.tail)[:length])
        digest, known = digest_of(data), index.digest(stored.version, download.next)
        fits = known == digest or (sure and not known)
        if not (fits and (latest := index.get(stored.version))):
            raise ChangedError(CHANGED)
        if latest.live and rules.shows_its_end(data):
            index.update(latest._replace(live=False))
        await self._spool.put(digest, data)
        # Another body may have brought this part meanwhile.
        if (known := index.digest(stored.version, download.next)) is None:
            index.note(stored.version, download.next, digest)
        elif known != digest:
            raise ChangedError(CHANGED)
        del download.tail[:length]
        download.next, download.size = download.next + 1, size
        download.announce()
