"""Responses of a web server that come to this client alone. They enter no cache.

Only the head does so if the body comes in shared pieces.
"""

import asyncio
from collections import deque
from collections.abc import AsyncGenerator, Callable

from xorcast.compression import unpacked
from xorcast.errors import PeerError, UnavailableError, XorcastError
from xorcast.limits import MAX_RELAYS
from xorcast.wire.http import MAX_BODY_PIECE, as_text
from xorcast.wire.messages import Body, Cancel, Left, Message, More, Relayed
from xorcast_client.link.ledger import Ledger
from xorcast_client.link.pieces import Ask, Pieces

WINDOW = 1 << 20  # bytes that the origin may be ahead of a reader


class Relay:
    """It lasts until the request that it answers is ended."""

    def __init__(
        self, head: Relayed, send: Callable[[Message], None], pieces: Pieces | None
    ) -> None:
        if not 200 <= head.status < 600:
            raise PeerError(f"a response with status {head.status}")
        self.status, self.headers = head.status, as_text(head.headers)
        self.open = not pieces  # another Body may come
        self._shared, self._version = pieces, head.pieces
        self._request, self._send = head.request, send
        self._pieces: deque[bytes | XorcastError] = deque()
        self._news = asyncio.Event()
        self._credit = MAX_BODY_PIECE  # the origin's
        self._taken = self._unread = 0

    async def read(self) -> bytes:
        """Empty at the end. Raises XorcastError if the body was cut short."""
        if self._shared:
            return await self._shared.read()
        # The window opens as the reader goes on, so one that hangs up has wasted little.
        room = min(WINDOW, 4 * self._taken) - self._credit - self._unread
        if self.open and room >= MAX_BODY_PIECE:
            self._credit += room
            self._send(More(self._request, room))
        while not self._pieces:
            self._news.clear()
            await self._news.wait()
        if isinstance(piece := self._pieces.popleft(), XorcastError):
            raise piece
        self._taken += len(piece)
        self._unread -= len(piece)
        return piece

    async def between(self, start: int, stop: int | None) -> AsyncGenerator[bytes]:
        place = 0
        while (stop is None or place < stop) and (data := await self.read()):
            if piece := data[max(0, start - place) : None if stop is None else stop - place]:
                yield piece
            place += len(data)

    def close(self) -> None:
        if self._shared:
            self._shared.close()
            self._send(Left(self._version))
        if self.open:
            self.open = False
            self._send(Cancel(self._request))

    def take(self, piece: bytes | XorcastError) -> None:
        if isinstance(piece, bytes):
            if len(piece) > self._credit:
                raise PeerError("more of a body than was asked for")
            self._credit -= len(piece)
            self._unread += len(piece)
        self.open = self.open and isinstance(piece, bytes) and bool(piece)
        self._pieces.append(piece)
        self._news.set()


class Relays:
    """By the numbers of their requests."""

    def __init__(self, send: Callable[[Message], None], ask: Ask, ledger: Ledger) -> None:
        self._send, self._ask, self._ledger = send, ask, ledger
        self.begun: dict[int, Relay] = {}

    def begin(self, name: str, head: Relayed) -> None:
        pieces = Pieces(name, head.pieces, self._ask, self._ledger) if head.pieces else None
        if not pieces and sum(relay.open for relay in self.begun.values()) >= MAX_RELAYS:
            raise PeerError(f"more than {MAX_RELAYS} relayed responses")
        self.begun[head.request] = Relay(head, self._send, pieces)

    def arrived(self, body: Body) -> None:
        if body.unpacked > MAX_BODY_PIECE:
            raise PeerError("a piece of a body is too long")
        self.take(body.request, unpacked(body.data, body.unpacked) if body.unpacked else body.data)

    def take(self, request: int, piece: bytes | XorcastError) -> None:
        if (relay := self.begun.get(request)) and relay.open:
            relay.take(piece)

    def end(self, request: int) -> None:
        if relay := self.begun.pop(request, None):
            relay.close()

    def cut_all(self) -> None:
        """They do not outlive their connection."""
        for request in self.begun:
            self.take(request, UnavailableError("lost the origin"))
