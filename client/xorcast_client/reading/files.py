"""Whole files and ranges, from chunk requests."""

import asyncio
import contextlib
import itertools
from collections import OrderedDict, deque
from collections.abc import AsyncGenerator, MutableMapping, Sequence
from typing import NamedTuple

from xorcast.errors import ChangedError, NotFoundError, UnavailableError, XorcastError
from xorcast.limits import MAX_NAME_SIZE, MAX_WANTED
from xorcast.wire.http import Headers
from xorcast.wire.messages import Browse, Found, Get, Listing, Stat
from xorcast_client.reading.fetches import Fetch, Fetcher
from xorcast_io import runtime

READ_AHEAD = 4 << 20  # bytes that one reader may have asked for and not taken, or two chunks
SHARED_READ_AHEAD = 32 << 20  # split between all readers, but each may have one chunk
_FIRST_READ_AHEAD = 1 << 20
_MOST_AHEAD = 16  # chunks
_RECENT_SIZE = 8 << 20  # players ask for several ranges within one chunk


class FileInfo(NamedTuple):
    size: int
    modified: int  # seconds since 1970
    version: str  # changes whenever the content may have


class _Part(NamedTuple):
    """A chunk that a read will need."""

    number: int
    wanted: int  # bytes of it
    source: Fetch | Found  # on its way, or kept from an earlier range


