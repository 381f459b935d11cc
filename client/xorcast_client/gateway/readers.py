"""The gateway's open responses: how many there may be, and how long a reader may stall."""

import asyncio
import contextlib
import socket
import struct
from collections.abc import AsyncIterator, Awaitable

from aiohttp import web

from xorcast.errors import UnavailableError
from xorcast_io import runtime
from xorcast_io.tcp import limit_unsent

MAX_RESPONSES = 128
MAX_WAITING = 1024  # requests in line for one of those places
WAITING_TIME = 10.0
STALL_TIME = 60.0  # for a reader to take one slice
CROWDED_STALL_TIME = 2.0  # the same, while someone is in line
_SLICE = 128 << 10


class Readers:
    def __init__(self) -> None:
        self.open = 0
        self.bytes_served = 0
        self._waiting = 0
        self._places = asyncio.Semaphore(MAX_RESPONSES)
        self._writing: dict[asyncio.Transport, float] = {}  # since when; the oldest is first

    @contextlib.asynccontextmanager
    async def place(self) -> AsyncIterator[None]:
        await (self._wait_in_line() if self._places.locked() else self._places.acquire())
        self.open += 1
        try:
            yield
        finally:
            self.open -= 1
            self._places.release()

    async def write(self, request: web.Request, response: web.StreamResponse, data: bytes) -> None:
        """Sends the headers first, if they are still due. OSError if the reader stalls or left."""
        transport = _transport(request)
        if not response.prepared:
            _keep_backlog_short(transport)
            await response.prepare(request)
        for start in range(0, len(data), _SLICE):
            part = data[start : start + _SLICE]
            await self._patiently(transport, response.write(part))
            self.bytes_served += len(part)

    async def finish(self, request: web.Request, response: web.StreamResponse) -> None:
        """Until the kernel has the last byte, so that the process may exit."""
        transport = _transport(request)
        await self._patiently(transport, response.write_eof())
        await self._patiently(transport, request.writer.drain())  # write_eof() may skip this

    async def _patiently(self, transport: asyncio.Transport, writing: Awaitable[None]) -> None:
        self._writing[transport] = runtime.now()
        try:
            async with asyncio.timeout(STALL_TIME):
                await writing
        finally:
            self._writing.pop(transport, None)

    async def _wait_in_line(self) -> None:
        if self._waiting < MAX_WAITING:
            self._waiting += 1
            making_room = asyncio.create_task(self._drop_one_stalled())
            try:
                with contextlib.suppress(TimeoutError):
                    async with asyncio.timeout(WAITING_TIME):
                        await self._places.acquire()
                    return
            finally:
                self._waiting -= 1
                making_room.cancel()
        raise UnavailableError(f"this client already has {MAX_RESPONSES} responses open")

    async def _drop_one_stalled(self) -> None:
        while True:
            transport = next(iter(self._writing), None)
            stalled = runtime.now() - self._writing[transport] if transport else 0.0
            if transport and stalled >= CROWDED_STALL_TIME:
                del self._writing[transport]
                transport.abort()
                return
            await asyncio.sleep(CROWDED_STALL_TIME - stalled)


def cut_short(request: web.Request, response: web.StreamResponse) -> None:
    """Where only the connection's end marks the body's, that takes a reset."""
    if transport := request.transport:
        unframed = response.content_length is None and request.version < (1, 1)
        if unframed and (connection := transport.get_extra_info("socket")):
            with contextlib.suppress(OSError):
                connection.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
        transport.abort()


def _transport(request: web.Request) -> asyncio.Transport:
    if not (transport := request.transport) or transport.is_closing():
        raise ConnectionResetError("the reader hung up")
    return transport


def _keep_backlog_short(transport: asyncio.Transport) -> None:
    """Otherwise the kernel queues megabytes, and a slow reader looks like a stalled one."""
    transport.set_write_buffer_limits(0)
    if connection := transport.get_extra_info("socket"):
        limit_unsent(connection, _SLICE)
