import asyncio
import socket

import pytest

from xorcast_io.channel import Channel


class ClosingSocket:
    """A WebSocket whose owner is cancelled in the very turn in which it has closed."""

    def __init__(self, raw):
        self.raw, self.owner = raw, None

    def get_extra_info(self, name):
        return self.raw

    async def close(self):
        self.owner.cancel()
        if asyncio.current_task() is self.owner:
            await asyncio.sleep(0)


async def test_closing_does_not_swallow_a_cancellation():
    with socket.socket() as raw:
        websocket = ClosingSocket(raw)
        websocket.owner = asyncio.create_task(Channel(websocket, {}).close())
        with pytest.raises(asyncio.CancelledError):
            await websocket.owner
