"""A cache list that a chunk may displace others from only if it is asked for more often.

New chunks enter a window, where a burst of requests finds them. With the whole tier it is a tenth
of the list. One that leaves the window meets the next victim of the rest, and takes its place only
if it has been asked for more often. So chunks that are read once, as in a scan, pass through the
window and no further. This is W-TinyLFU: Einziger, Friedman and Manes, "TinyLFU: A Highly Efficient
Cache Admission Policy" (2017).

Counts alone would let yesterday's favourites bar the way until they have aged. So a chunk also
passes if several of the gaps between its requests fit into the time for which the other has been
idle. That is the comparison of LIRS (Jiang and Zhang, 2002), with a margin against chance.

Counts and times are kept in count-min sketches, of fixed size however many chunks there are. Time
is counted in requests. Counts halve as requests repeat: a first request does not age them, or a
long scan would. A list that is too long for the sketches would fill them, so there first requests
age them too. Its stalest chunks have then been forgotten, and give way to any other.
"""

import zlib
from collections import OrderedDict
from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache
from itertools import chain

import numpy as np

from xorcast.chunks import digest_of
from xorcast.limits import MAX_LISTED
from xorcast.policy.cachelist import CacheList
from xorcast.policy.entry import Entry
from xorcast.policy.eviction import Eviction

_ROWS, _ROW_BITS = 4, 19  # two counters in a row for each of MAX_LISTED chunks
_TIMED_ROWS = 2
_GAPS = 4  # that must fit into the other chunk's idle time
_SHORTEST_PERIOD = 1000  # repeated requests between halvings
_PERIOD_BY_CHUNK = 20
MOST_COUNT = 15
WINDOW = 10  # the list is so many times as long


def period(chunks: int) -> int:
    """The repeated requests after which the counts of a list of so many chunks halve."""
    return max(_SHORTEST_PERIOD, _PERIOD_BY_CHUNK * chunks)


class Counts:
    """How often each chunk has been asked for lately. It errs on the high side."""

    def __init__(self, stored: bytes) -> None:
        self._cells = bytearray(_ROWS << _ROW_BITS)
        self._repeats = self._firsts = self._now = 0
        # These two are not stored. A gap of 0 is none yet.
        self._times = np.zeros(_TIMED_ROWS << _ROW_BITS, np.int64).data
        self._gaps = np.zeros(_TIMED_ROWS << _ROW_BITS, np.int64).data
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
        for place in places if least < MOST_COUNT else ():
            if cells[place] == least:
                cells[place] += 1
        self._now += 1
        for place in places[:_TIMED_ROWS]:
            gap = self._now - self._times[place] if least else 0
            self._gaps[place] = gap and (gap + (self._gaps[place] or gap)) // 2
            self._times[place] = self._now
        self._repeats += least > 0
        self._firsts += listed > MAX_LISTED and not least
        if self._repeats >= period(min(listed, MAX_LISTED)) or self._firsts >= MAX_LISTED // 2:
            self._repeats = self._firsts = 0
            np.frombuffer(cells, np.uint8)[:] >>= 1

    def take_back(self, digest: bytes) -> None:
        """Undoes an `add`. A chunk that shares a counter with this one may lose a count too."""
        cells, places = self._cells, _places(digest)
        least = min(map(cells.__getitem__, places))
        for place in places if least else ():
            if cells[place] == least:
                cells[place] -= 1

    def prefers(self, candidate: bytes, victim: bytes) -> bool:
        """Whether the first chunk is the likelier to be asked for. At a tie, it is not."""
        count = self.of(candidate)
        if count > self.of(victim):
            return True
        gap = max(map(self._gaps.__getitem__, _places(candidate)[:_TIMED_ROWS]))
        idle = self._now - min(map(self._times.__getitem__, _places(victim)[:_TIMED_ROWS]))
        return count > 1 and 0 < _GAPS * gap < idle


@lru_cache(maxsize=1024)
def _places(digest: bytes) -> tuple[int, ...]:
    """A simulation's digests are no hashes, so each is hashed again."""
    bits, mask = int.from_bytes(digest_of(digest)[:10]), (1 << _ROW_BITS) - 1
    return tuple(row << _ROW_BITS | bits >> row * _ROW_BITS & mask for row in range(_ROWS))


class GatedList(CacheList):
    """`eviction` ranks the chunks that have passed the window."""

    def __init__(self, budget: int, eviction: Eviction, counts: Counts) -> None:
        super().__init__(budget, eviction)
        self._counts = counts
        self._window: OrderedDict[Entry, None] = OrderedDict()

    def __iter__(self) -> Iterator[Entry]:
        return chain(self.eviction, self._window, self.held, self.visitors)

    def touch(self, entry: Entry) -> None:
        if entry in self._window:
            self._window.move_to_end(entry)
        else:
            super().touch(entry)

    def release(self, entry: Entry) -> None:
        del self.held[entry]
        self._window[entry] = None

    def admit(
        self, entries: Sequence[Entry], may_evict: Callable[[], bool] = lambda: True
    ) -> list[Entry]:
        """Some of the entries themselves may be among the evicted."""
        for entry in entries:
            if entry.weight <= self.budget:
                self.by_digest[entry.chunk.digest] = entry
                self._window[entry] = None
                self.size += entry.weight
        evicted = []
        while not self.has_room(0, 0) and may_evict():
            evicted.append(self._loser())
            self.remove(evicted[-1])
            if not self._counts.of(digest := evicted[-1].chunk.digest):
                self._counts.add(digest, len(self))  # prefetched: if it is missed, it is not new
        while self._window_overflows():
            self._pass(next(iter(self._window)))
        return evicted

    def remove(self, entry: Entry) -> None:
        if entry in self._window:
            self._pass(entry)
        super().remove(entry)

    def _window_overflows(self) -> bool:
        return len(self._window) > max(1, len(self.by_digest) // WINDOW - len(self.held))

    def _pass(self, entry: Entry) -> None:
        del self._window[entry]
        self.eviction.add(entry)

    def _loser(self) -> Entry:
        if len(self._window) + len(self.held) == len(self.by_digest):
            return next(iter(self._window))
        victim = self.victim()
        if not self._window_overflows():
            return victim
        candidate = next(iter(self._window))
        if self._counts.prefers(candidate.chunk.digest, victim.chunk.digest):
            self._pass(candidate)
            return victim
        return candidate
