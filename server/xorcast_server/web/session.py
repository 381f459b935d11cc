"""One client's connection, from its Hello to its last message."""

import asyncio
from bisect import bisect_right
from collections.abc import AsyncIterator

from xorcast.coding.slot import Slot
from xorcast.errors import PeerError, XorcastError
from xorcast.limits import MAX_MESSAGE_SIZE, MAX_REQUESTS, MAX_WANTED
from xorcast.policy.directory import Request
from xorcast.wire.frames import header_frame
from xorcast.wire.messages import (
    PROTOCOL,
    TAG_SIZE,
    Browse,
    Cancel,
    Finished,
    Found,
    Get,
    Held,
    Hello,
    Listing,
    Message,
    Ready,
    Stat,
    Usage,
    Welcome,
    refusal,
)
from xorcast_io import runtime
from xorcast_io.channel import Channel
from xorcast_io.fanout.base import Peer
from xorcast_server.core.scheduler import Want
from xorcast_server.origin import Origin

HELLO_TIME = 10.0
MAX_BACKLOG = 256 << 20  # bytes of frames queued for one client
_Question = Get | Stat | Browse | Cancel | Finished


class Session:
    def __init__(self, origin: Origin, peer: Peer) -> None:
        self.peer = peer
        self.usage = Usage(0, 0)
        self._origin = origin
        # Questions wait for the disk in order. Feedback must not wait behind them.
        self._questions: asyncio.Queue[tuple[_Question, float]] = asyncio.Queue(4 * MAX_REQUESTS)
        self._folder: tuple[str, list[tuple[str, int]]] | None = None  # being listed

    @classmethod
    async def greet(
        cls, origin: Origin, channel: Channel, incoming: AsyncIterator[Message]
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
        if hello.protocol != PROTOCOL:
            text = f"the origin speaks protocol {PROTOCOL}, and the client {hello.protocol}"
            channel.dismiss(text, retry=False)
            return None
        seat = origin.roster.seat(hello.identity, origin.peers)
        if earlier := origin.peers.get(seat):
            earlier.channel.dismiss("another connection uses the same cache identity", twin=True)
            origin.leave(earlier)
        peer = origin.peers[seat] = Peer(seat, hello.identity, hello.name, channel)
        layout = origin.directory.placement.layout
        channel.send(Welcome(PROTOCOL, seat, origin.epoch, layout, origin.cache_size))
        return cls(origin, peer)

    async def run(self, incoming: AsyncIterator[Message]) -> None:
        """Raises PeerError when the client breaks the protocol."""
        reading = asyncio.create_task(self._read(incoming))
        answering = asyncio.create_task(self._answer())
        try:
            done, _ = await asyncio.wait([reading, answering], return_when=asyncio.FIRST_COMPLETED)
            done.pop().result()
        finally:
            self._origin.leave(self.peer)
            await runtime.cancel(reading, answering)

    async def _read(self, incoming: AsyncIterator[Message]) -> None:
        origin, seat = self._origin, self.peer.seat
        async for message in incoming:
            if isinstance(message, Held):
                self._note(message)
            elif isinstance(message, Usage):
                self.usage = message
            elif isinstance(message, Ready) and seat not in origin.ready:
                origin.ready.add(seat)
                origin.fanout.invite(self.peer)
                origin.steward.changed(seat)
            elif seat not in origin.ready:
                raise PeerError(f"a {type(message).__name__} before Ready")
            elif isinstance(message, _Question):
                await self._questions.put((message, runtime.now()))
            else:
                origin.fanout.hear(seat, message)
            if self.peer.channel.backlog > MAX_BACKLOG:
                raise PeerError("it asks for more than it reads")

    def _note(self, held: Held) -> None:
        origin, seat = self._origin, self.peer.seat
        stale = []
        for chunk, tag in held.kept:
            entry = origin.directory.entries.get(chunk)
            if entry and entry.chunk.digest[:TAG_SIZE] == tag:
                origin.directory.confirm(chunk, 1 << seat)
            elif not origin.directory.was_told_to_drop(chunk, seat):
                stale.append(chunk)
        for chunk in held.lost:
            origin.directory.confirm(chunk, 1 << seat, held=False)
        if stale:
            self.peer.channel.send_frame(header_frame(Slot(drops=tuple(stale))))
        if held.lost and seat in origin.ready:
            origin.steward.changed(seat, held.full)

    async def _answer(self) -> None:
        origin, seat, send = self._origin, self.peer.seat, self.peer.channel.send
        while not self.peer.channel.closing:
            question, asked_at = await self._questions.get()
            if self.peer.channel.closing:
                return
            if origin.draining:
                continue  # the client asks again when the origin is back
            if isinstance(question, Cancel):
                origin.scheduler.cancel(seat, question.request)
            elif isinstance(question, Finished):
                origin.scheduler.finish(seat)
            else:
                try:
                    send(await self._reply(question, asked_at))
                except PeerError:
                    raise
                except XorcastError as error:
                    send(refusal(question.request, error))
            origin.wake()

    async def _reply(self, question: Get | Stat | Browse, asked_at: float) -> Found | Listing:
        if isinstance(question, Stat):
            return Found(question.request, *self._origin.catalog.info(question.name))
        if isinstance(question, Browse):
            return await self._browse(question)
        return await self._get(question, asked_at)

    async def _get(self, get: Get, asked_at: float) -> Found:
        origin = self._origin
        info, source = await origin.catalog.locate(get.name, get.part, get.version)
        if source is None or self.peer.channel.closing:
            return Found(get.request, *info)
        # After a failed decoding or a lost connection, unicast would still have sent it once.
        requested = 0 if get.again else min(get.wanted or source.chunk.length, MAX_WANTED)
        request = Request(self.peer.seat, get.request, source.chunk, get.whole)
        want = Want(request, source, get.turn, asked_at, requested)
        if info.size <= origin.inline_size:
            data = await origin.serve_inline(want)
            return Found(get.request, *info, source.chunk.digest, data)
        origin.scheduler.add(want)
        return Found(get.request, *info, source.chunk.digest)

    async def _browse(self, browse: Browse) -> Listing:
        if not (browse.after and self._folder and self._folder[0] == browse.name):
            library = self._origin.catalog.library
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
