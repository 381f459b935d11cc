"""Shares the event loop among tasks that always find more work waiting."""

import asyncio

from xorcast_io import runtime

_SLICE = 0.005


class Turns:
    """However many tasks use it, together they hold the loop for a slice and one piece of work."""

    def __init__(self) -> None:
        self._began: float | None = None  # None once the loop has gone round
        self._line = asyncio.Lock()

    async def take(self) -> None:
        """Before each piece of work. It returns at once unless the slice is used up."""
        if self._began and runtime.now() - self._began > _SLICE:
            async with self._line:
                await asyncio.sleep(0)
        if self._began is None:
            self._began = runtime.now()
            asyncio.get_running_loop().call_soon(self._end_slice)

    def _end_slice(self) -> None:
        self._began = None
