"""Running the event loop."""

import asyncio
import contextlib
import ctypes
import sys
import time
from collections.abc import Awaitable, Coroutine
from typing import Any, TypeVar

Result = TypeVar("Result")


def run(main: Coroutine[Any, Any, Result]) -> Result:
    """Like asyncio.run, on uvloop where that exists."""
    _reuse_memory()
    factory = None
    if sys.platform != "win32":
        import uvloop

        factory = uvloop.new_event_loop
    with asyncio.Runner(loop_factory=factory) as runner:
        return runner.run(main)


def _reuse_memory() -> None:
    """glibc hands freed frames back to the kernel, and each is then faulted in again.

    It also gives each thread a heap of its own, whose free space the others cannot use.
    """
    trim_threshold, mmap_threshold, most_heaps = -1, -3, -8
    with contextlib.suppress(AttributeError, OSError):
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(trim_threshold, 32 << 20)
        mallopt(mmap_threshold, 8 << 20)
        mallopt(most_heaps, 1)


def now() -> float:
    """Seconds on a steady clock. uvloop's own only counts whole milliseconds."""
    return time.perf_counter()


async def wait(event: asyncio.Event, seconds: float) -> None:
    """Until the event is set, by someone else or by us when the time is up."""
    timer = asyncio.get_running_loop().call_later(seconds, event.set)
    try:
        await event.wait()
    finally:
        timer.cancel()


async def within(seconds: float | None, work: Awaitable[Result]) -> Result | None:
    """None if the time is up first. The work is then cancelled."""
    with contextlib.suppress(TimeoutError):
        async with asyncio.timeout(seconds):
            return await work
    return None


def honour_cancellation() -> None:
    """Call it after awaiting a library that may swallow a cancellation, as nats-py does."""
    if (task := asyncio.current_task()) and task.cancelling():
        raise asyncio.CancelledError


async def cancel(*tasks: asyncio.Future[Any] | None) -> None:
    """Stop tasks and wait for them. Their failures are for whoever watches them to report."""
    running = [task for task in tasks if task]
    for task in running:
        task.cancel()
    await asyncio.gather(*running, return_exceptions=True)
