"""The shares that a client still holds from the shared list, while no fan-out reaches it."""

from collections import deque

from xorcast.coding.slot import NOBODY
from xorcast.policy.entry import Entry, Standing
from xorcast.policy.holdings import SWEEP_STEP, Holdings
from xorcast.policy.shelf import STEP
from xorcast.policy.tier import Tier


class Leftovers:
    """It goes by digests, since an entry that has been on the shelf is another object."""

    def __init__(self, holdings: Holdings, shared: Tier, seat: int) -> None:
        self._holdings, self._shared, self._seat = holdings, shared, seat
        listed, shelf = shared.listed, holdings.shelf
        self._place = self._last_place = 0  # between these, the shelf has yet to be gone through
        if len(listed.by_digest) + holdings.shelved <= SWEEP_STEP:
            rows = shelf.after(0, SWEEP_STEP) if shelf else ()
            entries = [*(holdings.copy_of(row) for row in rows if row.owner == NOBODY), *listed]
            self._held = deque(filter(self._holds, entries))
            self._weights = {entry.chunk.digest: entry.weight for entry in self._held}
            self._size = sum(self._weights.values())
        else:  # counting would stop the origin for too long, so it is taken to hold all
            self._held, self._size = deque(listed.by_digest.values()), listed.size
            self._weights, self._last_place = {}, shelf.last_place if shelf else 0

    def add(self, entry: Entry) -> None:
        if self._holds(entry):
            if (digest := entry.chunk.digest) not in self._weights:
                self._held.append(entry)
            self._size += entry.weight - self._weights.get(digest, 0)
            self._weights[digest] = entry.weight

    def trim(self, limit: int) -> tuple[int, ...]:
        """The ids of the stalest, which it must drop for the rest to fit. Of the shelf, a step."""
        holdings, dropped, limit = self._holdings, dict[int, None](), max(0, limit)
        if holdings.shelf and self._place < self._last_place and self._size > limit:
            rows, self._place = holdings.shelf.after(self._place, STEP), self._last_place
            for row in rows:
                if self._size <= limit or row.place > self._last_place:
                    break
                self._place = row.place
                if (copy := holdings.copy_of(row)).owner == NOBODY:
                    self._size -= copy.weight
                    dropped |= {copy.id: None} if self._holds(copy) else {}
        while self._held and self._size > limit and self._place >= self._last_place:
            digest = (noted := self._held.popleft()).chunk.digest
            self._size -= self._weights.pop(digest, noted.weight)
            if (entry := self._shared.peek(digest)) and self._holds(entry):
                dropped[entry.id] = None
        return tuple(dropped)

    def _holds(self, entry: Entry) -> bool:
        """What was pushed has room of its own."""
        held = (entry.usable | entry.filling) >> self._seat & 1
        return bool(held) and entry.standing is not Standing.KEPT
