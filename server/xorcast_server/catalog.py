"""From a file's name to its chunks. A chunk is hashed when it is first asked for."""

import asyncio
from collections import OrderedDict
from collections.abc import Iterable
from typing import NamedTuple, TypeVar

from xorcast.errors import ChangedError, XorcastError
from xorcast.slot import Chunk, digest_of
from xorcast_server.library import FileInfo, Library

MAX_DIGESTS = 100_000

Key = TypeVar("Key")


class Source(NamedTuple):
    """Where a chunk's bytes are."""

    name: str
    version: bytes
    start: int
    chunk: Chunk


class Catalog:
    def __init__(self, library: Library, chunk_size: int) -> None:
        self.library = library
        self.chunk_size = chunk_size
        self._digests: OrderedDict[tuple[bytes, int], bytes] = OrderedDict()
        # Files whose bytes changed while their times did not (written through mmap, say).
        self._renewed: dict[bytes, bytes] = {}

    def info(self, name: str) -> FileInfo:
        return self._public(self.library.info(name))

    async def locate(
        self, name: str, part: int, version: bytes = b"", rehash: bool = False
    ) -> tuple[FileInfo, Source | None]:
        """A file, and one of its chunks if it has so many."""
        stored = self.library.info(name)
        info = self._public(stored)
        if version and version != info.version:
            raise ChangedError(f"{name!r} has changed")
        start = part * self.chunk_size
        length = min(self.chunk_size, info.size - start)
        if length <= 0:
            return info, None
        key = (info.version, part)
        digest = known = self._digests.get(key)
        if digest is None or rehash:
            digest = await asyncio.to_thread(
                lambda: digest_of(self.library.read(name, stored.version, start, length))
            )
            if known not in (None, digest):
                self._renewed[stored.version] = digest_of(info.version + digest)[:12]
                _trim(self._renewed)
                raise ChangedError(f"{name!r} has changed")
        self._digests[key] = digest
        self._digests.move_to_end(key)
        _trim(self._digests)
        return info, Source(name, stored.version, start, Chunk(digest, length))

    async def read(
        self, sources: Iterable[Source], verify: bool = False
    ) -> dict[Source, bytes | XorcastError]:
        """Each source's bytes, or the reason why they are gone."""

        def read_one(source: Source) -> bytes | XorcastError:
            name, version, start, chunk = source
            try:
                data = self.library.read(name, version, start, chunk.length)
            except XorcastError as error:
                return error
            if verify and digest_of(data) != chunk.digest:
                return ChangedError(f"{name!r} has changed")
            return data

        distinct = set(sources)
        return await asyncio.to_thread(lambda: {source: read_one(source) for source in distinct})

    def _public(self, info: FileInfo) -> FileInfo:
        """A chunk's number means other bytes under another chunk size, so that is part of it."""
        version = self._renewed.get(info.version, info.version) + self.chunk_size.to_bytes(4)
        return info._replace(version=digest_of(version)[:12])


def _trim(cache: dict[Key, bytes]) -> None:
    if len(cache) > MAX_DIGESTS:
        del cache[next(iter(cache))]
