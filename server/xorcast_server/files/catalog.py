"""From a file's name to its chunks. A chunk is hashed when it is first asked for."""

import asyncio
import os
from collections import OrderedDict
from collections.abc import Callable, Iterable, Mapping
from typing import NamedTuple, TypeVar

from xorcast.coding.slot import Chunk, digest_of
from xorcast.errors import ChangedError, XorcastError
from xorcast_server.files.library import FileInfo, Library

MAX_DIGESTS = 100_000

Key = TypeVar("Key")


class Source(NamedTuple):
    """Where a chunk's bytes are."""

    name: str
    version: bytes
    start: int
    chunk: Chunk


class Catalog:
    def __init__(
        self, library: Library, chunk_size: int, renewed: Mapping[bytes, bytes] | None = None
    ) -> None:
        self.library = library
        self.chunk_size = chunk_size
        # New versions for files whose bytes changed while their times did not (through mmap, say).
        self.renewed = dict(renewed or {})
        self.on_renewal: Callable[[Mapping[bytes, bytes]], None] = lambda renewed: None
        self._digests: OrderedDict[tuple[bytes, int], bytes] = OrderedDict()

    def remember(self, sources: Iterable[Source]) -> None:
        """Take over the hashes of an earlier run."""
        for _, version, start, chunk in sources:
            self._note(version, start, chunk.digest)

    def info(self, name: str) -> FileInfo:
        return self._public(self.library.info(name))

    async def locate(
        self, name: str, part: int, version: bytes = b""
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
        if not (digest := self._digests.get(self._key(stored.version, start))):
            digest = await asyncio.to_thread(
                lambda: digest_of(self.library.read(name, stored.version, start, length))
            )
            if self._public(stored) != info:
                raise ChangedError(f"{name!r} has changed")
        self._note(stored.version, start, digest)
        return info, Source(name, stored.version, start, Chunk(digest, length))

    async def read(self, sources: Iterable[Source]) -> dict[Source, bytes | XorcastError]:
        """Each source's bytes, checked against its hash, or the reason why they are gone."""
        altered: list[Source] = []

        def attempt(source: Source) -> bytes | XorcastError:
            name, version, start, chunk = source
            try:
                data = self.library.read(name, version, start, chunk.length)
            except XorcastError as error:
                return error
            if digest_of(data) != chunk.digest:
                altered.append(source)
                return ChangedError(f"{name!r} has changed")
            return data

        distinct = set(sources)
        read = await asyncio.to_thread(lambda: {source: attempt(source) for source in distinct})
        for _, version, start, chunk in altered:
            if self._digests.get(self._key(version, start)) == chunk.digest:  # not yet renewed
                self.renewed[version] = os.urandom(12)
                _trim(self.renewed)
                self.on_renewal(self.renewed)
        return read

    async def read_one(self, source: Source) -> bytes:
        data = (await self.read([source]))[source]
        if isinstance(data, XorcastError):
            raise data
        return data

    def _key(self, version: bytes, start: int) -> tuple[bytes, int]:
        return self.renewed.get(version, version), start

    def _note(self, version: bytes, start: int, digest: bytes) -> None:
        key = self._key(version, start)
        self._digests[key] = digest
        self._digests.move_to_end(key)
        _trim(self._digests)

    def _public(self, info: FileInfo) -> FileInfo:
        """A chunk's number means other bytes under another chunk size, so that is part of it."""
        version = self.renewed.get(info.version, info.version) + self.chunk_size.to_bytes(4)
        return info._replace(version=digest_of(version)[:12])


def _trim(cache: dict[Key, bytes]) -> None:
    if len(cache) > MAX_DIGESTS:
        del cache[next(iter(cache))]
