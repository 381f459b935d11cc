"""A client's open requests. A chunk is handed on only once it matches the origin's hash."""

import asyncio
import itertools
import time
from collections.abc import Callable
from dataclasses import dataclass

from xorcast.errors import PeerError, UnavailableError
from xorcast.wire.abilities import ABILITIES
from xorcast.wire.messages import (
    OLDEST_PROTOCOL,
    REFUSALS,
    Browse,
    Cancel,
    Found,
    Get,
    Hurry,
    Listing,
    Message,
    Refused,
    Relayed,
    Request,
)
from xorcast_client.cache.cache import Decoded
from xorcast_client.cache.shelf import Shelf
from xorcast_client.link.ledger import Ledger
from xorcast_client.link.places import Places
from xorcast_client.link.relays import RelayedError, Relays

_ATTEMPTS = 4
_CLOSED = "the client is closed"


class Ticket:
    """Lets whoever asked follow a request."""

    def __init__(self) -> None:
        # Gets the file's size and version while the chunk is still on its way.
        self.announced: asyncio.Future[Found] = asyncio.get_running_loop().create_future()
        self.hurried = False
        self.awaited = False  # its reader can do nothing until it is answered


@dataclass(eq=False)
class _Open:
    asked: Request
    result: asyncio.Future[Found | Listing]
    ticket: Ticket | None
    found: Found | None = None  # the answer and the frame take different paths, so either is first
    decoded: Decoded | None = None
    attempts: int = 1


