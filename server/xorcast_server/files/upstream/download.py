"""How far one body has come, and who waits for it."""

import asyncio
from collections.abc import Callable, Coroutine

from xorcast.errors import XorcastError
from xorcast_io import runtime
from xorcast_server.files.upstream.rules import UNKNOWN


class Download:
    """The parts from `next` up to `stop` are on their way, by `work`."""

    def __init__(
        self, parts: range, seat: int, work: Callable[["Download"], Coroutine[None, None, None]]
    ) -> None:
        self.first = self.next = self.wanted = parts.start
        self.stop = parts.stop
        self.tail = bytearray()  # what has come of the next part
        self.size = UNKNOWN  # of a body without a length, once that has ended
        self.seats = {seat}  # that have a reader for it, as far as we know
        self.ended = False
        self.error: XorcastError | None = None
        self.task = asyncio.create_task(work(self))
        self._news = asyncio.Event()
        self._waiters, self._wanted_at = 0, runtime.now()

    @property
    def unread_for(self) -> float:
        return 0 if self._waiters else runtime.now() - self._wanted_at

    def announce(self) -> None:
        self._news.set()
        self._news = asyncio.Event()

    def want(self, part: int) -> None:
        self._wanted_at = runtime.now()
        if part > self.wanted:
            self.wanted = part
            self.announce()

    async def news(self) -> None:
        await self._news.wait()

    async def until(self, condition: Callable[[], bool]) -> None:
        """Or until it has ended. For its readers."""
        self._waiters += 1
        try:
            while not (self.ended or condition()):
                await self._news.wait()
        finally:
            self._waiters, self._wanted_at = self._waiters - 1, runtime.now()
