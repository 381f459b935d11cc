"""Answers one client's requests, each in its own time."""

import asyncio
import contextlib
from bisect import bisect_right
from dataclasses import dataclass

from xorcast.chunks import Chunk, Source, Want
from xorcast.compression import is_compressed, plain_source
from xorcast.errors import ForbiddenError, PeerError, UnavailableError, XorcastError
from xorcast.limits import (
    MAX_DUE,
    MAX_LIFETIME,
    MAX_MESSAGE_SIZE,
    MAX_NAME_SIZE,
    MAX_POST_SIZE,
    MAX_POSTS,
    MAX_RELAYS,
    MAX_REQUESTS,
    MAX_WANTED,
)
from xorcast.wire.http import MAX_HEADERS_SIZE, size_of
from xorcast.wire.messages import (
    TAG_SIZE,
    Browse,
    Found,
    Get,
    Listing,
    Post,
    Relayed,
    Request,
    Stat,
    refusal,
)
from xorcast_io import runtime
from xorcast_io.fanout.base import Peer
from xorcast_server.core.overtaking import Overtaking
from xorcast_server.core.precedence import urgency_of
from xorcast_server.driver import Driver
from xorcast_server.files import supply
from xorcast_server.files.library import FileInfo
from xorcast_server.files.supply import Asker
from xorcast_server.web.openings import Openings
from xorcast_server.web.relay import Relay, may_compress

MAX_PENDING = 2 * MAX_REQUESTS + MAX_RELAYS  # with those that are being cancelled


@dataclass
class _Pending:
    task: asyncio.Task[None]
    hurried: bool = False
    relay: Relay | None = None


