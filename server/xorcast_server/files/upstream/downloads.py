"""Brings the bodies of stored responses into the spool, once however many ask.

No two versions are ever joined. A range is taken only with the strong validator and the size of the
first response. Without those, a body is only read from its start, so the known hashes are those of
its first chunks; a second body continues the first only after it has matched them all.
"""

import asyncio
import contextlib

from xorcast.chunks import Chunk, count_chunks, digest_of
from xorcast.errors import (
    ChangedError,
    UnavailableError,
    UpstreamTimeoutError,
    XorcastError,
)
from xorcast.wire.http import Headers
from xorcast_io import runtime
from xorcast_server.files.upstream import asking, rules
from xorcast_server.files.upstream.download import Download
from xorcast_server.files.upstream.index import Index
from xorcast_server.files.upstream.requester import Reply, Requester
from xorcast_server.files.upstream.rules import UNKNOWN, Stored
from xorcast_server.files.upstream.spool import Spool

SLICE_SIZE = 1 << 20  # of a range, or one chunk
MAX_UNPACED = 64 << 20  # bytes of a body that are read without waiting for its readers
IDLE_TIME = 60.0  # then its connection is closed
_LEAD = 4 << 20  # bytes that a longer one stays ahead of them
_FAILURES = 2  # in a row, for one chunk
_ENDLESS = 1 << 62


