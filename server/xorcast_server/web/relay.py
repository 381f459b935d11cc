"""A response that goes to its asker alone, as fast as its reader takes it."""

import asyncio

from xorcast import compression
from xorcast.errors import UnavailableError
from xorcast.wire import caching
from xorcast.wire.http import MAX_BODY_PIECE, Headers, header, strange
from xorcast.wire.messages import Body
from xorcast_io.fanout.base import Peer
from xorcast_server.driver import Driver
from xorcast_server.files import supply

STALL_TIME = 120.0  # twice what a gateway grants its reader


def may_compress(asked: Headers, answered: Headers, posted: bool = False) -> bool:
    """A compressed size can betray a secret beside text that an attacker chose (BREACH).

    So a response that may be personal is compressed only if its server would do that too.
    """
    if "no-transform" in caching.wishes(answered):
        return False
    personal = posted or strange(asked) or header(answered, "set-cookie")
    return not personal or "accept-encoding" in header(answered, "vary").lower()


class Relay:
    def __init__(self, driver: Driver, peer: Peer, request: int) -> None:
        self._driver, self._channel, self._request = driver, peer.channel, request
        self._seat = peer.seat
        self._credit = MAX_BODY_PIECE
        self._allowed = asyncio.Event()

    def allow(self, size: int) -> None:
        self._credit += size
        self._allowed.set()

    async def run(self, body: supply.Body, compress: bool = False) -> None:
        """Raises XorcastError if the body is cut short."""
        while True:
            await self._room()
            data = await body.read(min(self._credit, MAX_BODY_PIECE))
            compress = compress and compression.is_text(data)
            short = compression.compressed(data) if compress else None
            self._channel.send(Body(self._request, short or data, len(data) if short else 0))
            if not data:
                return
            self._credit -= len(data)
            self._driver.origin.relayed(self._seat, len(short or data))

    async def _room(self) -> None:
        """Other messages wait behind ours, so little is queued."""
        try:
            async with asyncio.timeout(STALL_TIME):
                while self._credit <= 0:
                    self._allowed.clear()
                    await self._allowed.wait()
        except TimeoutError:
            raise UnavailableError("the response was not read in time") from None
        await self._driver.until(lambda: self._channel.queued < MAX_BODY_PIECE)
