"""A client's open requests. A chunk is handed on only once it matches the origin's hash.

No sockets and no clock.
"""

import itertools
from collections.abc import Callable, Container, Iterator
from dataclasses import dataclass
from enum import Enum, auto

from xorcast.errors import NotFoundError, PeerError, UnavailableError, XorcastError
from xorcast.wire.abilities import ABILITIES
from xorcast.wire.messages import (
    OLDEST_PROTOCOL,
    REFUSALS,
    TAG_SIZE,
    Browse,
    Cancel,
    Found,
    Get,
    Hurry,
    Listing,
    Message,
    Opening,
    Refused,
    Relayed,
    Request,
)
from xorcast_client.cache.cache import Decoded
from xorcast_client.link.places import Places

_ATTEMPTS = 4

Answer = Found | Listing | Refused | Relayed
Outcome = Found | Listing | Relayed | XorcastError


class Step(Enum):
    """What is to be done with a ticket."""

    ASK = auto()
    HURRY = auto()  # a reader now wants a Get that had a `due`
    INSIST = auto()  # its reader can do nothing more without it, so it is no read-ahead
    END = auto()  # nobody wants it any longer, whether or not it has been answered


@dataclass(eq=False, slots=True)
class Ticket:
    """One request. Whoever asked may read it, and `Requests` writes it."""

    asked: Request
    announced: Found | None = None  # the file's size and version, while the chunk is on its way
    outcome: Outcome | None = None  # a Get's has the verified chunk as `data`
    opening: Opening | None = None  # not yet checked
    hurried: bool = False
    awaited: bool = False
    answer: Found | None = None  # the answer and the frame take different paths, so either is first
    decoded: Decoded | None = None
    attempts: int = 1
    crossed: bool = False  # payload has come over the link for it

    def result(self) -> Found | Listing:
        assert self.outcome
        if isinstance(self.outcome, XorcastError):
            raise self.outcome
        if isinstance(self.outcome, Relayed):
            raise no_file(self.asked.name, self.outcome.status)
        return self.outcome


def no_file(name: str, status: int) -> XorcastError:
    """For one who has no use for a relayed response."""
    if status in (404, 410):
        return NotFoundError(f"no such file: {name[:200]!r}")
    return UnavailableError(f"the upstream's answer, with status {status}, is no shared file")


