"""From a file's name to its chunks. A chunk is hashed when it is first asked for."""

import asyncio
import os
from collections import OrderedDict
from collections.abc import Callable, Iterable, Mapping
from typing import TypeVar

from xorcast.chunks import Chunk, Source, digest_of
from xorcast.errors import ChangedError, XorcastError
from xorcast_server.files.library import FileInfo, Library

MAX_DIGESTS = 100_000

Key = TypeVar("Key")


class Catalog:
    """Files up to `inline_size` go in the answer, uncached. `known` are an earlier run's hashes."""

    def __init__(
        self,
        library: Library,
        chunk_size: int,
        inline_size: int = 0,
        known: Iterable[Source] = (),
        renewed: Mapping[bytes, bytes] | None = None,
        on_renewal: Callable[[Mapping[bytes, bytes]], None] = lambda renewed: None,
    ) -> None:
        self.library = library
        self.chunk_size = chunk_size
        self.inline_size = inline_size
        # New versions for files whose bytes changed while their times did not (through mmap, say).
        self.renewed = dict(renewed or {})
        self._on_renewal = on_renewal
        self._digests: OrderedDict[tuple[bytes, int], bytes] = OrderedDict()
        for _, version, start, chunk in known:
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

    async def read(
        self, sources: Iterable[Source], follow: bool = False
    ) -> dict[Source, tuple[Source, bytes] | XorcastError]:
        """Where each chunk was found and its checked bytes, or the reason why they are gone."""
        found: dict[Source, tuple[Source, bytes] | XorcastError] = {}
        for source, data in (await self._read(sources)).items():
            found[source] = data if isinstance(data, XorcastError) else (source, data)
            if follow and isinstance(data, ChangedError):
                try:
                    found[source] = await self._follow(source)
                except XorcastError as error:
                    found[source] = error
        return found

    async def _follow(self, source: Source) -> tuple[Source, bytes]:
        """A file gets a new version from a chmod or a restore too, and its chunks then stand."""
        _, moved = await self.locate(source.name, source.start // self.chunk_size)
        if not moved or moved.chunk != source.chunk:
            raise ChangedError(f"{source.name!r} has changed")
        return moved, await self.read_one(moved)

    async def _read(self, sources: Iterable[Source]) -> dict[Source, bytes | XorcastError]:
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
                self._on_renewal(self.renewed)
        return read

    async def read_one(self, source: Source) -> bytes:
        data = (await self._read([source]))[source]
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
