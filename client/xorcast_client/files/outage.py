"""What becomes of requests while the origin is away: they wait, then the shelf answers, or none."""

import asyncio
import time

from xorcast.errors import UnavailableError, UserError, XorcastError
from xorcast_client.cache.shelf import Shelf
from xorcast_client.link.requests import Requests, Ticket
from xorcast_io import runtime

OUTAGE_TIME = 10.0  # requests wait this long for the origin to come back
STALE_AFTER = 2.0  # seconds without the origin: a restart takes less


class Outage:
    def __init__(self, shelf: Shelf, requests: Requests) -> None:
        self._shelf, self._requests = shelf, requests
        self._down_since = runtime.now()
        self._going_stale: asyncio.TimerHandle | None = None
        self._closed = False

    def answer(self, ticket: Ticket) -> None:
        """Settle it, if it is not to wait for the origin."""
        if self._closed:
            self._requests.settle(ticket, UnavailableError("the client is closed"))
        elif found := self._shelf.answer(ticket.asked, time.time()):  # which a suspend moves on
            self._requests.settle(ticket, found)

    def lost(self, problem: XorcastError, worked: bool) -> None:
        if worked:
            self._down_since = runtime.now()
        if isinstance(problem, UserError):  # as when our token has been withdrawn
            self.end(None)
        elif not self._going_stale:
            self._going_stale = asyncio.get_running_loop().call_later(STALE_AFTER, self._go_stale)
        if runtime.now() - self._down_since > OUTAGE_TIME:
            for ticket in self._requests:
                self._requests.settle(ticket, UnavailableError(str(problem)))

    def end(self, chunk_size: int | None) -> None:
        """The origin is back, or with no `chunk_size` has turned us away."""
        if self._going_stale:
            self._going_stale.cancel()
        self._going_stale = None
        self._shelf.close(chunk_size)

    def close(self) -> None:
        """There will be no origin any more."""
        self.end(None)
        self._closed = True
        for ticket in self._requests:
            self.answer(ticket)

    def _go_stale(self) -> None:
        self._shelf.open()
        for ticket in self._requests:
            self.answer(ticket)
