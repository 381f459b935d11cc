"""A segment's first byte, sent before its chunk so that a player's clock starts.

It waits for what the fan-out has yet to send, as it would in a router's queue. Players take that
for latency and leave it out of the rate, and their margins are made for links where they do. So
it waits no longer than a router's queue is deep: the rest of a long turn must count as slowness.
"""

import asyncio

from cachetools import FIFOCache

from xorcast.chunks import Want
from xorcast.errors import XorcastError
from xorcast.limits import MAX_REQUESTS
from xorcast.wire.messages import Opening, opening_tag
from xorcast_io.fanout.base import Peer
from xorcast_server.driver import Driver

MOST_QUEUED = 0.25  # seconds


class Openings:
    """Of one client. Cancel the `tasks` when it has left."""

    def __init__(self, driver: Driver, peer: Peer) -> None:
        self.tasks: set[asyncio.Task[None]] = set()
        self._driver, self._peer = driver, peer
        self._guesses = FIFOCache[int, tuple[Want, int]](MAX_REQUESTS)  # by request

    def asked(self, want: Want, offset: int) -> None:
        if want.due is None:
            self._begin(want, offset)
        else:
            self._guesses[want.request] = want, offset

    def hurried(self, request: int) -> None:
        """Its chunk may be on the link already."""
        if guess := self._guesses.pop(request, None):
            self._begin(*guess)

    def _begin(self, want: Want, offset: int) -> None:
        if len(self.tasks) < MAX_REQUESTS:
            fanout = self._driver.fanout
            delay = min(MOST_QUEUED, fanout.backlog / fanout.rate) if fanout.rate else 0.0
            self.tasks.add(task := asyncio.create_task(self._send(want, offset, delay)))
            task.add_done_callback(self.tasks.discard)

    async def _send(self, want: Want, offset: int, delay: float) -> None:
        await asyncio.sleep(delay)
        read = (await self._driver.catalog.read([want.source]))[want.source]
        if not isinstance(read, XorcastError):  # which its slot will meet too, and report
            byte = read[1][offset : offset + 1]
            tag = opening_tag(want.chunk.digest, offset, byte)
            self._peer.tell(Opening(want.request, byte, tag))
