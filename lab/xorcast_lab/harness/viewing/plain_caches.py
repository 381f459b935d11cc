"""LRU caches without the bytes, and what earlier viewers have left in them."""

import random
import statistics
from collections import OrderedDict
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import NamedTuple

from xorcast_lab.harness.nginx import SLICE_SIZE

_DRAWS = 40
_TURNOVER = 3  # earlier viewers read this many times a cache's size, at least
_MAX_VIEWINGS = 200  # in case all that they ever watch fits in the cache


class _Past(NamedTuple):
    asked: list[str]
    held: list[str]


class PlainCache:
    """It keeps large files in slices, as nginx does."""

    def __init__(self, sizes: Mapping[str, int], capacity: int, names: Iterable[str] = ()) -> None:
        self.full = False  # whether anything has had to leave
        self._sizes = sizes
        self._room = capacity
        self._slices: OrderedDict[tuple[str, int], int] = OrderedDict()
        for name in names:
            self.read(name)

    @property
    def names(self) -> list[str]:
        """Least recently read first. Reading these fills another cache in the same way."""
        return list(dict.fromkeys(name for name, _ in self._slices))

    def read(self, name: str) -> int:
        """Returns the bytes that were missed."""
        size, missed = self._sizes[name], 0
        for start in range(0, size, SLICE_SIZE):
            if (name, start) in self._slices:
                self._slices.move_to_end((name, start))
                continue
            length = self._slices[name, start] = min(SLICE_SIZE, size - start)
            missed += length
            self._room -= length
            while self._room < 0:
                self._room += self._slices.popitem(last=False)[1]
                self.full = True
        return missed


def warm_contents(
    sizes: Mapping[str, int],
    capacity: int,
    earlier_viewing: Callable[[random.Random], Sequence[str]],
    requests: Sequence[Sequence[str]],
) -> list[list[str]]:
    """For each viewer's requests, the files that its cache holds beforehand, oldest first."""
    pasts = typical_pasts(sizes, capacity, earlier_viewing, requests)
    return [PlainCache(sizes, capacity, past).names for past in pasts]


def typical_pasts(
    sizes: Mapping[str, int],
    capacity: int,
    earlier_viewing: Callable[[random.Random], Sequence[str]],
    requests: Sequence[Sequence[str]],
) -> list[list[str]]:
    """For each viewer's requests, all that earlier viewers have asked of its cache.

    A viewer's title is either cached or not, so luck alone could double what a few plain caches
    miss. Of many pasts, this takes the one whose misses are nearest to the mean of them all.
    """
    rng = random.Random("earlier viewers")

    def past() -> _Past:
        cache, asked, read = PlainCache(sizes, capacity), [], 0
        for _ in range(_MAX_VIEWINGS):
            for name in earlier_viewing(rng):
                cache.read(name)
                asked.append(name)
                read += sizes[name]
            if cache.full and read >= _TURNOVER * capacity:
                break
        return _Past(asked, cache.names)

    def missed(draw: Sequence[_Past]) -> int:
        caches = (PlainCache(sizes, capacity, one.held) for one in draw)
        pairs = zip(caches, requests, strict=True)
        return sum(cache.read(name) for cache, names in pairs for name in names)

    pasts = [past() for _ in range(max(_DRAWS, len(requests)))]
    draws = [rng.sample(pasts, len(requests)) for _ in range(_DRAWS)]
    misses = [missed(draw) for draw in draws]
    mean = statistics.fmean(misses)
    _, typical = min(zip(misses, draws, strict=True), key=lambda pair: abs(pair[0] - mean))
    return [one.asked for one in typical]