class Downloads:
    def __init__(self, requester: Requester, index: Index, spool: Spool, chunk_size: int) -> None:
        self.chunk_size = chunk_size
        self._requester, self._index, self._spool = requester, index, spool
        self._slice = max(1, SLICE_SIZE // chunk_size)  # in parts, like the next two
        self._unpaced = min(MAX_UNPACED, spool.budget // 8) // chunk_size
        self._lead = max(1, min(_LEAD // chunk_size, self._unpaced))
        self._running: dict[bytes, list[Download]] = {}  # by version
        self._tasks: set[asyncio.Task[None]] = set()

    async def close(self) -> None:
        await runtime.cancel(*self._tasks)

    def slice_from(self, part: int) -> Headers:
        return self._range(part, part - part % self._slice + self._slice)

    def running(self, stored: Stored) -> Download | None:
        return next(iter(self._running.get(stored.version, ())), None)

    def adopt(self, stored: Stored, reply: Reply) -> Download:
        """Take in the body of the response that `stored` was made from."""
        start, stop, _ = reply.span or (0, 0, 0)
        size = self.chunk_size
        download = Download(count_chunks(start, size), count_chunks(stop, size) or _ENDLESS)
        return self._start(stored, download, reply)

    async def chunk(self, stored: Stored, part: int) -> Chunk:
        """Waits until it has been in the spool."""
        length, failures = min(self.chunk_size, stored.size - part * self.chunk_size), 0
        while not (digest := self._at_hand(stored, part)):
            download = self._bringing(stored, part) or self._fetch(stored, part)
            download.want(part)
            await download.until(lambda: download.next > part)  # noqa: B023
            if download.next > part and (digest := self._index.digest(stored.version, part)):
                break
            failures += not (stored.ranges and download.first < download.next <= part)
            final = isinstance(download.error, ChangedError | UpstreamTimeoutError)
            if download.error and (final or failures >= _FAILURES):
                raise download.error
            if failures > _FAILURES:
                raise UnavailableError("the origin cannot keep what it fetches")
        return Chunk(digest, length)

    def _at_hand(self, stored: Stored, part: int) -> bytes | None:
        digest = self._index.digest(stored.version, part)
        return digest if digest and self._spool.touch(digest) else None

    def _bringing(self, stored: Stored, part: int) -> Download | None:
        coming = (d for d in self._running.get(stored.version, ()) if d.next <= part < d.stop)
        return max(coming, key=lambda download: download.next, default=None)

    def _fetch(self, stored: Stored, part: int) -> Download:
        if not stored.ranges:
            return self._start(stored, Download(0, _ENDLESS), None)
        stop, parts = part + 1, count_chunks(stored.size, self.chunk_size)
        while stop < parts and stop % self._slice:
            if self._at_hand(stored, stop) or self._bringing(stored, stop):
                break
            stop += 1
        return self._start(stored, Download(part, stop), None)

    def _start(self, stored: Stored, download: Download, reply: Reply | None) -> Download:
        def end(task: asyncio.Task[None]) -> None:
            self._tasks.discard(task)
            self._running[stored.version].remove(download)
            if not self._running[stored.version]:
                del self._running[stored.version]
            if reply:
                reply.close()
            download.ended = True
            download.announce()

        self._running.setdefault(stored.version, []).append(download)
        self._tasks.add(task := asyncio.create_task(self._run(stored, download, reply)))
        task.add_done_callback(end)
        return download

    async def _run(self, stored: Stored, download: Download, reply: Reply | None) -> None:
        try:
            if reply:
                await self._take_in(stored, download, reply)
            # A server may send less of a range than it was asked for.
            while not reply or (reply.status == 206 and download.next < download.stop):
                span = self._range(download.next, download.stop, len(download.tail))
                with contextlib.closing(reply := await asking.later(self._requester, stored, span)):
                    await self._take_in(stored, download, reply)
        except XorcastError as error:
            download.error = error
            if isinstance(error, ChangedError) or not stored.ranges:
                with contextlib.suppress(UnavailableError):
                    self._index.retire(stored)

    async def _take_in(self, stored: Stored, download: Download, reply: Reply) -> None:
        size, tail, span = self.chunk_size, download.tail, reply.span
        place, stop = span[:2] if span else (0, stored.size)
        if not span:
            download.stop = _ENDLESS
        resumed = download.next * size + len(tail)
        if span and not place <= resumed < stop:
            raise self._requester.failure("sent another range than it was asked for")
        while data := await reply.read(size):
            if place + len(data) > stop != UNKNOWN:
                raise self._requester.failure("sent more than it had announced")
            tail += data[max(0, resumed - place) :]
            place += len(data)
            while len(tail) >= size and download.next < download.stop:
                await self._keep(stored, download, size)
            if download.next >= download.stop and place < stop:
                return
            if stored.size == UNKNOWN:
                download.announce()
            if not (span or await self._is_wanted(stored, download)):
                return
        if place < stop:
            raise self._requester.failure("cut a body short")
        if tail and stored.size in (place, UNKNOWN) and download.next < download.stop:
            await self._keep(stored, download, len(tail))
        if stored.size == UNKNOWN and (latest := self._index.get(stored.version)):
            self._index.update(latest._replace(size=place))
        download.size = place

    async def _is_wanted(self, stored: Stored, download: Download) -> bool:
        """Waits for the readers of a long body, which the spool could not hold."""
        if 0 <= stored.size <= self._unpaced * self.chunk_size:
            return True
        if stored.size == UNKNOWN and download.unread_for > IDLE_TIME:
            return False  # a live stream would take hours to get far enough ahead
        lead = self._lead if stored.size != UNKNOWN else max(self._lead, self._unpaced)
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(IDLE_TIME):
                await download.until(lambda: download.next <= download.wanted + lead)
                return True
        return False

    async def _keep(self, stored: Stored, download: Download, length: int) -> None:
        index, data = self._index, bytes(memoryview(download.tail)[:length])
        digest, known = digest_of(data), index.digest(stored.version, download.next)
        if known not in (None, digest) or not (latest := index.get(stored.version)):
            raise ChangedError("the file has changed at the upstream server")
        if latest.live and rules.shows_its_end(data):
            index.update(latest._replace(live=False))
        if not known:
            index.note(stored.version, download.next, digest)
        await self._spool.put(digest, data)
        del download.tail[:length]
        download.next += 1
        download.announce()

    def _range(self, first: int, stop: int, had: int = 0) -> Headers:
        size = self.chunk_size
        return (("Range", f"bytes={first * size + had}-{stop * size - 1}"),)
