"""One client's WebSocket, from either end. Sending never waits, and the queue is bounded.

Any byte that arrives is a sign of life. On a slow link a ping would wait behind our data for longer
than its answer may take, so the end that has nothing to say speaks up before it is asked.
"""

import asyncio
import contextlib
from collections import deque
from collections.abc import AsyncIterator, Callable, Mapping

import aiohttp
from aiohttp import web

from xorcast.buffers import Bytes
from xorcast.errors import PeerError, XorcastError
from xorcast.limits import MAX_MESSAGE_SIZE
from xorcast.wire import messages
from xorcast.wire.heads import HeadReader, HeadWriter
from xorcast.wire.messages import Body, Found, Goodbye, Message, Piece
from xorcast_io import runtime
from xorcast_io.tcp import TcpMeter
from xorcast_io.turns import Turns

PATH = "/-/link"
HEARTBEAT = 20.0  # seconds of silence before a ping; the peer then has half as long to answer
MAX_QUEUED = 16 << 20  # bytes of control messages that the peer has not taken
MAX_ITEMS = 1 << 16  # messages and frames in the queue: each takes memory, however short it is
UNREAD = "it does not read its messages"
LAZY_DELAY = 0.025
_PIECE_SIZE = 64 << 10  # a client of protocol 1 speaks up only when a whole piece has come
_CLOSING_TIME = 1.0


class Channel:
    def __init__(
        self,
        socket: web.WebSocketResponse | aiohttp.ClientWebSocketResponse,
        allowed: Mapping[int, type[Message]],
        on_drain: Callable[[], None] = lambda: None,
        before_write: Callable[[], None] = lambda: None,
        turns: Turns | None = None,
    ) -> None:
        """`before_write` is a last chance to queue messages. Decoding waits for its turn."""
        if (raw := socket.get_extra_info("socket")) is None:
            raise ConnectionResetError("the connection closed at once")
        self.meter = TcpMeter(raw)
        self.backlog = 0  # bytes of frames not yet written
        self.queued = 0  # the same, of messages
        self.control_bytes = 0
        self.bytes_received = 0
        self.closing: Goodbye | None = None
        self._before_write = before_write
        self._socket = socket
        self._turns = turns
        self._failure: XorcastError | None = None
        self._allowed = allowed
        self._head_writer, self._head_reader = HeadWriter(), HeadReader()
        self._on_drain = on_drain
        self._control: deque[bytes] = deque()
        self._frames: deque[Bytes] = deque()
        self._due = asyncio.Event()
        self._timer: asyncio.TimerHandle | None = None
        self._wrote_at = runtime.now()
        self._writer = asyncio.create_task(self._write())
        self._speaker = asyncio.create_task(self._speak_up())

    def send(self, message: Message) -> None:
        if self.closing:
            return
        self._enqueue(message)
        self._bound()
        self.flush()

    def send_compressed(self, message: Message) -> None:
        """To a peer that knows Head."""
        for part in self._head_writer.split(message):
            self.send(part)

    def flush(self, lazily: bool = False) -> None:
        """A lazy flush waits a moment for company, since every segment costs an ACK."""
        if not lazily:
            self._due.set()
        elif not self._timer:
            self._timer = asyncio.get_running_loop().call_later(LAZY_DELAY, self._due.set)

    def send_frame(self, frame: Bytes) -> None:
        if not self.closing:
            self._frames.append(frame)
            self.backlog += len(frame)
            self._bound()
            self._due.set()

    def dismiss(self, text: str, retry: bool = True, twin: bool = False) -> None:
        """Say why, and end the connection soon whether or not the peer listens."""
        if not self.closing:
            self.closing = Goodbye(text, retry, twin)
            self._frames.clear()
            self.backlog = 0
            self._enqueue(self.closing)
            self._due.set()
            asyncio.get_running_loop().call_later(_CLOSING_TIME, self.meter.close)

    def fail(self, error: XorcastError) -> None:
        """End the connection for something that did not come over it. The reader raises it."""
        self._failure = error
        self.meter.close()

    async def __aiter__(self) -> AsyncIterator[Message]:
        async for item in self._socket:
            if item.type == aiohttp.WSMsgType.ERROR:
                if isinstance(item.data, aiohttp.WebSocketError):
                    raise PeerError(f"a broken WebSocket message: {item.data}")
                break
            if item.type != aiohttp.WSMsgType.BINARY:
                raise PeerError("a WebSocket message that is not binary")
            self.bytes_received += len(item.data)
            self.meter.note(len(item.data), received=True)
            if self._turns:
                await self._turns.take()
            for message in messages.decode_each(item.data, self._allowed):
                if self.closing:
                    break
                if (whole := self._head_reader.joined(message)) is not None:
                    yield whole
        if self._failure:
            raise self._failure

    async def close(self) -> None:
        try:
            if self.closing:
                await asyncio.wait([self._writer], timeout=_CLOSING_TIME)
            await runtime.cancel(self._writer, self._speaker)
            with contextlib.suppress(TimeoutError, OSError):
                async with asyncio.timeout(_CLOSING_TIME):
                    await self._socket.close()
        finally:
            self._writer.cancel()
            self._speaker.cancel()
            self._control.clear()  # a cycle may keep us for long
            self._frames.clear()
            self.backlog = 0
            self.meter.close()

    def _bound(self) -> None:
        if self.queued > MAX_QUEUED or len(self._control) + len(self._frames) > MAX_ITEMS:
            self._control.clear()
            self.dismiss(UNREAD)

    def _enqueue(self, message: Message) -> None:
        self._control.append(messages.encode(message))
        self.queued += (size := len(self._control[-1]))
        self.control_bytes += size - (len(message.data) if isinstance(message, Found | Body) else 0)

    async def _write(self) -> None:
        with contextlib.suppress(OSError, aiohttp.ClientError):  # the reader sees it too
            while not self.closing or self._control:
                await self._due.wait()
                self._before_write()
                self._due.clear()
                if self._timer:
                    self._timer.cancel()
                    self._timer = None
                while self._control or self._frames:
                    data = self._next_batch()
                    self.meter.note(len(data))
                    await self._socket.send_bytes(data)
                    self._wrote_at = runtime.now()
                    if len(data) > _PIECE_SIZE:
                        await asyncio.sleep(0)  # a fast peer never makes us wait
                self._on_drain()

    async def _speak_up(self) -> None:
        with contextlib.suppress(OSError, aiohttp.ClientError):
            while not self.closing:
                if (left := self._wrote_at + 0.75 * HEARTBEAT - runtime.now()) > 0:
                    await asyncio.sleep(left + 0.001)
                else:
                    self._wrote_at = runtime.now()
                    await self._socket.pong()  # unasked, it needs no answer (RFC 6455, 5.5.3)

    def _next_batch(self) -> bytes:
        """Control messages first, then at most one piece of a frame."""
        parts: list[bytes] = []
        size = 0
        while self._control and size < MAX_MESSAGE_SIZE // 4 and len(parts) < 1024:
            parts.append(self._control.popleft())
            size += len(parts[-1])
        self.queued -= size
        if self._frames and not self._control:
            rest = memoryview(self._frames.popleft())
            piece, rest = rest[:_PIECE_SIZE], rest[_PIECE_SIZE:]
            if rest:
                self._frames.appendleft(rest)
            self.backlog -= len(piece)
            parts.append(messages.encode(Piece(not rest, bytes(piece))))
        return messages.batch(parts)