class Files:
    def __init__(self, fetcher: Fetcher) -> None:
        self._fetcher = fetcher
        self._connection = fetcher.connection
        self._recent: OrderedDict[tuple[str, str, int], Found] = OrderedDict()
        self._recent_size = 0
        self._reread = 0  # bytes taken from those, which the origin has not been told of
        self._readers = 0

    async def stat(self, name: str) -> FileInfo:
        return info_of(await self.find(name))

    async def find(self, name: str, headers: Headers = (), head: bool = False) -> Found:
        found = await self._connection.ask(Stat(0, _checked(name), headers, head))
        assert isinstance(found, Found)
        return found

    async def begin(
        self, name: str, guessed: MutableMapping[int, Fetch], headers: Headers = ()
    ) -> Found:
        """Like `find`, but the first chunk is already on its way, in `guessed`."""
        first = guessed[0] = self._fetcher.start(Get(0, _checked(name), 0, headers=headers))
        await asyncio.wait([first.ticket.announced, first.task], return_when="FIRST_COMPLETED")
        return first.announced or first.task.result()

    async def entries(self, folder: str) -> list[tuple[str, int]]:
        """Names and sizes, sorted. A folder's name ends in a slash."""
        return [entry async for page in self.pages(folder) for entry in page]

    async def pages(self, folder: str) -> AsyncGenerator[Sequence[tuple[str, int]]]:
        """The same, one message at a time. Yields at least once."""
        after = ""
        while True:
            page = await self._connection.ask(Browse(0, _checked(folder), after))
            assert isinstance(page, Listing)
            yield page.entries
            if not (page.more and page.entries):
                return
            after = page.entries[-1][0]

    async def read(
        self,
        name: str,
        info: FileInfo | None = None,
        start: int = 0,
        stop: int | None = None,
        guessed: MutableMapping[int, Fetch] | None = None,
    ) -> AsyncGenerator[tuple[FileInfo, bytes]]:
        """Verified pieces of one version: `info`'s, or else the current one.

        Yields at least once, so even an empty file gives its info. Raises ChangedError rather
        than go on with another version. Close the generator to withdraw its open requests.
        It takes what it can use out of `guessed`: chunks of any version, by part.
        """
        ranged, fetcher = bool(start) or stop is not None, self._fetcher
        if info is None and (ranged or guessed):
            info = await self.stat(name)
        window: deque[_Part] = deque()
        begun: dict[int, Fetch] = {}
        self._readers += 1
        try:
            if not info:
                info, guessed = info_of(await self.begin(name, begun)), begun
            stop = info.size if stop is None else min(stop, info.size)
            if start >= stop:
                yield info, b""
            size = self._connection.chunk_size  # a version holds for one chunk size only
            parts = range(start // size, -(-stop // size))
            most = max(2, min(_MOST_AHEAD, READ_AHEAD // size))
            depth = 1 if ranged else min(most, max(2, _FIRST_READ_AHEAD // size))
            pace = 0.0  # seconds that the reader takes for a chunk
            while start < stop:
                depth = max(1, min(depth, SHARED_READ_AHEAD // size // self._readers))
                # Chunks that the reader will not reach for a while wait for a ride.
                urgent = 1 + int(fetcher.lead / pace) if pace and fetcher.looks_ahead else most
                while parts and len(window) < (
                    depth if fetcher.may_ask_ahead else min(depth, urgent)
                ):
                    part, parts = parts[0], parts[1:]
                    wanted = min(stop, part * size + size) - max(start, part * size)
                    due = None if len(window) < urgent else len(window) * pace
                    source = self._recent.get((name, info.version, part)) if ranged else None
                    fetch = source or self._claim(guessed or {}, part, info)
                    window.append(
                        _Part(part, wanted, fetch or self._ask(name, info, part, wanted, due))
                    )
                for _, _, coming in itertools.islice(window, urgent):
                    if isinstance(coming, Fetch):
                        fetcher.hurry(coming)
                found = await self._next(name, info, window)
                if len(found.data) != min(size, info.size - start // size * size):
                    raise UnavailableError(f"the origin sent another part of {name!r}")
                if ranged:
                    self._remember((name, info.version, start // size), found)
                piece = found.data[start % size :][: stop - start]
                self._connection.ledger.read(found.digest, start % size, len(piece))
                start += len(piece)
                depth = min(most, 2 * depth)  # a player that seeks hangs up early, so start small
                del found
                given_at = runtime.now()
                yield info, piece
                pace += (runtime.now() - given_at - pace) / 2
        finally:
            self._readers -= 1
            for coming in (*begun.values(), *(part.source for part in window)):
                if isinstance(coming, Fetch):
                    fetcher.end(coming)

    def _claim(
        self, guessed: MutableMapping[int, Fetch], part: int, info: FileInfo
    ) -> Fetch | None:
        """No reader waits for a guess that may bring another version, or never be answered."""
        fetch = guessed.pop(part, None)
        if fetch and fetch.ahead and fetch.version.hex() != info.version:
            self._fetcher.end(fetch)
            return None
        return fetch

    def _ask(self, name: str, info: FileInfo, part: int, wanted: int, due: float | None) -> Fetch:
        if due is None:
            wanted, self._reread = min(wanted + self._reread, MAX_WANTED), 0
        get = Get(0, name, part, bytes.fromhex(info.version), wanted=wanted)
        return self._fetcher.start(get, due)

    async def _next(self, name: str, info: FileInfo, window: deque[_Part]) -> Found:
        """Take the first chunk out of the window."""
        part, wanted, source = window[0]
        if isinstance(source, Found):
            self._reread += wanted
            window.popleft()
            return source
        if source.ahead:
            with contextlib.suppress(XorcastError):
                await self._fetcher.wait_for(source)
            if not (source.found and _is_of(source.found, info)):  # it was asked for long ago
                self._fetcher.end(source)
                source = self._ask(name, info, part, wanted, None)
                window[0] = _Part(part, wanted, source)
        found = await self._fetcher.wait_for(source)
        if not _is_of(found, info):
            raise ChangedError(f"{name!r} has changed")
        window.popleft()
        if source.ahead:
            wanted, self._reread = wanted + self._reread, 0
        self._fetcher.end(source, wanted)
        return found

    def _remember(self, key: tuple[str, str, int], found: Found) -> None:
        if key not in self._recent:
            self._recent[key] = found
            self._recent_size += len(found.data)
            while self._recent_size > _RECENT_SIZE or len(self._recent) > 64:
                self._recent_size -= len(self._recent.popitem(last=False)[1].data)


def info_of(found: Found) -> FileInfo:
    return FileInfo(found.size, found.modified, found.version.hex())


def _is_of(found: Found, info: FileInfo) -> bool:
    """A web server may give the same version a new date."""
    return (found.size, found.version.hex()) == (info.size, info.version)


def _checked(name: str) -> str:
    try:
        if len(name.encode()) <= MAX_NAME_SIZE:
            return name
    except UnicodeEncodeError:
        pass
    raise NotFoundError(f"no such file: {name[:200]!r}")
