"""One client's connection, from its Hello to its last message."""

import asyncio
from bisect import bisect_right
from collections.abc import AsyncIterator

from xorcast.chunks import Want
from xorcast.errors import PeerError, XorcastError
from xorcast.limits import MAX_DUE, MAX_MESSAGE_SIZE, MAX_NAME_SIZE, MAX_REQUESTS, MAX_WANTED
from xorcast.wire.messages import (
    OLDEST_PROTOCOL,
    PROTOCOL,
    Browse,
    Cancel,
    Finished,
    Found,
    Get,
    Held,
    Hello,
    Hurry,
    Listing,
    Message,
    Ready,
    Request,
    Stat,
    Tally,
    Usage,
    refusal,
)
from xorcast_io import runtime
from xorcast_io.channel import Channel
from xorcast_io.fanout.base import Peer
from xorcast_io.turns import Turns
from xorcast_server.driver import Driver
from xorcast_server.files.library import FileInfo

HELLO_TIME = 10.0
MAX_BACKLOG = 256 << 20  # bytes of frames queued for one client
_HELD_STEP = 2048
_InOrder = Request | Cancel | Hurry | Finished


class Session:
    """Turns messages into the core's events. What needs only the library is answered here."""

    def __init__(self, driver: Driver, peer: Peer, turns: Turns) -> None:
        self.peer = peer
        self._turns = turns
        self._driver = driver
        self._origin = driver.origin
        # Requests wait for the disk in order. Feedback must not wait behind them.
        self._requests: asyncio.Queue[tuple[_InOrder, float]] = asyncio.Queue(4 * MAX_REQUESTS)
        self._folder: tuple[str, list[tuple[str, int]]] | None = None  # being listed

    @classmethod
    async def greet(
        cls, driver: Driver, channel: Channel, incoming: AsyncIterator[Message], turns: Turns
    ) -> "Session | None":
        """Seat a client, unless it leaves first or cannot be served."""
        try:
            async with asyncio.timeout(HELLO_TIME):
                hello = await anext(incoming, None)
        except TimeoutError:
            raise PeerError("no Hello in time") from None
        if hello is None:
            return None
        if not isinstance(hello, Hello) or len(hello.identity) > 32 or len(hello.name) > 128:
            raise PeerError("the first message is no valid Hello")
        if not OLDEST_PROTOCOL <= hello.protocol <= PROTOCOL:
            ours = f"protocol {OLDEST_PROTOCOL} to {PROTOCOL}"
            text = f"the origin speaks {ours}, and the client {hello.protocol}"
            channel.dismiss(text, retry=False)
            return None
        return cls(driver, driver.connect(hello, channel), turns)

    async def run(self, incoming: AsyncIterator[Message]) -> None:
        """Raises PeerError when the client breaks the protocol."""
        reading = asyncio.create_task(self._read(incoming))
        answering = asyncio.create_task(self._answer())
        try:
            done, _ = await asyncio.wait([reading, answering], return_when=asyncio.FIRST_COMPLETED)
            done.pop().result()
        finally:
            self._driver.disconnect(self.peer)
            await runtime.cancel(reading, answering)

    async def _read(self, incoming: AsyncIterator[Message]) -> None:
        driver, origin, seat = self._driver, self._origin, self.peer.seat
        await driver.until(lambda: not origin.directory.holdings.departed >> seat & 1)
        async for message in _in_turns(incoming, self._turns):
            if self.peer.channel.closing:
                continue  # its seat may be another's by now
            ready = origin.ready >> seat & 1
            if isinstance(message, Held):
                driver.carry_out(origin.held(seat, message, runtime.now()))
            elif isinstance(message, Usage):
                origin.reported(seat, message)
            elif isinstance(message, Ready) and not ready:
                driver.carry_out(origin.inventory_ended(seat, runtime.now()))
            elif not ready:
                raise PeerError(f"a {type(message).__name__} before Ready")
            elif isinstance(message, Tally):
                origin.tallied(message)
            elif isinstance(message, _InOrder):
                await self._requests.put((_bounded(message), runtime.now()))
            else:
                driver.fanout.hear(seat, message)
            if self.peer.channel.backlog > MAX_BACKLOG:
                raise PeerError("it asks for more than it reads")

    async def _answer(self) -> None:
        origin, seat, send = self._origin, self.peer.seat, self.peer.channel.send
        while not self.peer.channel.closing:
            message, asked_at = await self._requests.get()
            await self._turns.take()
            if self.peer.channel.closing:
                return
            if origin.draining:
                continue  # the client asks again when the origin is back
            if isinstance(message, Cancel):
                origin.cancelled(seat, message.request)
            elif isinstance(message, Hurry):
                origin.hurried(seat, message.request, asked_at)
            elif isinstance(message, Finished):
                origin.finished(seat)
            else:
                try:
                    send(await self._reply(message, asked_at))
                except PeerError:
                    raise
                except XorcastError as error:
                    send(refusal(message.request, error))
            self._driver.wake()

    async def _reply(self, message: Request, asked_at: float) -> Found | Listing:
        if isinstance(message, Stat):
            return _found(message, await self._driver.catalog.info(message.name))
        if isinstance(message, Browse):
            return await self._browse(message)
        return await self._get(message, asked_at)

    async def _get(self, get: Get, asked_at: float) -> Found:
        origin, catalog = self._origin, self._driver.catalog
        info, source = await catalog.locate(get.name, get.part, get.version)
        if source is None or self.peer.channel.closing:
            return _found(get, info)
        # After a failed decoding or a lost connection, unicast would still have sent it once.
        # Of a chunk that is asked for ahead, the client says later what its readers took.
        counts = not (get.again or get.due)
        requested = min(get.wanted or source.chunk.length, MAX_WANTED) if counts else 0
        due = asked_at + min(get.due, MAX_DUE) / 1000 if get.due else None
        wish = (self.peer.seat, get.request, source.chunk, get.whole, source)
        want = Want(*wish, get.turn, asked_at, requested, due, max(0, 100 - get.doubt) / 100)
        if info.size <= catalog.inline_size:
            data = await catalog.read_one(source)
            self._driver.carry_out(origin.answered_inline(want))
            return _found(get, info, source.chunk.digest, data)
        origin.asked(want)
        return _found(get, info, source.chunk.digest)

    async def _browse(self, browse: Browse) -> Listing:
        if not (browse.after and self._folder and self._folder[0] == browse.name):
            library = self._driver.catalog.library
            self._folder = (browse.name, await asyncio.to_thread(library.entries, browse.name))
        entries = self._folder[1]
        first = last = bisect_right(entries, browse.after, key=lambda entry: entry[0])
        room = MAX_MESSAGE_SIZE // 8
        while last < len(entries) and room > 0:
            room -= len(entries[last][0].encode()) + 16
            last += 1
        if last == len(entries):
            self._folder = None
        return Listing(browse.request, tuple(entries[first:last]), last < len(entries))


async def _in_turns(incoming: AsyncIterator[Message], turns: Turns) -> AsyncIterator[Message]:
    """Checking a message and acting on it each take a turn, and a long Held takes several."""
    async for message in incoming:
        while isinstance(message, Held) and len(message.kept) > _HELD_STEP:
            await turns.take()
            yield Held(message.kept[:_HELD_STEP])
            message = message._replace(kept=message.kept[_HELD_STEP:])
        await turns.take()
        yield message
        await turns.take()


def _found(asked: Request, info: FileInfo, digest: bytes = b"", data: bytes = b"") -> Found:
    return Found(asked.request, info.size, info.modified, info.version, digest, data, info.stale)


def _bounded(message: _InOrder) -> _InOrder:
    """What waits in the queue must be small. A field that is cut is still too long to match."""
    most = MAX_NAME_SIZE + 1
    if isinstance(message, Get) and len(message.version) > most:
        message = message._replace(version=message.version[:most])
    if isinstance(message, Browse) and len(message.after) > most:
        message = message._replace(after=message.after[:most])
    if isinstance(message, Request) and len(message.name) > most:
        message = message._replace(name=message.name[:most])
    return message
