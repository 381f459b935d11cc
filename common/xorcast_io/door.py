"""Accepts connections, and ends those that ask for nothing.

aiohttp waits for a first request for ever, and asyncio shows a connection only after its TLS
handshake. So we accept them ourselves, and count as idle each that no handler is working for.
"""

import asyncio
import contextlib
import resource
import socket
import ssl
from collections.abc import Callable, Sequence

from aiohttp import web
from aiohttp.typedefs import Handler

from xorcast_io import runtime

FIRST_TIME = 10.0  # for the TLS handshake and the head of the first request
IDLE_TIME = 75.0  # between two requests
MAX_IDLE = 2048  # or a quarter of the descriptors
_BATCH = 16
_PAUSE = 0.1


class Door:
    """Make it before the application starts."""

    def __init__(self, app: web.Application, tls: ssl.SSLContext | None) -> None:
        descriptors = resource.getrlimit(resource.RLIMIT_NOFILE)[0]
        self._room = min(MAX_IDLE, descriptors // 4) if descriptors > 0 else MAX_IDLE
        self._tls = tls
        self._idle: dict[int, tuple[socket.socket, float]] = {}  # by descriptor; the oldest first
        self._starting: dict[asyncio.Task[None], socket.socket] = {}
        app.middlewares.insert(0, self._attend)

    async def run(
        self, sockets: Sequence[socket.socket], protocol: Callable[[], asyncio.Protocol]
    ) -> None:
        """Until cancelled."""
        accepting = [asyncio.create_task(self._accept(one, protocol)) for one in sockets]
        try:
            while True:
                await asyncio.sleep(FIRST_TIME / 10)
                now = runtime.now()
                for descriptor in [d for d, (_, end) in self._idle.items() if end < now]:
                    self._end(descriptor)
        finally:
            await runtime.cancel(*accepting)
            # If it were cancelled, uvloop would close the transport without telling its protocol.
            for connection in self._starting.values():
                with contextlib.suppress(OSError):
                    connection.shutdown(socket.SHUT_RDWR)
            await asyncio.gather(*self._starting, return_exceptions=True)

    async def _accept(
        self, listener: socket.socket, protocol: Callable[[], asyncio.Protocol]
    ) -> None:
        loop, waiting = asyncio.get_running_loop(), asyncio.Event()
        listener.setblocking(False)
        while True:
            loop.add_reader(listener.fileno(), waiting.set)
            try:
                await waiting.wait()
            finally:
                loop.remove_reader(listener.fileno())
            waiting.clear()
            try:
                for _ in range(_BATCH):
                    self._let_in(listener.accept()[0], protocol)
            except (BlockingIOError, ConnectionError):
                pass
            except OSError:  # no descriptor is free
                await asyncio.sleep(_PAUSE)

    def _let_in(self, connection: socket.socket, protocol: Callable[[], asyncio.Protocol]) -> None:
        async def start() -> None:
            with contextlib.suppress(OSError):  # it has gone, or speaks no TLS
                loop = asyncio.get_running_loop()
                await loop.connect_accepted_socket(protocol, connection, ssl=self._tls)

        self._rest(connection, FIRST_TIME)
        self._starting[task := asyncio.create_task(start())] = connection
        task.add_done_callback(self._starting.pop)

    @web.middleware
    async def _attend(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        raw = request.get_extra_info("socket")
        connection, _ = self._idle.pop(raw.fileno() if raw else -1, (None, 0))
        try:
            return await handler(request)
        finally:
            if connection and connection.fileno() >= 0:
                self._rest(connection, IDLE_TIME)

    def _rest(self, connection: socket.socket, seconds: float) -> None:
        self._idle.pop(connection.fileno(), None)
        if len(self._idle) >= self._room:
            self._idle = {d: idle for d, idle in self._idle.items() if idle[0].fileno() >= 0}
        if len(self._idle) >= self._room:
            self._end(next(iter(self._idle)))
        self._idle[connection.fileno()] = connection, runtime.now() + seconds

    def _end(self, descriptor: int) -> None:
        """Its transport sees the end of the stream, and closes it."""
        with contextlib.suppress(OSError):
            self._idle.pop(descriptor)[0].shutdown(socket.SHUT_RDWR)
