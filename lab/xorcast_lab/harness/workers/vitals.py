"""A worker's own time, memory and responsiveness."""

import asyncio
import contextlib
import os
import re
import resource
import time
from pathlib import Path

from xorcast_io import runtime


class Vitals:
    """How this process has fared since the object was made. It looks every `pulse` seconds."""

    def __init__(self, pulse: float) -> None:
        self._pulse = pulse
        self._cpu = time.process_time()
        self._late = self._busy = 0.0
        self._memory = [_peak_memory()]
        self._task = asyncio.create_task(self._watch())

    def report(self) -> dict[str, object]:
        samples = self._memory
        return {
            "pid": os.getpid(),
            "cpu_seconds": time.process_time() - self._cpu,
            "peak_memory_bytes": _peak_memory(),
            "peak_memory_halfway_bytes": samples[len(samples) // 2],
            "loop_late_seconds": self._late,  # this includes waiting for a core
            "loop_busy_seconds": self._busy,  # the most CPU time spent on one such occasion
        }

    async def _watch(self) -> None:
        sampled = runtime.now()
        while True:
            began, cpu = runtime.now(), time.thread_time()
            await asyncio.sleep(self._pulse)
            late = runtime.now() - began - self._pulse
            self._late = max(self._late, late)
            self._busy = max(self._busy, min(late, time.thread_time() - cpu))
            if began - sampled > 1:
                sampled = began
                self._memory.append(_peak_memory())


def _peak_memory() -> int:
    with contextlib.suppress(OSError):  # getrusage would count the launcher's peak before exec
        if found := re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text()):
            return int(found[1]) * 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
