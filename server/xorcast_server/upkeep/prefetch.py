"""Finding chunks of the library that the cache list still has room for."""

import asyncio
import contextlib
from collections.abc import Iterator

from xorcast.coding.slot import count_chunks
from xorcast.errors import XorcastError
from xorcast_server.files.catalog import Source
from xorcast_server.files.library import Folder
from xorcast_server.origin import Origin

_INTERVAL = 30.0  # seconds between walks through the library


class Prefetch:
    def __init__(self, origin: Origin, folder: Folder) -> None:
        self.folder = folder
        self.busy = False  # whether to ask again at once; otherwise it wakes the origin
        self._origin = origin
        self._listed = origin.directory.cache_list()
        self._parts = self._walk()
        self._finding: asyncio.Future[tuple[str, int] | None] | None = None
        self._walk_at = 0.0

    async def next_chunk(self, now: float) -> tuple[Source, bytes] | None:
        """An unlisted chunk, if one is at hand whose listing would evict nothing."""
        part = self._next_part(now)
        self.busy = part is not None
        catalog, placement = self._origin.catalog, self._origin.directory.placement
        with contextlib.suppress(XorcastError):
            source = (await catalog.locate(*part))[1] if part else None
            if source and source.chunk.digest not in self._listed.by_digest:
                length = source.chunk.length
                if self._listed.has_room(length) and placement.share_size(length):
                    return source, await catalog.read_one(source)
        return None

    def _next_part(self, now: float) -> tuple[str, int] | None:
        if now < self._walk_at or not self._listed.has_room(self._origin.inline_size):
            return None
        # Finding the next one may take a whole walk, and slots must not wait for that.
        if not self._finding:
            self._finding = asyncio.ensure_future(
                asyncio.to_thread(lambda: next(self._parts, None))
            )
            self._finding.add_done_callback(lambda _: self._origin.wake())
        if not self._finding.done():
            return None
        part, self._finding = self._finding.result(), None
        if not part:
            self._parts, self._walk_at = self._walk(), now + _INTERVAL
        return part

    def _walk(self) -> Iterator[tuple[str, int]]:
        """The names and chunk numbers that there is still room for."""
        chunk_size = self._origin.catalog.chunk_size
        for name, size in self.folder.walk():
            parts = count_chunks(size, chunk_size) if size > self._origin.inline_size else 0
            for part in range(parts):
                if self._listed.has_room(min(chunk_size, size - part * chunk_size)):
                    yield name, part
