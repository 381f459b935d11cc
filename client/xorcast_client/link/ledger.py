"""What readers took, for the origin's status, and what a plain cache would have fetched for it."""

from collections import OrderedDict, deque

from xorcast.limits import MAX_HITS, MAX_LISTED
from xorcast.wire.messages import Tally


class Ledger:
    """Counts bytes since the client started."""

    def __init__(self) -> None:
        self.requested = 0  # taken by readers, and named in no Get
        self.ahead_used = 0
        self.ahead_wasted = 0
        self.plain_cache = 0
        self.unread: deque[bytes] = deque(maxlen=MAX_HITS)  # digests, for the next `Unread`
        self._told = Tally(0, 0, 0, 0)
        self._capacity = self._size = 0
        self._credit: int | None = None
        self._recent: OrderedDict[int, int] = OrderedDict()  # sizes, by a hash of what was read

    def resize(self, capacity: int, held: int) -> None:
        """If we start with a warm cache, the plain one is let off as many bytes of misses."""
        self._capacity = capacity
        self._credit = held if self._credit is None else self._credit

    def read(self, digest: bytes, start: int, size: int) -> None:
        """A reader took part of a chunk. An LRU cache of our size would have it, or fetch it."""
        key = hash((digest, start, size))
        if key in self._recent:
            self._recent.move_to_end(key)
            return
        excused = min(size, self._credit or 0)
        self._credit = (self._credit or 0) - excused
        self.plain_cache += size - excused
        self._recent[key] = size
        self._size += size
        while self._size > self._capacity or len(self._recent) > MAX_LISTED:
            self._size -= self._recent.popitem(last=False)[1]

    def news(self) -> Tally | None:
        """What has been added since the last call."""
        told = self._told
        self._told = Tally(self.requested, self.ahead_used, self.ahead_wasted, self.plain_cache)
        added = Tally(*(now - then for now, then in zip(self._told, told, strict=True)))
        return added if any(added) else None
