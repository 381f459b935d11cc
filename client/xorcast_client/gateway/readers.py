"""The gateway's open responses: how many there may be, and how long a reader may stall.

One file may take all the common places, as at a premiere, and so may one address, as a proxy does.
Spare places keep them from shutting others out: some for a request whose file or address has few
responses open, and as many again for one of which both is true. A web server that stalls
may come to hold all of those, so the last places are for a mount that has few responses open.
"""

import asyncio
import contextlib
import socket
import struct
from collections import Counter
from collections.abc import AsyncIterator, Awaitable
from dataclasses import dataclass, field
from typing import cast

from aiohttp import web
from aiohttp.http import StreamWriter

from xorcast.errors import UnavailableError
from xorcast_client.gateway.outcomes import exchange_of
from xorcast_io import runtime
from xorcast_io.tcp import limit_unsent

MAX_RESPONSES = 128
SPARE_RESPONSES = 16  # of each of the two kinds
FEW = 4  # open responses of a file, or of an address
FOR_OTHER_MOUNTS = 32
FEW_OF_A_MOUNT = 16
MAX_WAITING = 1024  # requests in line for one of those places
WAITING_TIME = 10.0
STALL_TIME = 60.0  # for a reader to take one slice
CROWDED_STALL_TIME = 2.0  # the same, while someone is in line
_SLICE = 128 << 10


@dataclass(eq=False)
class _Claim:
    name: str
    address: str
    mount: str
    kind: int | None = None  # of the place that it has: 0 is common, and the others are spare
    decided: asyncio.Event = field(default_factory=asyncio.Event)


class Readers:
    def __init__(self) -> None:
        self.bytes_served = 0
        self._taken = [0, 0, 0, 0]  # places, by kind
        self._of_name: Counter[str] = Counter()
        self._of_address: Counter[str] = Counter()
        self._of_mount: Counter[str] = Counter()
        self._line: dict[_Claim, None] = {}  # the oldest is first
        self._writing: dict[asyncio.Transport, float] = {}  # since when; the oldest is first

    @property
    def open(self) -> int:
        return sum(self._taken)

    @contextlib.asynccontextmanager
    async def place(self, name: str, address: str | None, mount: str = "/") -> AsyncIterator[None]:
        claim = _Claim(name, address or "", mount)
        try:
            if not self._seat(claim):
                await self._wait_in_line(claim)
            yield
        finally:
            if claim.kind is not None:
                self._count(claim, claim.kind, -1)
                for waiting in sorted(self._line, key=self._load):
                    if self._seat(waiting):
                        self._call(waiting)

    async def write(self, request: web.Request, response: web.StreamResponse, data: bytes) -> None:
        """Sends the headers first, if they are still due. OSError if the reader stalls or left."""
        transport, writer, view = _transport(request), request.writer, memoryview(data)
        if not response.prepared:
            _keep_backlog_short(transport, response.content_length)
            await response.prepare(request)
        for start in range(0, len(data), _SLICE):
            part = view[start : start + _SLICE]
            await cast(StreamWriter, writer).write(part, drain=False)
            await self._drain(request, transport)
            self.bytes_served += len(part)
            exchange_of(request).sent += len(part)
        writer.send_headers()  # if no byte has taken them along

    async def finish(self, request: web.Request, response: web.StreamResponse) -> None:
        """Until the kernel has the last byte, so that the process may exit."""
        transport = _transport(request)
        if response.content_length is None:
            await self._patiently(transport, response.write_eof())
        else:
            await response.write_eof()  # it has nothing to write
        await self._drain(request, transport)

    async def _drain(self, request: web.Request, transport: asyncio.Transport) -> None:
        if transport.get_write_buffer_size():
            await self._patiently(transport, request.writer.drain())

    async def _patiently(self, transport: asyncio.Transport, writing: Awaitable[None]) -> None:
        self._writing[transport] = runtime.now()
        try:
            async with asyncio.timeout(STALL_TIME):
                await writing
        finally:
            self._writing.pop(transport, None)

    def _load(self, claim: _Claim) -> tuple[int, int]:
        own = self._of_name[claim.name] + self._of_address[claim.address]
        return self._of_mount[claim.mount], own

    def _seat(self, claim: _Claim) -> bool:
        modest = (self._of_name[claim.name] < FEW) + (self._of_address[claim.address] < FEW)
        limits = MAX_RESPONSES, SPARE_RESPONSES, SPARE_RESPONSES, FOR_OTHER_MOUNTS
        last = [3] if self._of_mount[claim.mount] < min(FEW_OF_A_MOUNT, self.open) else []
        for kind in (*range(1 + modest), *last):
            if self._taken[kind] < limits[kind]:
                claim.kind = kind
                self._count(claim, kind, 1)
                return True
        return False

    def _count(self, claim: _Claim, kind: int, step: int) -> None:
        self._taken[kind] += step
        keys = claim.name, claim.address, claim.mount
        for counts, key in zip(
            (self._of_name, self._of_address, self._of_mount), keys, strict=True
        ):
            counts[key] += step
            if not counts[key]:
                del counts[key]

    def _call(self, claim: _Claim) -> None:
        del self._line[claim]
        claim.decided.set()

    async def _wait_in_line(self, claim: _Claim) -> None:
        """Whoever has the least `_load` goes first, and is refused last."""
        self._line[claim] = None
        if len(self._line) > MAX_WAITING:
            self._call(max(reversed(self._line), key=self._load))
        if claim in self._line:
            making_room = asyncio.create_task(self._drop_one_stalled())
            try:
                await runtime.wait(claim.decided, WAITING_TIME)
            finally:
                self._line.pop(claim, None)
                making_room.cancel()
        if claim.kind is None:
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


def _keep_backlog_short(transport: asyncio.Transport, length: int | None) -> None:
    """Otherwise the kernel queues megabytes, and a slow reader looks like a stalled one."""
    transport.set_write_buffer_limits(0)
    if (length is None or length > _SLICE) and (connection := transport.get_extra_info("socket")):
        limit_unsent(connection, _SLICE)
