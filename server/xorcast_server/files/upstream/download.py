"""How far one body has come, and who waits for it."""

import asyncio
from collections.abc import Callable

from xorcast.errors import XorcastError
from xorcast_io import runtime
from xorcast_server.files.upstream.rules import UNKNOWN


class Download:
    """The parts from `next` up to `stop` are on their way."""

    def __init__(self, first: int, stop: int) -> None:
        self.first = self.next = self.wanted = first
        self.stop = stop
        self.tail = bytearray()  # what has come of the next part
        self.size = UNKNOWN  # of a body without a length, once that has ended
        self.ended = False
        self.error: XorcastError | None = None
        self._news = asyncio.Event()
        self._readers, self._left_at = 0, runtime.now()  # of a body without a length

    @property
    def unread_for(self) -> float:
        return 0 if self._readers else runtime.now() - self._left_at

    def join(self) -> None:
        self._readers += 1

    def leave(self) -> None:
        self._readers, self._left_at = self._readers - 1, runtime.now()

    def announce(self) -> None:
        self._news.set()
        self._news = asyncio.Event()

    def want(self, part: int) -> None:
        if part > self.wanted:
            self.wanted = part
            self.announce()

    async def until(self, condition: Callable[[], bool]) -> None:
        """Or until it has ended."""
        while not (self.ended or condition()):
            await self._news.wait()
