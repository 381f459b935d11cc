"""Finds the files that sites have overheard whole, so that they can be told what they hold."""

from collections.abc import Container, Iterator
from dataclasses import dataclass, field
from math import inf

from cachetools import LRUCache

from xorcast.chunks import count_chunks
from xorcast.policy.directory import Directory
from xorcast.wire.http import size_of
from xorcast.wire.messages import Found

MAX_BYTES = 64 << 20  # of memory, by the estimate below
RETOLD_AFTER = 600.0  # seconds, at least: the sites' time for stale use counts from the record
_FILE_COST, _CHUNK_COST = 1500, 200


@dataclass(slots=True)
class _File:
    version: bytes
    parts: int
    found: Found | None = None  # as anybody may have it
    confirmed: float = 0.0
    digests: dict[int, bytes] = field(default_factory=dict)
    compressed: dict[int, int] = field(default_factory=dict)  # lengths, by part
    told: int = 0  # seats
    told_at: float = -inf

    def cost(self) -> int:
        headers = 4 * size_of(self.found.headers) if self.found else 0
        return _FILE_COST + _CHUNK_COST * self.parts + headers


class Overheard:
    def __init__(self, directory: Directory, chunk_size: int) -> None:
        self._directory, self._chunk_size = directory, chunk_size
        self._files = LRUCache[str, _File](MAX_BYTES, _File.cost)
        self._due: set[str] = set()

    def answered(self, name: str, found: Found, part: int, public: bool, now: float) -> None:
        """With `public`, the answer is the latest, and the same for any plain request."""
        file = self._files.get(name)
        if not file or file.version != found.version:
            file = _File(found.version, count_chunks(found.size, self._chunk_size))
        if found.digest:
            file.digests[part], file.compressed[part] = found.digest, found.compressed
        if public:
            file.found, file.confirmed = found._replace(request=0, digest=b"", compressed=0), now
            if now - file.told_at > max(RETOLD_AFTER, found.life.fresh):
                file.told = 0
        if (public or self._files.get(name) is not file) and file.cost() <= MAX_BYTES:
            self._files[name] = file
        self.sent(name)

    def sent(self, name: str) -> None:
        """One of its chunks has been."""
        if (file := self._files.get(name)) and file.found and len(file.digests) == file.parts:
            self._due.add(name)

    def forget(self, names: Container[str]) -> None:
        for name in [name for name in self._files if name in names]:
            del self._files[name]

    def take(
        self, gateways: int, now: float
    ) -> Iterator[tuple[str, Found, list[bytes], dict[int, int], float, int]]:
        """Name, answer, hashes and lengths, when that was true, and the seats yet to be told."""
        due, self._due = self._due, set()
        for name in sorted(due):
            if not ((file := self._files.get(name)) and file.found and gateways & ~file.told):
                continue
            if len(digests := [file.digests[part] for part in sorted(file.digests)]) < file.parts:
                continue
            holders = self._holders(digests)
            heard = holders.bit_count() > 1 or holders & self._directory.audience.larger
            if heard and (seats := holders & gateways & ~file.told):
                file.told_at = file.told_at if file.told else now
                file.told |= seats
                yield name, file.found, digests, file.compressed, file.confirmed, seats

    def _holders(self, digests: list[bytes]) -> int:
        """A larger site that has its share has mostly kept the chunk from which it cut that."""
        directory, seats = self._directory, -1
        for digest in digests:
            if not (seats and (entry := directory.peek(digest))):
                return 0
            seats &= entry.usable
            if not directory.holdings.is_whole(entry):
                seats &= directory.audience.larger
        return seats
