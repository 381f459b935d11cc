"""A crowd leaves, and the one or two who stay find their popular files held in shares."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from xorcast_lab.bench.policy.grid import lru_misses
from xorcast_lab.bench.policy.traffic import Traffic
from xorcast_lab.model.experiment import Experiment
from xorcast_lab.model.settings import Settings
from xorcast_lab.model.simulator import simulate


class Left(NamedTuple):
    excess: float  # the most that was ever sent beyond LRU's bytes, in caches
    late: float  # bytes ÷ LRU's, in the last third of the requests


def after_the_crowd(crowd: Traffic, staying: Traffic, room: int) -> Left:
    """The plain caches have served the crowd too, and so are warm."""
    before, after = crowd.workload(), staying.workload()
    workload = replace(
        before,
        askers=np.concatenate([before.askers, after.askers]),
        files=np.concatenate([before.files, after.files]),
        starts=np.concatenate([before.starts, after.starts[1:] + before.starts[-1]]),
    )
    settings = Settings(clients=crowd.clients, memory=room, warmup=0, scheme="adaptive")
    payload = simulate(Experiment.of(settings, workload, 0)).payload
    ours = payload[before.slots :] / workload.file_size
    lru = lru_misses(workload, room)[before.slots :]
    late = slice(2 * after.slots // 3, None)
    excess = np.cumsum(ours - lru).max() / room
    return Left(float(excess), float(ours[late].sum() / lru[late].sum()))
