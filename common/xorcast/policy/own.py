"""Each client's own part: whole chunks that it has asked for, the least recently used first."""

from collections import deque
from itertools import islice

from xorcast.chunks import Want
from xorcast.coding.slot import Own
from xorcast.limits import MAX_LISTED
from xorcast.policy.cachelist import CacheList
from xorcast.policy.entry import BYTE, Entry
from xorcast.policy.eviction import LeastRecent
from xorcast.policy.holdings import SWEEP_STEP, Holdings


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

    def __init__(self, listed: CacheList, seat: int) -> None:
        self._seat = seat
        if len(listed) <= SWEEP_STEP:
            self._held = deque(filter(self._holds, listed))
            self._size = sum(entry.weight for entry in self._held)
        else:  # counting would stop the origin for too long, so it is taken to hold all
            self._held, self._size = deque(listed.by_digest.values()), listed.size
        self._weights = {entry: entry.weight for entry in islice(self._held, SWEEP_STEP)}

    def trim(self, limit: int) -> list[Entry]:
        """The stalest, which it must drop for the rest to fit. Some may have left the list."""
        dropped = []
        while self._held and self._size > max(0, limit):
            entry = self._held.popleft()
            self._size -= self._weights.pop(entry, entry.weight)
            dropped += [entry] if self._holds(entry) else []
        return dropped

    def _holds(self, entry: Entry) -> bool:
        return bool((entry.usable | entry.filling) >> self._seat & 1)
