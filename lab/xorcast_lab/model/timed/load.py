"""A link's load over time, and the figures by which links are bought."""

from typing import NamedTuple

import numpy as np

from xorcast_lab.model.timed.log import Floats
from xorcast_lab.model.timed.replay import FRAMING

HOUR = 3600
_STEPS = (300, 60, 10, 1)  # seconds; the longest of which the log has enough
_FEWEST_STEPS, _MOST_STEPS = 60, 2_000_000
_USUAL_RATE = 100e6


class Load(NamedTuple):
    """Rates are bits a second, with headers."""

    step: int  # seconds
    rates: Floats  # in each step
    behind: float  # the most seconds of sending that were waiting at the end of a step

    @property
    def busiest_hour(self) -> float:
        """The mean of all, if that is less than an hour."""
        steps = min(len(self.rates), max(1, HOUR // self.step))
        sums = np.r_[0, np.cumsum(self.rates)]
        return float((sums[steps:] - sums[:-steps]).max() / steps)

    @property
    def percentile_95(self) -> float:
        """As carriers bill: the highest step, once the highest twentieth is left out."""
        return float(np.sort(self.rates)[-1 - len(self.rates) // 20])

    def as_json(self) -> dict[str, float]:
        return {
            "mean": float(self.rates.mean()),
            "busiest_hour": self.busiest_hour,
            "percentile_95": self.percentile_95,
            "seconds_behind": self.behind,
        }


def load_of(times: Floats, payload: Floats, rate: float) -> Load:
    """What does not fit into its step waits for the next."""
    span = float(times[-1] - times[0])
    step = next((step for step in _STEPS if span >= _FEWEST_STEPS * step), _STEPS[-1])
    step *= 1 + int(span / step) // _MOST_STEPS
    steps = ((times - times[0]) // step).astype(np.int64)
    offered = np.bincount(steps, payload).astype(np.float64) * (8 * FRAMING / step)
    if offered.max() <= rate:
        return Load(step, offered, 0.0)
    excess = np.cumsum(offered - rate)
    waiting = excess - np.minimum(0, np.minimum.accumulate(excess))
    rates = np.clip(offered - np.diff(waiting, prepend=0), 0, rate)
    return Load(step, rates, float(waiting.max() * step / rate))


def assumed_rate(times: Floats, payload: Floats) -> float:
    """The first of 100 Mbit/s, 1 Gbit/s and so on that carries this with a minute's delay at most.

    A slower link would make requests queue, and so meet, which flatters coding.
    """
    rate = _USUAL_RATE
    while load_of(times, payload, rate).behind > 60:
        rate *= 10
    return rate
