"""Whole files and ranges, from chunk requests."""

import asyncio
from collections import OrderedDict, deque
from collections.abc import AsyncGenerator, Sequence
from typing import NamedTuple

from xorcast.errors import ChangedError, NotFoundError, UnavailableError
from xorcast.limits import MAX_NAME_SIZE, MAX_WANTED
from xorcast.wire.messages import Browse, Found, Get, Listing, Stat
from xorcast_client.link.connection import Connection

READ_AHEAD = 4 << 20  # bytes that one reader may have asked for and not taken, or two chunks
SHARED_READ_AHEAD = 32 << 20  # split between all readers, but each may have one chunk
_FIRST_READ_AHEAD = 1 << 20
_MOST_AHEAD = 16  # chunks
_RECENT_SIZE = 8 << 20  # players ask for several ranges within one chunk


class FileInfo(NamedTuple):
    size: int
    modified: int  # seconds since 1970
    version: str  # changes whenever the content may have


class Files:
    def __init__(self, connection: Connection) -> None:
        self._connection = connection
        self._recent: OrderedDict[tuple[str, str, int], Found] = OrderedDict()
        self._recent_size = 0
        self._reread = 0  # bytes taken from those, which the origin has not been told of
        self._readers = 0

    async def stat(self, name: str) -> FileInfo:
        return _info(await self._ask(Stat(0, _checked(name))))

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
        self, name: str, info: FileInfo | None = None, start: int = 0, stop: int | None = None
    ) -> AsyncGenerator[tuple[FileInfo, bytes]]:
        """Verified pieces of one version: `info`'s, or else the current one.

        Yields at least once, so even an empty file gives its info. Raises ChangedError rather
        than go on with another version. Close the generator to withdraw its open requests.
        """
        ranged = bool(start) or stop is not None
        if info is None and ranged:
            info = await self.stat(name)
        ahead: deque[asyncio.Task[Found]] = deque()
        self._readers += 1
        try:
            info = info or await self._begin(_checked(name), ahead)
            stop = info.size if stop is None else min(stop, info.size)
            if start >= stop:
                yield info, b""
            size = self._connection.chunk_size  # a version holds for one chunk size only
            parts = iter(range(start // size + len(ahead), -(-stop // size)))
            most = max(2, min(_MOST_AHEAD, READ_AHEAD // size))
            depth = 1 if ranged else min(most, max(2, _FIRST_READ_AHEAD // size))
            while start < stop:
                depth = max(1, min(depth, SHARED_READ_AHEAD // size // self._readers))
                while len(ahead) < depth and (part := next(parts, None)) is not None:
                    wanted = min(stop, part * size + size) - max(start, part * size)
                    ahead.append(asyncio.create_task(self._chunk(name, info, part, wanted, ranged)))
                found = await ahead[0]
                ahead.popleft()
                if _info(found) != info:
                    raise ChangedError(f"{name!r} has changed")
                if len(found.data) != min(size, info.size - start // size * size):
                    raise UnavailableError(f"the origin sent another part of {name!r}")
                piece = found.data[start % size :][: stop - start]
                start += len(piece)
                depth = min(most, 2 * depth)  # a player that seeks hangs up early, so start small
                del found
                yield info, piece
        finally:
            self._readers -= 1
            for task in ahead:
                if not task.cancel() and not task.cancelled():
                    task.exception()  # seen, so that asyncio does not log it

    async def _begin(self, name: str, ahead: deque[asyncio.Task[Found]]) -> FileInfo:
        """Ask for the first chunk, and return as soon as we know how many more to ask for."""
        announced: asyncio.Future[Found] = asyncio.get_running_loop().create_future()
        ahead.append(first := asyncio.create_task(self._ask(Get(0, name, 0), announced)))
        await asyncio.wait([announced, first], return_when=asyncio.FIRST_COMPLETED)
        return _info((first if first.done() else announced).result())

    async def _chunk(self, name: str, info: FileInfo, part: int, wanted: int, keep: bool) -> Found:
        key = (name, info.version, part)
        if keep and key in self._recent:
            self._reread += wanted
            return self._recent[key]
        wanted, self._reread = min(wanted + self._reread, MAX_WANTED), 0
        found = await self._ask(Get(0, name, part, bytes.fromhex(info.version), wanted=wanted))
        if keep and key not in self._recent:
            self._recent[key] = found
            self._recent_size += len(found.data)
            while self._recent_size > _RECENT_SIZE or len(self._recent) > 64:
                self._recent_size -= len(self._recent.popitem(last=False)[1].data)
        return found

    async def _ask(
        self, request: Get | Stat, announced: asyncio.Future[Found] | None = None
    ) -> Found:
        found = await self._connection.ask(request, announced)
        assert isinstance(found, Found)
        return found


def _info(found: Found) -> FileInfo:
    return FileInfo(found.size, found.modified, found.version.hex())


def _checked(name: str) -> str:
    try:
        if len(name.encode()) <= MAX_NAME_SIZE:
            return name
    except UnicodeEncodeError:
        pass
    raise NotFoundError(f"no such file: {name[:200]!r}")
