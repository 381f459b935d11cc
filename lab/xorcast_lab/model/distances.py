"""Stack distances: one pass over the requests gives the misses of a recency list of any size."""

import numpy as np
from numpy.typing import NDArray

from xorcast_lab.model.workload import Integers, Workload

NEVER = np.iinfo(np.int64).max
_SAMPLED_REQUESTS = 400_000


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
        slots, previous = workload.slot_numbers(), previous_requests(workload.files)
        # A slot's hits are refreshed before its misses evict anything. Taking its requests with
        # the most recently sent first, and its repeats last, has the same effect.
        age = np.where(previous >= 0, slots - slots[previous], workload.slots)
        age[age == 0] = workload.slots + 1
        files = workload.files[np.argsort(slots * (workload.slots + 2) + age, kind="stable")]
        del age
        sizes, previous = workload.sizes[files], previous_requests(files)
        distances = stack_distances(previous, sizes)
        # A slot's second request for a file hits or misses with its first, and a miss is sent once.
        repeats = np.flatnonzero((previous >= 0) & (slots[previous] == slots))
        while (distances[repeats] != distances[previous[repeats]]).any():
            distances[repeats] = distances[previous[repeats]]
        miss_sizes = sizes.copy()
        miss_sizes[repeats] = 0
        first = workload.starts[warmup]
        by_distance = first + np.argsort(distances[first:])
        self._sorted_distances = distances[by_distance]
        self._missed_beyond = np.r_[np.cumsum(miss_sizes[by_distance][::-1])[::-1], 0]
        del by_distance, miss_sizes, previous
        # Misses are exact. How the hits fall into slots is judged from an even sample of those.
        stride = 1 + (len(sizes) - first) // _SAMPLED_REQUESTS
        sample = first + np.flatnonzero((slots[first:] - warmup) % stride == 0)
        sample = sample[np.lexsort((-sizes[sample], slots[sample]))]
        self._distances, self._sizes = distances[sample], sizes[sample]
        self._firsts = np.searchsorted(slots[sample], slots[sample])
        self.requested = int(sizes[first:].sum())
        self._scale = self.requested / max(1, int(self._sizes.sum()))

    def outcome(self, capacity: int) -> tuple[int, NDArray[np.float64]]:
        """The bytes missed; and at index i, the bytes of each slot's i-th longest hit, summed.

        A symbol is as long as its longest term, so the i-th longest hit adds to a slot's cost
        what the i-th asker adds to the rate, for as many bytes as it has.
        """
        missed = self._missed_beyond[np.searchsorted(self._sorted_distances, capacity, "right")]
        hit = self._distances <= capacity
        before = np.cumsum(hit) - hit
        places = before - before[self._firsts] + 1
        return int(missed), np.bincount(places, self._sizes * hit).astype(np.float64) * self._scale


class InTurn:
    """The same for requests that come one at a time."""

    def __init__(self, workload: Workload, warmup: int) -> None:
        sizes, first = workload.sizes[workload.files], workload.starts[warmup]
        self._distances = stack_distances(previous_requests(workload.files), sizes)[first:]
        self._sizes = sizes[first:]

    def hit_bytes(self, capacity: int) -> int:
        return int(self._sizes.sum(where=self._distances <= capacity))


def lru_misses(workload: Workload, warmup: int, cache_size: int) -> int:
    """The bytes that private LRU caches miss after the warm-up."""
    missed = 0
    for client in range(workload.clients):
        own = np.flatnonzero(workload.askers == client)
        sizes = workload.sizes[workload.files[own]]
        distances = stack_distances(previous_requests(workload.files[own]), sizes)
        missed += int(sizes.sum(where=(distances > cache_size) & (own >= workload.starts[warmup])))
    return missed