class Requests:
    """Requests outlive a connection: whatever is open is asked again on the next."""

    def __init__(
        self,
        send: Callable[[Message], None],
        distrust: Callable[[list[int]], None],
        shelf: Shelf,
        ledger: Ledger,
    ) -> None:
        self.retries = self.answers = 0
        self.relays = Relays(send, self.ask, ledger)
        self._closed = False
        self._send = send
        self._distrust = distrust
        self._shelf = shelf
        self._open: dict[int, _Open] = {}  # those that have a place
        self._tickets: dict[Ticket, _Open] = {}
        self._numbers = itertools.count(1)
        self._places = Places[_Open](ABILITIES[OLDEST_PROTOCOL].requests)

    def __contains__(self, number: int) -> bool:
        return number in self._open

    def __len__(self) -> int:
        return len(self._open)

    async def ask(self, asked: Request, ticket: Ticket | None = None) -> Found | Listing:
        """The answer to a Get holds the verified chunk as its `data`."""
        if found := self._shelf.answer(asked, time.time()):  # a steady clock stops in a suspend
            await asyncio.sleep(0)
            return found
        if self._closed:
            raise UnavailableError(_CLOSED)
        result = asyncio.get_running_loop().create_future()
        request = _Open(asked._replace(request=0), result, ticket)
        if ticket:
            self._tickets[ticket] = request
        try:
            self._line_up(request)
            self._admit()
            return await request.result
        except asyncio.CancelledError:
            late = result.done() and not result.cancelled() and result.exception()
            if isinstance(late, RelayedError):
                late.relay.close()
            raise
        finally:
            if ticket:
                del self._tickets[ticket]
            if self._open.pop(request.asked.request, None):
                self._send(Cancel(request.asked.request))
            self._places.leave(request)
            self._admit()

    def hurry(self, ticket: Ticket) -> None:
        """A reader now wants a Get that had a `due`."""
        ticket.hurried = True
        if request := self._tickets.get(ticket):
            if request.asked.request in self._open:
                self._send(Hurry(request.asked.request))
            self._line_up(request)
            self._admit()

    def insist(self, ticket: Ticket) -> None:
        """Its reader can do nothing more without it, so it is no read-ahead."""
        ticket.awaited = True
        if (request := self._tickets.get(ticket)) and self._places.is_held_back(request):
            self._line_up(request)
            self._admit()

    def ask_again(self, limit: int) -> None:
        """A connection begins. Its origin may allow fewer requests than the last."""
        requests, self._open = list(self._places), {}
        self._places = Places(limit)
        for request in requests:
            if request.found and isinstance(request.asked, Get):
                request.asked = request.asked._replace(again=True)
            self._line_up(request)
        self._admit()

    def answer_stale(self) -> None:
        self._shelf.open()
        for request in self._places:
            if found := self._shelf.answer(request.asked, time.time()):
                self._open.pop(request.asked.request, None)
                if not request.result.done():
                    request.result.set_result(found)

    def fail_all(self, error: Exception) -> None:
        self._open.clear()
        for request in self._places:
            if not request.result.done():
                request.result.set_exception(error)

    def close(self) -> None:
        self._closed = True
        self.fail_all(UnavailableError(_CLOSED))

    def answer(self, message: Found | Listing | Refused | Relayed) -> None:
        if not (request := self._open.get(message.request)):
            if isinstance(message, Refused):
                self.relays.take(message.request, REFUSALS[message.reason](message.text))
            return
        self._shelf.overhear(request.asked, message, time.time())
        if isinstance(message, Relayed):
            if not request.result.done():  # or else it is about to be cancelled
                relay = self.relays.begin(request.asked.name, message)
                self._settle(message.request, RelayedError(relay))
        elif isinstance(message, Refused):
            self._settle(message.request, REFUSALS[message.reason](message.text))
        elif isinstance(message, Listing) != isinstance(request.asked, Browse):
            raise PeerError("an answer of the wrong kind")
        elif isinstance(message, Listing):
            self._settle(message.request, message)
        elif not message.digest:
            self._settle(message.request, message._replace(data=b""))
        else:
            request.found = message
            if isinstance(asked := request.asked, Get) and asked.due:
                # A reader may count on it now. Without a version, a repeat might go unanswered.
                request.asked = asked._replace(version=message.version)
            if request.ticket and not request.ticket.announced.done():
                request.ticket.announced.set_result(message._replace(data=b""))
            if message.data:
                request.decoded = Decoded(message.request, message.data, [])
            self._verify(request)

    def deliver(self, decoded: Decoded) -> None:
        if request := self._open.get(decoded.request):
            request.decoded = decoded
            self._verify(request)

    def _verify(self, request: _Open) -> None:
        found, decoded, asked = request.found, request.decoded, request.asked
        if not (found and decoded and isinstance(asked, Get)):
            return
        if decoded.data is not None:
            if decoded.digest == found.digest:
                self._settle(found.request, found._replace(data=decoded.data))
                return
            self._distrust(decoded.used)
        if decoded.data is None:
            self._send(Cancel(found.request))  # the origin may have stripes of it left
        if request.attempts == _ATTEMPTS:
            error = UnavailableError(f"{asked.name!r} keeps arriving with the wrong hash")
            self._settle(found.request, error)
            return
        del self._open[found.request]
        self.retries += 1
        request.attempts += 1
        request.asked = asked._replace(whole=True, again=True)
        self._issue(request)

    def _line_up(self, request: _Open) -> None:
        asked, ticket = request.asked, request.ticket
        if ticket and ticket.hurried and isinstance(asked, Get):
            asked = asked._replace(due=0)
        self._places.enter(request, asked, bool(ticket and ticket.awaited))

    def _admit(self) -> None:
        for request in self._places.admit():
            if not request.result.done():
                self._issue(request)

    def _issue(self, request: _Open) -> None:
        asked = request.asked._replace(request=next(self._numbers))
        hurried = request.ticket and request.ticket.hurried
        # A guess has no reader's headers, so it must not become a request for the web server.
        if hurried and isinstance(asked, Get) and asked.due and asked.version:
            asked = asked._replace(due=0, again=True)  # a Tally counts it
        request.asked, request.found, request.decoded = asked, None, None
        self._open[asked.request] = request
        self._send(asked)
        if hurried and isinstance(asked, Get) and asked.due:
            self._send(Hurry(asked.request))

    def _settle(self, number: int, outcome: Found | Listing | Exception) -> None:
        result = self._open.pop(number).result
        if result.done():
            return  # its reader has just hung up
        if isinstance(outcome, Exception):
            result.set_exception(outcome)
        else:
            self.answers += 1
            result.set_result(outcome)
