"""The body of a response that is still arriving at the origin. Its pieces are shared as chunks."""

import asyncio
from collections import deque
from collections.abc import Callable, Coroutine

from xorcast.errors import UnavailableError
from xorcast.limits import MAX_CHUNK_SIZE
from xorcast.wire.messages import Found, Get, Listing, plain_bytes
from xorcast_client.link.ledger import Ledger

Ask = Callable[[Get], Coroutine[None, None, Found | Listing]]

WINDOW = 8  # pieces that are asked for at once, most of them before they exist
WINDOW_SIZE = 4 << 20  # bytes, going by the last one; but at least two pieces


class Pieces:
    def __init__(self, name: str, version: bytes, ask: Ask, ledger: Ledger) -> None:
        self._next = Get(0, name, 0, version)
        self._ask, self._ledger = ask, ledger
        self._coming: deque[asyncio.Task[Found | Listing]] = deque()
        self._depth = 2
        self._size = 0  # of the body so far

    async def read(self) -> bytes:
        """Empty at the end. Raises XorcastError if the body was cut short."""
        while len(self._coming) < self._depth:
            self._coming.append(asyncio.create_task(self._ask(self._next)))
            self._next = self._next._replace(part=self._next.part + 1)
        found = await self._coming.popleft()
        assert isinstance(found, Found)
        if found.data:
            self._ledger.read(found.digest, 0, len(found.data))
            self._depth = max(2, min(WINDOW, WINDOW_SIZE // len(found.data)))
        if not 0 <= (size := found.size - self._size) <= MAX_CHUNK_SIZE and found.compressed:
            raise UnavailableError("the origin sent a piece of an impossible size")
        self._size += len(data := plain_bytes(found, size))
        return data

    def close(self) -> None:
        while self._coming:
            if not (task := self._coming.pop()).cancel() and not task.cancelled():
                task.exception()  # or else asyncio would log it
