"""The chunks that caches should hold, within a budget."""

from collections import OrderedDict
from collections.abc import Callable, Iterator, Sequence
from itertools import chain

from xorcast.limits import MAX_LISTED
from xorcast.policy.entry import Entry
from xorcast.policy.eviction import Eviction
from xorcast.policy.shelf import Row


class CacheList:
    """The paper's N′ partly cached files. `budget` and `size` are sums of weights.

    Its size and length count what is on the shelf. It has, and iterates over, only the rest.
    """

    def __init__(self, budget: int, eviction: Eviction) -> None:
        self.budget = budget
        self.size = 0
        self.by_digest: dict[bytes, Entry] = {}
        self.eviction = eviction
        self.held: dict[Entry, None] = {}  # take their room, but are not for this list to evict
        self.kept = 0  # the weight of those of them that were pushed
        self.longest: float = MAX_LISTED  # in memory
        self.shelved = 0  # entries
        # They have come from the shelf without a request, and so have no new place in the order.
        self.visitors: OrderedDict[Entry, Row] = OrderedDict()
        self.stalest: Entry | None = None  # the visitor that was at the shelf's stale end

    def __iter__(self) -> Iterator[Entry]:
        return chain(self.eviction, self.held, self.visitors)

    def __len__(self) -> int:
        return len(self.by_digest) + self.shelved

    @property
    def working(self) -> int:
        """How many entries could go to the shelf, apart from visitors."""
        return len(self.by_digest) - len(self.held) - len(self.visitors)

    def has_room(self, weight: int, count: int = 1) -> bool:
        return self.size + weight <= self.budget and len(self.by_digest) + count <= self.longest

    def touch(self, entry: Entry) -> None:
        if entry in self.visitors:
            self._end_visit(entry)
            self.eviction.add(entry)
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

    def visit(self, entry: Entry, row: Row) -> None:
        self.by_digest[entry.chunk.digest], self.visitors[entry] = entry, row
        self.shelved -= 1

    def shelve(self, entry: Entry) -> None:
        self.remove(entry)
        self.size += entry.weight
        self.shelved += 1

    def victim(self) -> Entry:
        """If any are shelved, `stalest` has to be known."""
        return self.stalest or next(iter(self.visitors), None) or self.eviction.victim()

    def admit(
        self, entries: Sequence[Entry], may_evict: Callable[[], bool] = lambda: True
    ) -> list[Entry]:
        """List as many of the entries as fit, the last first, and return the ones evicted.

        Room is made before any is added, so that a slot's misses never evict each other.
        The list stays over its budget once `may_evict` says no.
        """
        fitting, needed = [], 0
        for entry in reversed(entries):
            if needed + entry.weight <= self.budget:
                fitting.append(entry)
                needed += entry.weight
        evicted = []
        while not self.has_room(needed, len(fitting)) and may_evict():
            evicted.append(self.victim())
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
        if entry in self.visitors:
            self._end_visit(entry)
        else:
            self.eviction.remove(entry)
        self.size -= entry.weight

    def _end_visit(self, entry: Entry) -> None:
        del self.visitors[entry]
        if entry is self.stalest:
            self.stalest = None