class Answers:
    def __init__(self, driver: Driver, peer: Peer) -> None:
        self.failure: asyncio.Future[None] = asyncio.get_running_loop().create_future()
        self._driver, self._origin, self._peer = driver, driver.origin, peer
        self._pending: dict[int, _Pending] = {}  # by request; they wait for the supply
        self._posts = 0  # that wait for their servers
        self._openings = Openings(driver, peer)
        self._overtaking = Overtaking(driver.catalog.chunk_size)
        self._folder: tuple[str, list[tuple[str, int]]] | None = None  # being listed

    @property
    def tasks(self) -> list[asyncio.Task[None]]:
        """To be cancelled when the client has left. `failure` gets what any of them raises."""
        return [*(pending.task for pending in self._pending.values()), *self._openings.tasks]

    async def take(self, message: Request, asked_at: float) -> None:
        """Answers keep their order, unless one is slow or a web server's. A run's always do."""
        if self._origin.scheduler.in_order:
            await self._answer(message, asked_at)
            return
        task = self._begin(message, asked_at)
        if not (catalog := self._driver.catalog).map.is_web(message.name):
            await asyncio.wait([task], timeout=catalog.patience)

    def post(self, post: Post) -> None:
        sizes = len(post.body) <= MAX_POST_SIZE and size_of(post.headers) <= MAX_HEADERS_SIZE
        if not (sizes and self._peer.can.faithful):
            raise PeerError("a Post that is too large, or before protocol 3")
        self._begin(post, runtime.now())

    def _begin(self, message: Request | Post, asked_at: float) -> asyncio.Task[None]:
        if len(self._pending) >= MAX_PENDING or message.request in self._pending:
            raise PeerError("too many requests at once, or two with one number")

        def ended(task: asyncio.Task[None]) -> None:
            del self._pending[message.request]
            if not task.cancelled() and (error := task.exception()) and not self.failure.done():
                self.failure.set_exception(error)
            self._driver.wake()

        task = asyncio.create_task(self._answer(message, asked_at))
        task.add_done_callback(ended)
        self._pending[message.request] = _Pending(task)
        return task

    def cancel(self, request: int) -> None:
        if pending := self._pending.get(request):
            pending.task.cancel()
        self._origin.cancelled(self._peer.seat, request)

    def hurry(self, request: int, now: float) -> None:
        if pending := self._pending.get(request):
            pending.hurried = True
        self._openings.hurried(request)
        self._origin.hurried(self._peer.seat, request, now)

    def allow(self, request: int, size: int) -> None:
        if (pending := self._pending.get(request)) and pending.relay:
            pending.relay.allow(size)

    async def _answer(self, message: Request | Post, asked_at: float) -> None:
        send = self._peer.tell
        try:
            answer = await self._reply(message, asked_at)
            if isinstance(answer, supply.Relayed):
                with contextlib.closing(answer.body):
                    await self._relay(message, answer)
            else:
                send(answer)
        except PeerError:
            raise
        except XorcastError as error:
            send(refusal(message.request, error))

    async def _relay(self, message: Request | Post, answer: supply.Relayed) -> None:
        peer, request, most = self._peer, message.request, self._peer.can.relays
        if not most:
            raise supply.refused(answer)
        head = Relayed(request, answer.status, answer.headers, answer.pieces)
        if answer.pieces:
            peer.tell(head)
            return
        if sum(bool(pending.relay) for pending in self._pending.values()) >= most:
            raise XorcastError(f"this client already has {most} responses of its own open")
        relay = self._pending[request].relay = Relay(self._driver, peer, request)
        asked = () if isinstance(message, Browse) else message.headers
        compress = may_compress(asked, answer.headers, isinstance(message, Post))
        peer.tell(head)
        self._driver.relays += 1
        try:
            await relay.run(answer.body, peer.can.unpacks and compress)
        finally:
            self._driver.relays -= 1

    async def _reply(
        self, message: Request | Post, asked_at: float
    ) -> Found | Listing | supply.Relayed:
        if isinstance(message, Browse):
            return await self._browse(message)
        asker = Asker(self._peer.seat, message.headers, pieces=self._peer.can.faithful)
        if isinstance(message, Post):
            return await self._post(message.name, asker._replace(body=message.body))
        if isinstance(message, Get):
            return await self._get(message, asker, asked_at)
        info = await self._driver.catalog.info(message.name, asker._replace(head=message.head))
        return info if isinstance(info, supply.Relayed) else self._found(message, info)

    async def _post(self, name: str, asker: Asker) -> supply.Relayed:
        if len(name) > MAX_NAME_SIZE or not self._driver.catalog.map.takes_post(name):
            raise ForbiddenError("the origin's --allow-post does not name that path")
        if self._origin.draining or self._posts >= 2 * MAX_POSTS:  # some are being cancelled
            raise UnavailableError("the origin is stopping or busy, so the POST was not sent")
        self._posts += 1
        try:
            answer = await self._driver.catalog.info(name, asker)
        finally:
            self._posts -= 1
        assert isinstance(answer, supply.Relayed)
        return answer

    async def _get(self, get: Get, asker: Asker, asked_at: float) -> Found | supply.Relayed:
        origin, catalog = self._origin, self._driver.catalog

        def has(chunk: Chunk) -> bool:
            return get.has == chunk.digest[:TAG_SIZE] and not get.whole

        def holds(chunk: Chunk) -> bool:
            want = Want(asker.seat, get.request, chunk, get.whole)
            return has(chunk) or origin.directory.is_free(want)

        asker = asker._replace(guess=bool(get.due), holds=holds, unpacks=self._peer.can.unpacks)
        located = await catalog.locate(get.name, get.part, get.version, asker)
        if isinstance(located, supply.Relayed):
            return located
        info, source = located
        if source is None or self._peer.channel.closing:
            return self._found(get, info)
        # After a failed decoding or a lost connection, unicast would still have sent it once.
        # Of a chunk that is asked for ahead, the client says later what its readers took.
        counts = not (get.again or get.due)
        plain = plain_source(source).chunk.length  # any cache could compress, so that saves nothing
        requested = min(get.wanted or plain, MAX_WANTED) * source.chunk.length // plain * counts
        due = asked_at + min(get.due, MAX_DUE) / 1000 if get.due else None
        wish = (self._peer.seat, get.request, source.chunk, get.whole, source)
        want = Want(*wish, get.turn, asked_at, requested, due, max(0, 100 - get.doubt) / 100)
        playing = get.playing or not self._peer.can.faithful  # an older client does not tell
        want = want._replace(urgency=urgency_of(info.size, playing or get.adapts))
        want = want._replace(adapts=get.adapts)
        if 0 < get.lifetime <= MAX_LIFETIME:
            want = want._replace(until=asked_at + get.lifetime)
        if has(source.chunk):
            self._driver.carry_out(origin.answered_extra(want))
            return self._found(get, info, source)
        if info.size <= catalog.inline_size or self._overtakes(want, info.size):
            data = await catalog.read_one(source)
            self._driver.carry_out(origin.answered_inline(want))
            return self._found(get, info, source, data)
        origin.asked(want)
        if 0 < get.peek <= source.chunk.length and not (
            holds(source.chunk) or is_compressed(source)
        ):
            self._openings.asked(want, get.peek - 1)
        if (pending := self._pending.get(get.request)) and pending.hurried:
            self.hurry(get.request, runtime.now())
        return self._found(get, info, source)

    def _overtakes(self, want: Want, file_size: int) -> bool:
        fanout = self._driver.fanout
        listens = fanout.rate and fanout.listeners >> want.seat & 1
        if not (self._overtaking.suits(want, file_size) and listens):
            return False
        link = fanout.backlog / fanout.rate, fanout.traffic.wire, fanout.listeners.bit_count()
        lacks = not self._origin.directory.is_free(want)
        return lacks and self._overtaking.grants(want.chunk.length, *link)

    async def _browse(self, browse: Browse) -> Listing:
        if not (browse.after and self._folder and self._folder[0] == browse.name):
            self._folder = (browse.name, await self._driver.catalog.entries(browse.name))
        entries = self._folder[1]
        first = last = bisect_right(entries, browse.after, key=lambda entry: entry[0])
        room = MAX_MESSAGE_SIZE // 8
        while last < len(entries) and room > 0:
            room -= len(entries[last][0].encode()) + 16
            last += 1
        if last == len(entries):
            self._folder = None
        return Listing(browse.request, tuple(entries[first:last]), last < len(entries))

    def _found(
        self, asked: Get | Stat, info: FileInfo, source: Source | None = None, data: bytes = b""
    ) -> Found:
        digest = source.chunk.digest if source else b""
        found = Found(asked.request, *info[:3], digest, data, info.stale, info.headers)
        if source and is_compressed(source):
            found = found._replace(compressed=source.chunk.length)
        return self._driver.herald.answering(self._peer.seat, asked, info, found)
