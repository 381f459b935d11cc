"""Puts compressed chunks in the place of a supply's text (`xorcast/compression.py`).

A chunk stays plain for an asker that cannot unpack or already holds it so, and once its file has
shown bytes that are no text. Either form is right for any part of a file.
"""

import asyncio
from collections.abc import Iterable
from typing import Any
from weakref import WeakValueDictionary

from cachetools import LRUCache

from xorcast import compression
from xorcast.chunks import Chunk, Source, digest_of
from xorcast.compression import compressed_source, is_compressed, plain_source
from xorcast.errors import ChangedError, XorcastError
from xorcast.limits import MAX_LISTED
from xorcast.wire.patterns import Patterns
from xorcast_server.files.supply import ORIGIN, Asker, Located, Outcomes, Purged, Relayed, Supply

MAX_KEPT = 32 << 20  # bytes of compressed chunks that need not be made again
_MOST_BINARY = 65_536  # files
_BRIEF = 32 << 10  # bytes that are compressed in less time than a thread would cost


class Compressing:
    """A `Supply`. `known` are the sources that an earlier run has listed."""

    def __init__(self, plain: Supply, known: Iterable[Source] = ()) -> None:
        self.plain = plain
        self._forms = LRUCache[bytes, Chunk](MAX_LISTED)  # of text, by the plain chunk's digest
        self._binary = LRUCache[tuple[str, bytes], None](_MOST_BINARY)  # names and versions
        self._kept = LRUCache[Chunk, bytes](MAX_KEPT, lambda data: max(len(data), 1024))
        self._turns = WeakValueDictionary[bytes, asyncio.Lock]()  # to look at a chunk
        for source in known:
            if is_compressed(source) and compression.is_reproducible(source):
                self._forms[plain_source(source).chunk.digest] = source.chunk

    def __getattr__(self, name: str) -> Any:
        """All that is not about chunks."""
        return getattr(self.plain, name)

    async def locate(
        self, name: str, part: int, version: bytes = b"", asker: Asker = ORIGIN
    ) -> Located | Relayed:
        if not asker.unpacks:
            return await self.plain.locate(name, part, version, asker)

        def holds(chunk: Chunk) -> bool:
            return asker.holds(self._forms.get(chunk.digest, chunk))

        located = await self.plain.locate(name, part, version, asker._replace(holds=holds))
        if isinstance(located, Relayed) or not (source := located[1]):
            return located
        if not (form := self._forms.get(source.chunk.digest)):
            form = source.chunk if asker.holds(source.chunk) else await self._form_of(source)
        return located if form == source.chunk else (located[0], compressed_source(source, form))

    async def read(self, sources: Iterable[Source], follow: bool = False) -> Outcomes:
        """The plain bytes are read each time, since only that shows some changes of a file."""
        plain = {source: plain_source(source) for source in sources}
        read, outcomes = await self.plain.read(plain.values(), follow), Outcomes()
        for source, inner in plain.items():
            outcomes[source] = outcome = read[inner]
            if source != inner and not isinstance(outcome, XorcastError):
                try:
                    data = await self._bytes_of(source, outcome[1])
                    outcomes[source] = compressed_source(outcome[0], source.chunk), data
                except ChangedError as error:
                    outcomes[source] = error
        return outcomes

    async def read_one(self, source: Source) -> bytes:
        data = await self.plain.read_one(plain_source(source))
        return await self._bytes_of(source, data) if is_compressed(source) else data

    async def purge(self, patterns: Patterns) -> Purged:
        purged = await self.plain.purge(patterns)
        self._kept.clear()
        forms = filter(None, map(self._forms.get, purged.digests))
        return purged._replace(digests=purged.digests | {form.digest for form in forms})

    async def _form_of(self, source: Source) -> Chunk:
        digest = source.chunk.digest
        async with self._turns.setdefault(digest, asyncio.Lock()):
            unseen = digest not in self._forms and source[:2] not in self._binary
            if unseen and (data := await self.plain.peek(source)):
                if not compression.is_text(data):
                    self._binary[source[:2]] = None
                elif made := await self._compress(data):
                    self._forms[digest] = made[0]
                else:
                    self._forms[digest] = source.chunk
        return self._forms.get(digest, source.chunk)

    async def _bytes_of(self, source: Source, plain: bytes) -> bytes:
        if data := self._kept.get(source.chunk):
            return data
        if not (made := await self._compress(plain)) or made[0] != source.chunk:
            raise ChangedError(f"{source.name[:200]!r} now compresses to other bytes")
        return made[1]

    async def _compress(self, plain: bytes) -> tuple[Chunk, bytes] | None:
        if len(plain) <= _BRIEF:
            data = compression.compressed(plain)
        else:
            data = await asyncio.to_thread(compression.compressed, plain)
        if not data:
            return None
        self._kept[chunk := Chunk(digest_of(data), len(data))] = data
        return chunk, data
