"""The grid's requests: what is asked for, and how many ask at once."""

import random
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from itertools import accumulate
from math import cos, tau

import numpy as np

from xorcast_lab.bench.rig import Round
from xorcast_lab.model.workload import DEFAULT_FILE_SIZE, Workload

DAY = 0  # as a load: from one client to all of them, and back
_DAY_SLOTS = 800
_DRIFT_REQUESTS = 50  # between two new files
_FLASH_PERIOD, _FLASH_REQUESTS, _FLASH_PART = 3000, 1000, 0.8


@dataclass(frozen=True)
class Traffic:
    demand: str  # one of DEMANDS
    load: int  # clients that ask at once, or DAY
    clients: int = 16
    files: int = 400
    requests: int = 12_000
    file_size: int = DEFAULT_FILE_SIZE
    seed: int = 1
    active: int | None = None  # only so many of the clients ever ask

    @property
    def load_name(self) -> str:
        return "a day" if self.load == DAY else f"{self.load} at once"

    @property
    def sizes(self) -> dict[str, int]:
        return {f"{file}.bin": self.file_size for file in range(self.files)}

    def rounds(self) -> list[Round]:
        """Each slot's requests, for real readers."""
        return [
            [(asker, f"{file}.bin") for asker, file in zip(*slot, strict=True)]
            for slot in self.workload()
        ]

    def workload(self) -> Workload:
        rng, choose = random.Random(f"{self.demand} {self.load} {self.seed}"), DEMANDS[self.demand]
        askers: list[int] = []
        starts = [0]
        while len(askers) < self.requests:
            askers += sorted(
                rng.sample(range(self.active or self.clients), self._crowd(len(starts) - 1))
            )
            starts.append(len(askers))
        files = [choose(self, rng, number, client) for number, client in enumerate(askers)]
        return Workload(
            self.clients,
            np.array(askers, np.int32),
            np.array(files, np.int32),
            np.array(starts),
            np.full(max(self.files, max(files) + 1), self.file_size),
            self.file_size,
            self.files,
            self.seed,
        )

    def _crowd(self, slot: int) -> int:
        return self.load or round(self.clients ** ((1 - cos(tau * slot / _DAY_SLOTS)) / 2))


@cache
def _weights(files: int, skew: float) -> list[float]:
    return list(accumulate(rank**-skew for rank in range(1, files + 1)))


def _zipf(skew: float, traffic: Traffic, rng: random.Random, number: int, client: int) -> int:
    return rng.choices(range(traffic.files), cum_weights=_weights(traffic.files, skew))[0]


def _separate(traffic: Traffic, rng: random.Random, number: int, client: int) -> int:
    each = traffic.files // traffic.clients
    return client * each + rng.randrange(each)


def _drift(traffic: Traffic, rng: random.Random, number: int, client: int) -> int:
    """Each new file is the most popular, and pushes all others down a rank."""
    newest = traffic.files - 1 + number // _DRIFT_REQUESTS
    return newest - _zipf(0.8, traffic, rng, number, client)


def _flash(traffic: Traffic, rng: random.Random, number: int, client: int) -> int:
    """At times most requests are for one new file."""
    period, since = divmod(number, _FLASH_PERIOD)
    if since >= _FLASH_PERIOD - _FLASH_REQUESTS and rng.random() < _FLASH_PART:
        return traffic.files + period
    return _zipf(0.8, traffic, rng, number, client)


# Each gives the file for a request, from its number and its client.
DEMANDS: dict[str, Callable[[Traffic, random.Random, int, int], int]] = {
    "uniform": partial(_zipf, 0.0),
    **{f"Zipf {skew}": partial(_zipf, skew) for skew in (0.6, 0.8, 1.0, 1.2)},
    "separate sets": _separate,
    "drift": _drift,
    "flash crowd": _flash,
}
