"""LRU caches without the bytes, and what earlier viewers have left in them."""

import copy
import random
import statistics
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import NamedTuple

from cachetools import LRUCache

from xorcast_lab.harness.nginx import SLICE_SIZE

_DRAWS = 40
_TURNOVER = 3  # earlier viewers read this many times a cache's size, at least
_MAX_VIEWINGS = 200  # in case all that they ever watch fits in the cache


class Past(NamedTuple):
    asked: list[str]  # by earlier viewers
    held: list[str]  # what that left in their cache, oldest first


class PlainCache:
    """It keeps large files in slices, as nginx does."""

    def __init__(self, sizes: Mapping[str, int], capacity: int, names: Iterable[str] = ()) -> None:
        self.full = False  # whether anything has had to leave
        self._sizes = sizes
        self._slices = LRUCache[tuple[str, int], int](capacity, getsizeof=lambda length: length)
        for name in names:
            self.read(name)

    @property
    def names(self) -> list[str]:
        """Least recently read first. Reading these fills another cache in the same way."""
        left = copy.copy(self._slices)
        return list(dict.fromkeys(left.popitem()[0][0] for _ in self._slices))

    def read(self, name: str) -> int:
        """Returns the bytes that were missed."""
        size, missed, slices = self._sizes[name], 0, self._slices
        for start in range(0, size, SLICE_SIZE):
            if not slices.get((name, start)):
                missed += (length := min(SLICE_SIZE, size - start))
                self.full |= slices.currsize + length > slices.maxsize
                if length > slices.maxsize:  # it pushes everything out, and then itself
                    slices.clear()
                else:
                    slices[name, start] = length
        return missed


def typical_pasts(
    sizes: Mapping[str, int],
    capacity: int,
    earlier_viewing: Callable[[random.Random], Sequence[str]],
    requests: Sequence[Sequence[str]],
) -> list[Past]:
    """For each viewer's requests, the past of its cache.

    A viewer's title is either cached or not, so luck alone could double what a few plain caches
    miss. Of many pasts, this takes the one whose misses are nearest to the mean of them all.
    """
    rng = random.Random("earlier viewers")

    def past() -> Past:
        cache, asked, read = PlainCache(sizes, capacity), [], 0
        for _ in range(_MAX_VIEWINGS):
            for name in earlier_viewing(rng):
                cache.read(name)
                asked.append(name)
                read += sizes[name]
            if cache.full and read >= _TURNOVER * capacity:
                break
        return Past(asked, cache.names)

    def missed(draw: Sequence[Past]) -> int:
        caches = (PlainCache(sizes, capacity, one.held) for one in draw)
        pairs = zip(caches, requests, strict=True)
        return sum(cache.read(name) for cache, names in pairs for name in names)

    pasts = [past() for _ in range(max(_DRAWS, len(requests)))]
    draws = [rng.sample(pasts, len(requests)) for _ in range(_DRAWS)]
    misses = [missed(draw) for draw in draws]
    mean = statistics.fmean(misses)
    _, typical = min(zip(misses, draws, strict=True), key=lambda pair: abs(pair[0] - mean))
    return typical
