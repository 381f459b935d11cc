"""Chunks on their way: those that a reader waits for, and those that it may want later."""

import asyncio

from xorcast.limits import MAX_AHEAD, MAX_DUE
from xorcast.wire.messages import Found, Get
from xorcast_client.link.connection import Connection
from xorcast_client.link.relays import RelayedError
from xorcast_client.link.requests import Ticket
from xorcast_io import runtime

_SHORTEST_LEAD = 0.25


class Fetcher:
    """Starts fetches, and knows how many are ahead and how long the urgent ones take."""

    def __init__(self, connection: Connection, look_ahead: bool) -> None:
        self.connection = connection
        self._look_ahead = look_ahead
        self._standing: set[Fetch] = set()  # ahead, and waiting at the origin for a ride
        self._unused: set[Fetch] = set()  # ahead, and here
        self._latency = 0.0

    @property
    def looks_ahead(self) -> bool:
        """An older origin would take every request for urgent."""
        return self._look_ahead and self.connection.can.packing

    @property
    def may_ask_ahead(self) -> bool:
        return self.looks_ahead and len(self._standing) < MAX_AHEAD

    @property
    def held(self) -> int:
        """Bytes that came ahead of time, and still wait for their reader."""
        return sum(len(fetch.task.result().data) for fetch in self._unused)

    @property
    def lead(self) -> float:
        """How many seconds before a reader needs a chunk it should become urgent."""
        return max(_SHORTEST_LEAD, 2 * self._latency)

    def start(self, get: Get, due: float | None = None) -> "Fetch":
        """With `due`, in seconds from now, it is only sent if it can ride along."""
        if due is not None:
            get = get._replace(due=min(MAX_DUE, max(1, round(1000 * due))))
        fetch = Fetch(self.connection, get)
        fetch.task.add_done_callback(lambda _: self._arrived(fetch))
        if get.due:
            self._standing.add(fetch)
        return fetch

    def hurry(self, fetch: "Fetch") -> None:
        if fetch in self._standing and not fetch.task.done():
            self._standing.remove(fetch)
            fetch.urgent_since = runtime.now()
            self.connection.requests.hurry(fetch.ticket)

    async def wait_for(self, fetch: "Fetch") -> Found:
        self.connection.requests.insist(fetch.ticket)
        return await fetch.task

    def end(self, fetch: "Fetch", taken: int = 0) -> None:
        """A reader has taken so many bytes of it. With none, it is withdrawn."""
        ledger = self.connection.ledger
        self._standing.discard(fetch)
        self._unused.discard(fetch)
        fetch.ended = True
        if not fetch.task.cancel() and fetch.ahead and (found := fetch.found):
            ledger.requested += taken
            if not taken:
                ledger.ahead_wasted += len(found.data)
            elif fetch.urgent_since is None:
                ledger.ahead_used += len(found.data)

    def _arrived(self, fetch: "Fetch") -> None:
        self._standing.discard(fetch)
        if not fetch.found:
            return
        if fetch.urgent_since is not None:
            self._latency += (runtime.now() - fetch.urgent_since - self._latency) / 4
        elif not fetch.ended:
            self._unused.add(fetch)


class Fetch:
    """One chunk. Its `Fetcher` hurries it and ends it."""

    def __init__(self, connection: Connection, get: Get) -> None:
        self.ahead = bool(get.due)  # as it began
        self.urgent_since = None if self.ahead else runtime.now()
        self.ended = False
        self._version = get.version
        self.ticket = Ticket()
        self.task = asyncio.create_task(self._ask(connection, get))

    @property
    def found(self) -> Found | None:
        """With the chunk, once that is here."""
        task = self.task
        return task.result() if task.done() and not (task.cancelled() or task.exception()) else None

    @property
    def announced(self) -> Found | None:
        """The file's size and version, which may come long before the chunk."""
        return self.ticket.announced.result() if self.ticket.announced.done() else self.found

    @property
    def version(self) -> bytes:
        """Of the chunk that it brings. Empty if it has failed, or if the origin has yet to say."""
        if self.task.done():
            return found.version if (found := self.found) else b""
        return announced.version if (announced := self.announced) else self._version

    async def _ask(self, connection: Connection, get: Get) -> Found:
        try:
            found = await connection.ask(get, self.ticket)
        except RelayedError as error:
            if self.ahead:  # nobody reads a guess's failure
                error.relay.close()
            raise
        assert isinstance(found, Found)
        return found
