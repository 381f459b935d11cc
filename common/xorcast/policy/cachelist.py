"""The chunks that caches should hold, and which clients are known to hold them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from xorcast.chunks import NOWHERE, Chunk, Source
from xorcast.limits import MAX_LISTED
from xorcast.policy.eviction import Eviction


@dataclass(slots=True, eq=False)
class Entry:
    """A listed chunk. Sets of seats are the bits of an integer."""

    id: int
    chunk: Chunk
    source: Source = NOWHERE
    holders: int = 0  # have confirmed their share
    learners: int = 0  # were sent it ahead of all their later slots, and have not answered yet
    filling: int = 0  # were sent it by a path that later slots may overtake

    @property
    def usable(self) -> int:
        """The seats that will hold their share when the next slot reaches them."""
        return self.holders | self.learners


class CacheList:
    """The paper's N′ partly cached files, counted in bytes of whole chunks."""

    def __init__(self, capacity: int, eviction: Eviction) -> None:
        self.capacity = capacity
        self.size = 0
        self.by_digest: dict[bytes, Entry] = {}
        self._by_id: dict[int, Entry] = {}
        self.eviction = eviction

    def __iter__(self) -> Iterator[Entry]:
        return (self._by_id[chunk] for chunk in self.eviction)

    def has_room(self, length: int, count: int = 1) -> bool:
        return self.size + length <= self.capacity and len(self._by_id) + count <= MAX_LISTED

    def admit(self, entries: Sequence[Entry]) -> list[Entry]:
        """List as many of the entries as fit, the last first, and return the ones evicted.

        Room is made before any is added, so that a slot's misses never evict each other.
        """
        fitting, needed = [], 0
        for entry in reversed(entries):
            if needed + entry.chunk.length <= self.capacity:
                fitting.append(entry)
                needed += entry.chunk.length
        evicted = []
        while not self.has_room(needed, len(fitting)):
            evicted.append(self._by_id[self.eviction.victim()])
            self.remove(evicted[-1])
        for entry in reversed(fitting):
            self.by_digest[entry.chunk.digest] = self._by_id[entry.id] = entry
            self.eviction.add(entry.id)
        self.size += needed
        return evicted

    def remove(self, entry: Entry) -> None:
        del self.by_digest[entry.chunk.digest], self._by_id[entry.id]
        self.eviction.remove(entry.id)
        self.size -= entry.chunk.length
