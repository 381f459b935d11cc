"""Stack distances: one pass over the requests gives the misses of a recency list of any size."""

import numpy as np
from numpy.typing import NDArray

from xorcast_lab.workload import Integers, Workload

NEVER = np.iinfo(np.int64).max


def previous_requests(files: NDArray[np.integer]) -> Integers:
    """For each request, the index of the last one for the same file, or -1."""
    order = np.argsort(files, kind="stable")
    repeated = files[order[1:]] == files[order[:-1]]
    previous = np.full(len(files), -1)
    previous[order[1:][repeated]] = order[:-1][repeated]
    return previous


def stack_distances(previous: Integers, sizes: Integers) -> Integers:
    """The smallest list, in bytes, that still holds each request's file. NEVER for a first one.

    That is the bytes requested since the file's last request, less those that repeat in between.
    """
    again = np.flatnonzero(previous >= 0)
    totals = np.cumsum(sizes)
    distances = np.full(len(previous), NEVER)
    distances[again] = totals[again] - totals[previous[again]]
    del totals
    distances[again] -= _earlier_and_greater(previous[again].astype(np.int32), sizes[again])
    return distances


def _earlier_and_greater(values: NDArray[np.int32], weights: Integers) -> Integers:
    """For each value, the weight of the greater ones before it, by a radix sort from the top bit.

    Values that agree above a bit lie together, in their first order. Among them, those with the
    bit set are greater than those without.
    """
    places = np.arange(len(values), dtype=np.int32)
    sums = np.zeros(len(values), np.int64)
    for bit in reversed(range(int(values.max(initial=0)).bit_length())):
        high = values & 1 << bit != 0
        running = np.cumsum(weights * high)
        before = np.zeros(len(values), np.int64)
        np.multiply(running[:-1], (values[1:] ^ values[:-1]) >> bit > 1, out=before[1:])
        running -= np.maximum.accumulate(before, out=before)
        running *= ~high
        sums += running
        del running, before
        order = np.argsort(high, kind="stable")
        values, weights, places, sums = values[order], weights[order], places[order], sums[order]
    result = np.empty_like(sums)
    result[places] = sums
    return result


class Reuse:
    """How a workload's measured slots fare under one shared list of any size."""

    def __init__(self, workload: Workload, warmup: int) -> None:
        sizes, slots = workload.sizes[workload.files], workload.slot_numbers()
        previous = previous_requests(workload.files)
        distances = stack_distances(previous, sizes)
        # A slot's second request for a file hits or misses with its first, and a miss is sent once.
        repeats = np.flatnonzero((previous >= 0) & (slots[previous] == slots))
        while (distances[repeats] != distances[previous[repeats]]).any():
            distances[repeats] = distances[previous[repeats]]
        miss_sizes = sizes.copy()
        miss_sizes[repeats] = 0
        first = workload.starts[warmup]
        self._starts = workload.starts[warmup:-1] - first
        self._distances, self._sizes = distances[first:], sizes[first:]
        self._miss_sizes = miss_sizes[first:]

    def outcome(self, capacity: int) -> tuple[int, NDArray[np.float64]]:
        """The bytes missed; and by a slot's number of hits, the sum of their mean sizes."""
        hit = self._distances <= capacity
        hits = np.add.reduceat(hit, self._starts, dtype=np.int64)
        means = np.add.reduceat(self._sizes * hit, self._starts) / np.maximum(hits, 1)
        missed = int(self._miss_sizes.sum(where=~hit))
        return missed, np.bincount(hits, means).astype(np.float64)
