"""The chunks that caches should hold, within a budget."""

from collections.abc import Iterator, Sequence
from itertools import chain

from xorcast.limits import MAX_LISTED
from xorcast.policy.entry import Entry
from xorcast.policy.eviction import Eviction


class CacheList:
    """The paper's N′ partly cached files. `budget` and `size` are sums of weights."""

    def __init__(self, budget: int, eviction: Eviction) -> None:
        self.budget = budget
        self.size = 0
        self.by_digest: dict[bytes, Entry] = {}
        self.eviction = eviction
        self.held: dict[Entry, None] = {}  # take their room, but are not for this list to evict
        self.kept = 0  # the weight of those of them that were pushed

    def __iter__(self) -> Iterator[Entry]:
        return chain(self.eviction, self.held)

    def __len__(self) -> int:
        return len(self.by_digest)

    def has_room(self, weight: int, count: int = 1) -> bool:
        return self.size + weight <= self.budget and len(self.by_digest) + count <= MAX_LISTED

    def touch(self, entry: Entry) -> None:
        if entry not in self.held:
            self.eviction.touch(entry)

    def hold(self, entry: Entry) -> None:
        """It may be listed already. The list may be over its budget until the next `admit`."""
        if entry.chunk.digest in self.by_digest:
            self.remove(entry)
        self.by_digest[entry.chunk.digest], self.held[entry] = entry, None
        self.size += entry.weight

    def release(self, entry: Entry) -> None:
        del self.held[entry]
        self.eviction.add(entry)

    def admit(self, entries: Sequence[Entry]) -> list[Entry]:
        """List as many of the entries as fit, the last first, and return the ones evicted.

        Room is made before any is added, so that a slot's misses never evict each other.
        """
        fitting, needed = [], 0
        for entry in reversed(entries):
            if needed + entry.weight <= self.budget:
                fitting.append(entry)
                needed += entry.weight
        evicted = []
        while not self.has_room(needed, len(fitting)):
            evicted.append(self.eviction.victim())
            self.remove(evicted[-1])
        for entry in reversed(fitting):
            self.by_digest[entry.chunk.digest] = entry
            self.eviction.add(entry)
        self.size += needed
        return evicted

    def reweigh(self, entry: Entry, weight: int) -> None:
        """The list may be over its budget until the next `admit`."""
        self.size += weight - entry.weight
        entry.weight = weight

    def remove(self, entry: Entry) -> None:
        del self.by_digest[entry.chunk.digest]
        self.eviction.remove(entry)
        self.size -= entry.weight
