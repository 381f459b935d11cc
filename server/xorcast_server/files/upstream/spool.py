"""Chunks on the origin's disk, by hash. The least recently used make room."""

import asyncio
import contextlib
import logging
import os
import re
from collections import OrderedDict
from collections.abc import Iterable
from pathlib import Path

from xorcast.chunks import Chunk, digest_of
from xorcast.errors import UnavailableError

log = logging.getLogger("xorcast.origin")

MAX_CHUNKS = 500_000
_BLOCK = 4096
_NAME = re.compile(r"[0-9a-f]{64}(\.[0-9a-f]{8})?")  # with the suffix, it is being written


class Spool:
    """Nothing is synced: each chunk is checked when it is read."""

    def __init__(self, folder: Path, budget: int) -> None:
        self.size = 0  # in whole blocks, with what is being written
        self.budget = budget
        self._folder = folder
        self._sizes: OrderedDict[bytes, int] = OrderedDict()  # the least recently used first
        found = []
        for path in folder.glob("[0-9a-f][0-9a-f]/*"):
            with contextlib.suppress(OSError):
                if (match := _NAME.fullmatch(path.name)) and match[1]:
                    path.unlink()
                elif match and path.name.startswith(path.parent.name):
                    status = path.stat()
                    found.append((status.st_mtime, bytes.fromhex(path.name), status.st_size))
        for _, digest, length in sorted(found):
            self._sizes[digest] = _blocks(length)
            self.size += _blocks(length)
        self._delete(self._make_room(0))

    def touch(self, digest: bytes) -> bool:
        """Whether it is here."""
        if here := digest in self._sizes:
            self._sizes.move_to_end(digest)
        return here

    async def put(self, digest: bytes, data: bytes) -> None:
        if self.touch(digest):
            return
        try:
            await self._put(digest, data)
        except OSError as error:
            # Others may need the disk too, so stay below what it has just failed at.
            if self.size > 16 * len(data):
                self.budget = self.size * 3 // 4
                log.warning("the spool shrinks to %d bytes: %s", self.budget, error.strerror)
            try:
                await self._put(digest, data)
            except OSError:
                raise UnavailableError(f"cannot write to the spool: {error.strerror}") from None

    async def get(self, chunks: Iterable[Chunk]) -> dict[Chunk, bytes]:
        """Those that are here and intact."""
        wanted = {chunk for chunk in chunks if self.touch(chunk.digest)}
        read = await asyncio.to_thread(lambda: {chunk: self._read(chunk) for chunk in wanted})
        for chunk in wanted:
            if read[chunk] is None:
                self.size -= self._sizes.pop(chunk.digest, 0)
        return {chunk: data for chunk, data in read.items() if data is not None}

    async def _put(self, digest: bytes, data: bytes) -> None:
        size = _blocks(len(data))
        evicted = self._make_room(size)
        self.size += size

        def written(job: asyncio.Future[None]) -> None:
            if job.cancelled() or job.exception() or digest in self._sizes:
                self.size -= size
            else:
                self._sizes[digest] = size

        # A write that has begun is counted, even if nobody waits for it any more.
        job = asyncio.get_running_loop().run_in_executor(None, self._write, evicted, digest, data)
        job.add_done_callback(written)
        await asyncio.shield(job)

    def _make_room(self, size: int) -> list[bytes]:
        evicted = []
        while self._sizes and (self.size + size > self.budget or len(self._sizes) >= MAX_CHUNKS):
            digest, freed = self._sizes.popitem(last=False)
            self.size -= freed
            evicted.append(digest)
        return evicted

    def _write(self, evicted: list[bytes], digest: bytes, data: bytes) -> None:
        self._delete(evicted)
        path = self._path(digest)
        path.parent.mkdir(parents=True, exist_ok=True)
        draft = path.with_suffix(f".{os.urandom(4).hex()}")
        try:
            draft.write_bytes(data)
            draft.rename(path)
        except OSError:
            draft.unlink(missing_ok=True)
            raise

    def _read(self, chunk: Chunk) -> bytes | None:
        with contextlib.suppress(OSError), open(self._path(chunk.digest), "rb") as file:
            if digest_of(data := file.read(chunk.length + 1)) == chunk.digest:
                with contextlib.suppress(OSError):
                    os.utime(file.fileno())  # the order of use outlasts a restart
                return data
        self._delete([chunk.digest])
        return None

    def _delete(self, digests: list[bytes]) -> None:
        for digest in digests:
            with contextlib.suppress(OSError):
                self._path(digest).unlink()

    def _path(self, digest: bytes) -> Path:
        return self._folder / digest[:1].hex() / digest.hex()


def _blocks(length: int) -> int:
    return -(-length // _BLOCK) * _BLOCK
