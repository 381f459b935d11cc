"""The little of a result that a report shows, so that a sweep need not hold its workloads."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from xorcast_lab.model.result import Result

MAX_STEPS = 75  # points of a line of rate over time


@dataclass(frozen=True)
class Summary:
    report: dict[str, Any]  # what --json prints
    step: int  # slots that are averaged into one point
    slots: list[float]  # the middle of each step
    payload: list[float]  # files a slot in each step
    ideal: list[float]
    warmup_bytes: int
    requests: list[int]  # of each client
    requested: list[int]  # bytes

    @classmethod
    def of(cls, result: Result) -> "Summary":
        workload, warmup = result.experiment.workload, result.experiment.settings.warmup
        step = -(-workload.slots // MAX_STEPS)
        # No step straddles the end of the warm-up.
        starts = np.concatenate(
            [np.arange(0, warmup, step), np.arange(warmup, workload.slots, step)]
        )
        lengths = np.diff(starts, append=workload.slots)
        payload, ideal = (
            np.add.reduceat(sizes, starts) / lengths / max(1, workload.file_size)
            for sizes in (result.payload, result.ideal)
        )
        requested = np.zeros(workload.clients, np.int64)
        np.add.at(requested, workload.askers, workload.sizes[workload.files])
        return cls(
            result.as_json(),
            step,
            (starts + lengths / 2).tolist(),
            payload.tolist(),
            ideal.tolist(),
            int(result.payload[:warmup].sum()),
            np.bincount(workload.askers, minlength=workload.clients).tolist(),
            requested.tolist(),
        )

    @property
    def settings(self) -> dict[str, Any]:
        return dict(self.report["settings"])