class Requests:
    """Requests outlive a connection: whatever is open is asked again on the next.

    `heard` is called when a ticket is announced, opened and settled. It must not call back.
    `extra` gives the chunk with that hash, if it is at hand and the origin does not list that.
    """

    def __init__(
        self,
        send: Callable[[Message], None],
        distrust: Callable[[list[int]], None],
        heard: Callable[[Ticket], None],
        extra: Callable[[bytes], bytes | None] = lambda digest: None,
    ) -> None:
        self.retries = self.answers = 0
        self.open: dict[int, Ticket] = {}  # those that have a place, by their numbers
        self._send, self._distrust, self._heard, self._extra = send, distrust, heard, extra
        self.numbers = itertools.count(1)
        self._places = Places[Ticket](ABILITIES[OLDEST_PROTOCOL].requests)

    def __iter__(self) -> Iterator[Ticket]:
        """All that are unanswered, with a place or without."""
        return iter(self._places)

    def __len__(self) -> int:
        return len(self.open)

    def take(self, step: Step, ticket: Ticket) -> None:
        if ticket.outcome or (step is not Step.ASK and ticket not in self._places):
            return
        if step is Step.END:
            if self.open.pop(ticket.asked.request, None):
                self._send(Cancel(ticket.asked.request))
            self._places.leave(ticket)
        else:
            ticket.hurried |= step is Step.HURRY
            ticket.awaited |= step is Step.INSIST
            if step is Step.INSIST and not self._places.is_held_back(ticket):
                return
            if step is Step.HURRY and ticket.asked.request in self.open:
                self._send(Hurry(ticket.asked.request))
            self._line_up(ticket)
        self._admit()

    def ask_again(self, limit: int) -> None:
        """A connection begins. Its origin may allow fewer requests than the last."""
        tickets, self.open, self._places = list(self._places), {}, Places(limit)
        for ticket in tickets:
            if ticket.answer and isinstance(ticket.asked, Get):
                ticket.asked = ticket.asked._replace(again=True)
            self._line_up(ticket)
        self._admit()

    def repeat(self, names: Container[str]) -> None:
        """An answer that is on its way for one of these is out of date."""
        for ticket in [one for one in self.open.values() if one.asked.name in names]:
            self._send(Cancel(ticket.asked.request))
            del self.open[ticket.asked.request]
            if ticket.answer and isinstance(ticket.asked, Get):
                ticket.asked = ticket.asked._replace(again=True)
            self._issue(ticket)

    def settle(self, ticket: Ticket, outcome: Outcome) -> None:
        """In the origin's place, which is not told. It need not have been asked."""
        self.open.pop(ticket.asked.request, None)
        if ticket in self._places:
            self._places.leave(ticket)
        ticket.outcome, ticket.answer, ticket.decoded = outcome, None, None
        self._heard(ticket)

    def answer(self, ticket: Ticket, message: Answer) -> None:
        """For one of `open`."""
        if isinstance(message, Refused):
            self._finish(ticket, REFUSALS[message.reason](message.text))
        elif isinstance(message, Relayed):
            self._finish(ticket, message)
        elif isinstance(message, Listing) != isinstance(ticket.asked, Browse):
            raise PeerError("an answer of the wrong kind")
        elif isinstance(message, Listing):
            self._finish(ticket, message)
        elif not message.digest:
            self._finish(ticket, message._replace(data=b""))
        else:
            ticket.answer = message
            if isinstance(asked := ticket.asked, Get) and asked.due:
                # A reader may count on it now. Without a version, a repeat might go unanswered.
                ticket.asked = asked._replace(version=message.version)
            if not ticket.announced:
                ticket.announced = message._replace(data=b"")
                self._heard(ticket)
            if message.data:
                ticket.decoded = Decoded(message.request, message.data, [])
            elif isinstance(asked, Get) and not ticket.decoded:
                self._spare(ticket, asked, message.digest)
            self._verify(ticket)

    def opened(self, opening: Opening) -> None:
        if ticket := self.open.get(opening.request):
            ticket.opening = opening
            if ticket.announced:
                self._heard(ticket)

    def deliver(self, decoded: Decoded) -> None:
        if ticket := self.open.get(decoded.request):
            ticket.decoded = decoded
            self._verify(ticket)

    def _spare(self, ticket: Ticket, asked: Get, digest: bytes) -> None:
        """No frame follows for a chunk that we have named. For another, one may be stopped yet."""
        if data := self._extra(digest):
            self._send(Cancel(asked.request))
            ticket.decoded = Decoded(asked.request, data, [], crossed=False)
        elif asked.has == digest[:TAG_SIZE] and not asked.whole:
            ticket.decoded = Decoded(asked.request, None, [])

    def _verify(self, ticket: Ticket) -> None:
        found, decoded, asked = ticket.answer, ticket.decoded, ticket.asked
        if not (found and decoded and isinstance(asked, Get)):
            return
        ticket.crossed |= decoded.crossed
        if decoded.data is None:
            self._send(Cancel(found.request))  # the origin may have stripes of it left
        elif decoded.digest == found.digest:
            self._finish(ticket, found._replace(data=decoded.data))
            return
        else:
            self._distrust(decoded.used)
        if ticket.attempts == _ATTEMPTS:
            error = UnavailableError(f"{asked.name!r} keeps arriving with the wrong hash")
            self._finish(ticket, error)
            return
        del self.open[found.request]
        self.retries += 1
        ticket.attempts += 1
        ticket.asked = asked._replace(whole=True, again=True)
        self._issue(ticket)

    def _line_up(self, ticket: Ticket) -> None:
        asked = ticket.asked
        if ticket.hurried and isinstance(asked, Get):
            asked = asked._replace(due=0)
        self._places.enter(ticket, asked, ticket.awaited)

    def _admit(self) -> None:
        for ticket in self._places.admit():
            self._issue(ticket)

    def _issue(self, ticket: Ticket) -> None:
        asked = ticket.asked._replace(request=next(self.numbers))
        # A guess has no reader's headers, so it must not become a request for the web server.
        if ticket.hurried and isinstance(asked, Get) and asked.due and asked.version:
            asked = asked._replace(due=0, again=True)  # a Tally counts it
        ticket.asked, ticket.answer, ticket.decoded = asked, None, None
        self.open[asked.request] = ticket
        self._send(asked)
        if ticket.hurried and isinstance(asked, Get) and asked.due:
            self._send(Hurry(asked.request))

    def _finish(self, ticket: Ticket, outcome: Outcome) -> None:
        self.answers += isinstance(outcome, Found | Listing)
        self.settle(ticket, outcome)
        self._admit()
