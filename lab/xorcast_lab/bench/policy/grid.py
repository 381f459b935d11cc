"""One cell of the grid: `adaptive`, LRU and the best fixed share, on the same requests."""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from cachetools import LRUCache
from numpy.typing import NDArray

from xorcast.placement.choose import corner_shares
from xorcast_lab.bench.policy.traffic import Traffic
from xorcast_lab.model.distances import Reuse
from xorcast_lab.model.experiment import Experiment
from xorcast_lab.model.settings import Settings
from xorcast_lab.model.simulator import simulate
from xorcast_lab.model.tuning import estimate
from xorcast_lab.model.workload import Workload

LRU_FACTOR, LRU_ALLOWANCE = 1.05, 0.02  # the second is a part of the bytes served
FIXED_FACTOR = 1.15
_NOTHING = 0.001  # of the bytes served
_SIZES = 24  # of the list, that are estimated


@dataclass(frozen=True)
class Sent:
    """Payload ÷ bytes served."""

    warm: float  # after the warm-up
    cold: float  # from empty caches, the warm-up included

    def of(self, cold: bool) -> float:
        return self.cold if cold else self.warm


@dataclass(frozen=True)
class Cell:
    demand: str
    load: str
    room: int  # files in one cache
    adaptive: Sent
    lru: Sent
    fixed: Sent
    fixed_share: float
    aims: list[tuple[int, float, int]]  # each change's request, share and eighths of own part
    moved: float  # ÷ bytes served, from empty caches

    @property
    def name(self) -> str:
        return f"{self.demand}, {self.load}, room for {self.room}"

    def ratio(self, rival: Sent, cold: bool = False) -> float:
        """Next to nothing against nothing is 1."""
        return max(self.adaptive.of(cold), _NOTHING) / max(rival.of(cold), _NOTHING)

    def over_lru(self, cold: bool = False) -> float:
        """At most 1 within the limit."""
        return self.adaptive.of(cold) / (LRU_FACTOR * self.lru.of(cold) + LRU_ALLOWANCE)

    def over_fixed(self, cold: bool = False) -> float:
        return self.ratio(self.fixed, cold)

    def misses(self, cold: bool = False) -> bool:
        return self.over_lru(cold) > 1 or self.over_fixed(cold) > FIXED_FACTOR


def measure_cell(traffic: Traffic, room: int, warmup: int) -> Cell:
    """`warmup` is in requests."""
    workload = traffic.workload()
    first = int(np.searchsorted(workload.starts, warmup))
    settings = Settings(clients=traffic.clients, memory=room, warmup=first, seed=traffic.seed)
    result = simulate(Experiment.of(replace(settings, scheme="adaptive"), workload, 0))
    share, fixed = best_fixed(settings, workload)
    return Cell(
        traffic.demand,
        traffic.load_name,
        room,
        _sent(result.payload / workload.file_size, workload, first),
        _sent(lru_misses(workload, room), workload, first),
        fixed,
        share,
        [(int(workload.starts[slot]), float(aim.share), aim.own) for slot, aim, _ in result.aims],
        result.moved / workload.file_size / len(workload.files),
    )


def lru_misses(workload: Workload, room: int) -> NDArray[np.float64]:
    """In each slot, with a cache at each client. This shares no code with the product."""
    caches = [LRUCache[int, None](room) for _ in range(workload.clients)]
    misses = np.zeros(workload.slots)
    for slot, (askers, files) in enumerate(workload):
        for asker, file in zip(askers, files, strict=True):
            misses[slot] += file not in caches[asker]
            caches[asker][file] = None
    return misses


def best_fixed(settings: Settings, workload: Workload) -> tuple[float, Sent]:
    """Coded LRS at the share that sends least after the warm-up, chosen on these very requests.

    Estimates pick the share to simulate. They do not know that a file which several ask for at once
    may be sent once, which favours large shares, so the corner above it is simulated too.
    """
    room, reuse = int(settings.memory), Reuse(workload, settings.warmup)
    most = max(room, len(np.unique(workload.files)))
    corners = {int(room / share) for share in corner_shares(workload.clients)}
    sizes = {round(size) for size in np.geomspace(room, most, _SIZES)}
    sizes |= {size for size in corners if size <= most}

    @cache
    def simulated(size: int) -> Sent:
        payload = simulate(Experiment.of(settings, workload, size)).payload
        return _sent(payload / workload.file_size, workload, settings.warmup)

    guess = min(sorted(sizes), key=lambda n: estimate(Experiment.of(settings, workload, n), reuse))
    best = guess
    if workload.slots < len(workload.files):
        for size in sorted((size for size in corners if size < guess), reverse=True):
            if simulated(size).warm >= simulated(best).warm:
                break
            best = size
    return room / best, simulated(best)


def _sent(files: NDArray[np.float64], workload: Workload, first: int) -> Sent:
    requests = len(workload.files)
    return Sent(
        float(files[first:].sum() / (requests - workload.starts[first])),
        float(files.sum() / requests),
    )
