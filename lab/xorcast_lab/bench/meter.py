"""What a stretch of work cost: the link's bytes, time, and how busy the machine was."""

import contextlib
import os
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from xorcast_io import runtime
from xorcast_lab.harness.testbed import Testbed


@dataclass
class Cost:
    down: int = 0  # the kernel's bytes towards the clients
    up: int = 0
    seconds: float = 0.0
    busy: float = 0.0  # the part of all cores' time that any program on the machine used
    load: float = 0.0  # the machine's load average at the start


@contextlib.contextmanager
def metered(testbed: Testbed) -> Iterator[Cost]:
    """The cost is filled in on exit."""
    cost = Cost(load=os.getloadavg()[0])
    before, began, (idle, ticks) = testbed.counters(), runtime.now(), _ticks()
    yield cost
    after, (idle_now, ticks_now) = testbed.counters(), _ticks()
    cost.down, cost.up = after.down - before.down, after.up - before.up
    cost.seconds = runtime.now() - began
    cost.busy = 1 - (idle_now - idle) / max(1, ticks_now - ticks)


def _ticks() -> tuple[int, int]:
    """Idle, and all."""
    fields = [int(field) for field in Path("/proc/stat").read_text().split()[1:9]]
    return fields[3] + fields[4], sum(fields)
