"""Runs blocking work in a thread, unless it has proved to take less time than going to one."""

import asyncio
from collections.abc import Callable
from typing import TypeVar

from xorcast_io import runtime

Result = TypeVar("Result")

SMALL = 4 << 20  # bytes: work on more always goes to a thread
QUICK = 0.002  # seconds, for up to a MiB; more bytes may take as much longer
PROOF = 16  # quick jobs in a row; twice as many after each one that has held up the loop
_SLOW = 0.02
_MOST_PROOF = 4096


class Worker:
    """For one kind of work, such as reading a library, which may be in memory or on a slow disk."""

    def __init__(self, clock: Callable[[], float] = runtime.now) -> None:
        self._clock = clock
        self._streak, self._proof = 0, PROOF

    async def run(self, size: int, job: Callable[[], Result]) -> Result:
        if size > SMALL:
            return await asyncio.to_thread(job)
        quick = QUICK * max(1, size >> 20)
        if self._streak < self._proof:
            took, result = await asyncio.to_thread(self._timed, job)
            self._streak = self._streak + 1 if took < quick else 0
        else:
            took, result = self._timed(job)
            if took > _SLOW:
                self._streak, self._proof = 0, min(_MOST_PROOF, 2 * self._proof)
            elif took > quick:
                self._streak -= self._proof // 4
            else:
                self._streak = min(self._streak + 1, 2 * self._proof)
            await asyncio.sleep(0)  # or else a loop of jobs would hold up all other tasks
        return result

    def _timed(self, job: Callable[[], Result]) -> tuple[float, Result]:
        began, result = self._clock(), job()
        return self._clock() - began, result
