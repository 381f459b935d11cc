"""Readers' POSTs. Unlike other requests, each is sent once and does not outlive its connection.

Their bodies wait in the same queue as all else that we send, so only a few may be unanswered.
One mount may have half of those places, and those who wait take turns.
"""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Callable, Iterator
from weakref import WeakValueDictionary

from xorcast.errors import PeerError, UnavailableError, XorcastError
from xorcast.limits import MAX_POSTS
from xorcast.wire.http import Headers
from xorcast.wire.messages import REFUSALS, Cancel, Message, Post, Refused, Relayed
from xorcast_client.link.relays import Relay, Relays
from xorcast_client.link.requests import Answer

_UNSENT = "the origin is away, so the POST was not sent"
_UNANSWERED = "lost the origin, so the POST may or may not have reached the server"


class Posts:
    """Of one connection. `numbers` are those of all its requests."""

    def __init__(
        self, send: Callable[[Message], None], numbers: Iterator[int], relays: Relays
    ) -> None:
        self._send, self._numbers, self._relays = send, numbers, relays
        self._open: dict[int, asyncio.Future[Relay | XorcastError]] = {}
        self._places = asyncio.Semaphore(MAX_POSTS)
        self._places_of = WeakValueDictionary[str, asyncio.Semaphore]()
        self._closed = False

    @contextlib.asynccontextmanager
    async def post(
        self, mount: str, name: str, headers: Headers, body: bytes
    ) -> AsyncIterator[Relay]:
        own = self._places_of.setdefault(mount, asyncio.Semaphore(MAX_POSTS // 2))
        number = next(self._numbers)
        try:
            async with own, self._places:
                if self._closed:
                    raise UnavailableError(_UNSENT)
                answered = self._open[number] = asyncio.get_running_loop().create_future()
                self._send(Post(number, name, headers, body))
                outcome = await asyncio.shield(answered)
            if isinstance(outcome, XorcastError):
                raise outcome
            yield outcome
        finally:
            if self._open.pop(number, None):
                self._send(Cancel(number))
            self._relays.end(number)

    def take(self, answer: Answer) -> bool:
        """False unless it is the answer to one of ours."""
        if answer.request not in self._open:
            return False
        outcome: Relay | XorcastError
        if isinstance(answer, Refused):
            outcome = REFUSALS[answer.reason](answer.text)
        elif isinstance(answer, Relayed) and not answer.pieces:
            self._relays.begin("", answer)
            outcome = self._relays.begun[answer.request]
        else:
            raise PeerError("a shared answer to a Post")
        self._open.pop(answer.request).set_result(outcome)
        return True

    def close(self) -> None:
        self._closed = True
        while self._open:
            self._open.popitem()[1].set_result(UnavailableError(_UNANSWERED))
