"""A cache list that a chunk may displace others from only if it is asked for more often.

New chunks enter a window of a tenth of the list, where a burst of requests finds them. One that
leaves the window meets the least recently sent of the rest, and the one that has been asked for
less often goes. So chunks that are read once, as in a scan, pass through the window and no
further. This is W-TinyLFU: Einziger, Friedman and Manes, "TinyLFU: A Highly Efficient Cache
Admission Policy" (2017).

Counts are kept in a count-min sketch, of fixed size however many chunks there are, and halve as
requests repeat. A first request does not age them, or a long scan would.
"""

import zlib
from collections import OrderedDict
from collections.abc import Iterator, Sequence
from itertools import chain

import numpy as np

from xorcast.chunks import digest_of
from xorcast.policy.cachelist import CacheList
from xorcast.policy.entry import Entry
from xorcast.policy.eviction import Eviction

_ROWS, _ROW_BITS = 4, 19  # two counters in a row for each chunk of the longest list
_MOST = 15
_WINDOW = 10
_SHORTEST_PERIOD = 2000  # repeated requests between halvings
_PERIOD_BY_CHUNK = 10


class Counts:
    """How often each chunk has been asked for lately. It may guess too high, never too low."""

    def __init__(self, stored: bytes) -> None:
        self._cells = bytearray(_ROWS << _ROW_BITS)
        self._repeats = 0
        try:
            cells = zlib.decompressobj().decompress(stored, len(self._cells))
        except zlib.error:
            return
        if len(cells) == len(self._cells):
            self._cells[:] = cells

    def stored(self) -> bytes:
        return zlib.compress(self._cells, 1)

    def of(self, digest: bytes) -> int:
        return min(map(self._cells.__getitem__, _places(digest)))

    def add(self, digest: bytes, listed: int) -> None:
        """A request has come, while the list has so many chunks."""
        cells, places = self._cells, _places(digest)
        least = min(map(cells.__getitem__, places))
        for place in places if least < _MOST else ():
            if cells[place] == least:
                cells[place] += 1
        self._repeats += least > 0
        if self._repeats >= max(_SHORTEST_PERIOD, _PERIOD_BY_CHUNK * listed):
            self._repeats = 0
            np.frombuffer(cells, np.uint8)[:] >>= 1

    def lower(self, digest: bytes) -> None:
        for place in _places(digest):
            self._cells[place] = max(0, self._cells[place] - 1)


def _places(digest: bytes) -> list[int]:
    """A simulation's digests are no hashes, so each is hashed again."""
    bits, mask = int.from_bytes(digest_of(digest)[:10]), (1 << _ROW_BITS) - 1
    return [row << _ROW_BITS | bits >> row * _ROW_BITS & mask for row in range(_ROWS)]


class GatedList(CacheList):
    """`eviction` ranks the chunks that have passed the window."""

    def __init__(self, budget: int, eviction: Eviction, counts: Counts) -> None:
        super().__init__(budget, eviction)
        self._counts = counts
        self._window: OrderedDict[Entry, None] = OrderedDict()

    def __iter__(self) -> Iterator[Entry]:
        return chain(self.eviction, self._window)

    def touch(self, entry: Entry) -> None:
        if entry in self._window:
            self._window.move_to_end(entry)
        else:
            self.eviction.touch(entry)

    def admit(self, entries: Sequence[Entry]) -> list[Entry]:
        """Some of the entries themselves may be among the evicted."""
        for entry in entries:
            if entry.weight <= self.budget:
                self.by_digest[entry.chunk.digest] = entry
                self._window[entry] = None
                self.size += entry.weight
        evicted = []
        while not self.has_room(0, 0):
            evicted.append(self._loser())
            self.remove(evicted[-1])
        while self._window_overflows():
            self._pass(next(iter(self._window)))
        return evicted

    def remove(self, entry: Entry) -> None:
        if entry in self._window:
            self._pass(entry)
        super().remove(entry)

    def _window_overflows(self) -> bool:
        return len(self._window) > max(1, len(self) // _WINDOW)

    def _pass(self, entry: Entry) -> None:
        del self._window[entry]
        self.eviction.add(entry)

    def _loser(self) -> Entry:
        if len(self._window) == len(self):
            return next(iter(self._window))
        victim = self.eviction.victim()
        if not self._window_overflows():
            return victim
        candidate = next(iter(self._window))
        count = self._counts.of(candidate.chunk.digest)
        if count >= self._counts.of(victim.chunk.digest):
            self._pass(candidate)
            return victim
        if count > 1:  # a chunk that was popular once must not bar the way for long
            self._counts.lower(victim.chunk.digest)
        return candidate
