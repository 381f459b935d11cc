"""A response that goes to its asker alone, as fast as its reader takes it."""

import asyncio

from xorcast.errors import UnavailableError
from xorcast.wire.http import MAX_BODY_PIECE
from xorcast.wire.messages import Body
from xorcast_io.fanout.base import Peer
from xorcast_server.driver import Driver
from xorcast_server.files import supply

STALL_TIME = 120.0  # twice what a gateway grants its reader


class Relay:
    def __init__(self, driver: Driver, peer: Peer, request: int) -> None:
        self._driver, self._channel, self._request = driver, peer.channel, request
        self._seat = peer.seat
        self._credit = MAX_BODY_PIECE
        self._allowed = asyncio.Event()

    def allow(self, size: int) -> None:
        self._credit += size
        self._allowed.set()

    async def run(self, body: supply.Body) -> None:
        """Raises XorcastError if the body is cut short."""
        while True:
            await self._room()
            data = await body.read(min(self._credit, MAX_BODY_PIECE))
            self._channel.send(Body(self._request, data))
            if not data:
                return
            self._credit -= len(data)
            self._driver.origin.relayed(self._seat, len(data))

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
