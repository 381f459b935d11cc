"""Each client's own part: whole chunks that it has asked for, the least recently used first."""

from collections import deque
from collections.abc import Iterable

from xorcast.chunks import Want
from xorcast.coding.slot import Own
from xorcast.limits import MAX_LISTED
from xorcast.policy.cachelist import CacheList
from xorcast.policy.entry import BYTE, Entry
from xorcast.policy.eviction import LeastRecent
from xorcast.policy.holdings import Holdings


class OwnParts:
    """Sizes are sums of weights. All parts together list at most MAX_LISTED chunks."""

    def __init__(self, holdings: Holdings, whole: int, budget: int) -> None:
        self.parts: dict[int, CacheList] = {}  # by seat; none is empty
        self._holdings = holdings
        self._whole = whole  # the layout
        self._budget = budget
        self._count = 0

    def find(self, want: Want) -> Entry | None:
        part = self.parts.get(want.seat)
        return part.by_digest.get(want.chunk.digest) if part else None

    def size(self, seat: int) -> int:
        return part.size if (part := self.parts.get(seat)) else 0

    def take(self, want: Want, limit: int) -> Own | None:
        """The asker is to keep the chunk, in a part of at most `limit`."""
        chunk, seat = want.chunk, want.seat
        if (weight := chunk.length * BYTE) > limit:
            return None
        entry = Entry(self._holdings.new_id(), chunk, want.source, self._whole, seat, weight)
        entry.learners = 1 << seat
        # A part that is too large shrinks only when the shared list needs the room.
        self.add(entry, max(limit, self.size(seat)))
        return Own(seat, want.request, entry.id, chunk.digest)

    def add(self, entry: Entry, limit: int) -> None:
        seat = entry.owner
        if seat in self.parts and (earlier := self.parts[seat].by_digest.get(entry.chunk.digest)):
            self.remove(earlier)
        self.trim(seat, limit - entry.weight)
        if self._count >= MAX_LISTED:
            self.remove(max(self.parts.values(), key=len).eviction.victim())
        if seat not in self.parts:
            self.parts[seat] = CacheList(self._budget, LeastRecent(0))
        self.parts[seat].admit([entry])
        self._holdings.add(entry)
        self._count += 1

    def trim(self, seat: int, limit: int) -> None:
        while self.size(seat) > max(0, limit):
            self.remove(self.parts[seat].eviction.victim())

    def remove(self, entry: Entry) -> None:
        self.parts[entry.owner].remove(entry)
        if not self.parts[entry.owner]:
            del self.parts[entry.owner]
        self._holdings.remove(entry)
        self._count -= 1


class Leftovers:
    """The shares that a client still holds from the shared list, while no fan-out reaches it."""

    def __init__(self, listed: Iterable[Entry], seat: int) -> None:
        self._held = deque((e, e.weight) for e in listed if (e.usable | e.filling) >> seat & 1)
        self._size = sum(weight for _, weight in self._held)

    def trim(self, limit: int) -> list[Entry]:
        """The stalest, which it must drop for the rest to fit. Some may have left the list."""
        dropped = []
        while self._size > max(0, limit):
            entry, weight = self._held.popleft()
            self._size -= weight
            dropped.append(entry)
        return dropped
