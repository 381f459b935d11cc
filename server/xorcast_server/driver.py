"""Gives the core its clock, its disk and its sockets: carries out the actions that it returns."""

import asyncio
import dataclasses
import time
from collections.abc import Callable, Mapping, Sequence

from xorcast.chunks import Source, Want
from xorcast.coding.coder import Coder
from xorcast.coding.slot import Slot
from xorcast.errors import XorcastError
from xorcast.seats import mask_of
from xorcast.wire.frames import header_frame, write_frame
from xorcast.wire.messages import Hello, Hits, Welcome
from xorcast_io import runtime
from xorcast_io.channel import Channel
from xorcast_io.fanout.base import FanOut, Peer
from xorcast_io.metrics import request_seconds
from xorcast_io.worker import Worker
from xorcast_server.core import actions
from xorcast_server.core.actions import Action, Note
from xorcast_server.core.history import Sample
from xorcast_server.core.link import Link
from xorcast_server.core.orders import OrderLog
from xorcast_server.core.origin import Origin
from xorcast_server.core.totals import Totals
from xorcast_server.files.supply import Supply
from xorcast_server.herald import Herald
from xorcast_server.pushing.pusher import Pusher

Journal = Callable[[Note | actions.Read], None]  # is shown what there is to store or to count

_PRIVATE_BACKLOG = 256 << 10  # a client that is served alone gets its next frame below this
_TICK = 0.25
_LATENCY = "From the arrival of a request for a chunk until its bytes are queued for the link."


class Driver:
    """`news` must be set whenever the core or the link may have changed."""

    def __init__(
        self,
        origin: Origin,
        catalog: Supply,
        fanout: FanOut,
        journal: Journal,
        news: asyncio.Event,
        orders: OrderLog | None = None,
    ) -> None:
        self.origin = origin
        self.catalog = catalog
        self.fanout = fanout
        self.orders = orders or OrderLog()
        self.peers: dict[int, Peer] = {}
        self.relays = 0  # that are open: no client can ask again for the rest of one
        self.latency = request_seconds("xorcast_origin_", _LATENCY)
        self.wake = news.set
        self.herald = Herald(origin, catalog, fanout, self.peers, self._send_control, news.set)
        self.pushes = Pusher(origin, catalog, self.herald, journal, news.set)
        self._news = news
        self._advanced = asyncio.Event()
        self._journal = journal
        self._coder = Coder()
        self._encoding = Worker()
        self._tasks = asyncio.TaskGroup()
        self._sockets = Totals()  # of frames' headers, and of connections that have ended
        self._quiet_since: float | None = runtime.now()

    async def run(self) -> None:
        """Until cancelled."""
        async with self._tasks:
            self._tasks.create_task(self.fanout.run())
            self._tasks.create_task(self.herald.run())
            self._tasks.create_task(self.pushes.run())
            while True:
                self._news.clear()
                todo = self.origin.advance(self._link())
                self._advanced.set()
                if todo:
                    await self._work(todo, {})
                    await asyncio.sleep(0)
                else:
                    deadline = self.origin.deadline
                    delay = _TICK if deadline is None else min(_TICK, deadline - runtime.now())
                    await runtime.wait(self._news, max(delay, 0.001))

    def hit(self, seat: int, hits: Hits) -> None:
        self.origin.hit(seat, hits, self._link())
        self.wake()

    async def until(self, condition: Callable[[], bool]) -> None:
        """Wait for something to become true of the core."""
        while not condition():
            self._advanced.clear()
            await self._advanced.wait()

    async def between_slots(self) -> None:
        """Wait until what is being read and sent just now has been."""
        self._advanced.clear()
        self.wake()
        await self._advanced.wait()

    def connect(self, hello: Hello, channel: Channel) -> Peer:
        seat, (*earlier, welcome) = self.origin.arrived(hello)
        self.carry_out(earlier)
        can = self.origin.members[seat].can
        peer = Peer(seat, hello.identity, hello.name, channel, can, hello.reached)
        self.peers[seat] = peer
        for order in self.orders.arrived(hello.identity, hello.obeyed):
            channel.send(order)
        self.carry_out([welcome])
        return peer

    def disconnect(self, peer: Peer) -> None:
        if self.peers.get(peer.seat) is peer:
            self.origin.left(peer.seat)
            self._remove(peer)

    def carry_out(self, todo: Sequence[Action]) -> None:
        """The actions that take no time. Only `run` is given the others."""
        for action in todo:
            match action:
                case actions.Tell(seat, Welcome() as welcome):
                    peer, library = self.peers[seat], self.catalog.map
                    welcome = welcome._replace(targets=library.has_targets, url=library.root_url)
                    peer.channel.send(
                        welcome._replace(map=library) if peer.can.faithful else welcome
                    )
                case actions.Tell(seat, message):
                    self.peers[seat].tell(message)
                case actions.TellToDrop(seat, chunk_ids):
                    self.peers[seat].channel.send_frame(header_frame(Slot(drops=chunk_ids)))
                case actions.Invite(seat):
                    self.fanout.invite(self.peers[seat])
                case actions.Dismiss(seat, text, twin):
                    self.peers[seat].channel.dismiss(text, twin=twin)
                    self._remove(self.peers[seat])
                case actions.Served(wants):
                    for want in wants:
                        if want.due is None:
                            self.latency.observe(runtime.now() - want.asked_at)
                    self.herald.served(wants)
                    self._journal(action)
                case actions.SaveList():
                    self.herald.listed(one.source for one in action.used.values())
                    self._journal(action)
                case actions.Restore(want):
                    self._tasks.create_task(self._restore(want, self.peers[want.seat]))
                case actions.Announce(file, seats):
                    self.pushes.announce(file, seats)
                case actions.Transmit():
                    pass
                case _:
                    self._journal(action)

    def totals(self) -> Totals:
        totals, traffic = dataclasses.replace(self.origin.counts), self.fanout.traffic
        totals.wire = self._sockets.wire + traffic.wire
        totals.control = self._sockets.control + traffic.control
        totals.upstream, totals.repair = self._sockets.upstream, traffic.repair
        for peer in self.peers.values():
            _add_connection(totals, peer)
        return totals

    def sample(self, totals: Totals) -> Sample:
        unsent = sum(peer.channel.backlog for peer in self.peers.values())
        if self.fanout.name != "ws":  # whose backlog is that of the channels
            unsent += self.fanout.backlog
        seconds = runtime.now() - self.origin.started
        sizes = totals.requested, totals.wire, unsent, totals.plain_cache, totals.control
        return Sample(seconds, *sizes, time.time())

    def _link(self) -> Link:
        now, fanout = runtime.now(), self.fanout
        if fanout.backlog:
            self._quiet_since = None
        elif self._quiet_since is None:
            self._quiet_since = now + fanout.queued

        def backed_up(limit: int) -> int:
            channels = ((seat, peer.channel) for seat, peer in self.peers.items())
            return mask_of(s for s, one in channels if one.backlog > limit or one.closing)

        # Where each listener costs a copy, overhearing is dearer than a plain cache.
        plain = fanout.name == "ws" and self.origin.directory.frugal
        seats = 0 if plain else fanout.listeners, backed_up(_PRIVATE_BACKLOG), backed_up(0)
        measures = fanout.round_trip, fanout.joining, fanout.rate
        link = Link(now, self._quiet_since, fanout.has_room, *seats, *measures)
        return link._replace(gateways=self.herald.gateways)

    async def _work(self, todo: Sequence[Action], chunks: Mapping[bytes, bytes]) -> None:
        self.carry_out(todo)
        if frames := [action for action in todo if isinstance(action, actions.Transmit)]:
            await self._transmit(frames, chunks)
        for action in todo:
            if isinstance(action, actions.Read):
                await self._read(action)

    async def _read(self, read: actions.Read) -> None:
        found = await self.catalog.read(read.sources, read.follow)
        outcomes: dict[Source, Source | XorcastError] = {}
        chunks = {}
        for source, outcome in found.items():
            if isinstance(outcome, XorcastError):
                outcomes[source] = outcome
            else:
                outcomes[source], chunks[source.chunk.digest] = outcome
        await self._work(self.origin.chunks_read(outcomes, self._link()), chunks)

    async def _restore(self, want: Want, peer: Peer) -> None:
        failure = None
        try:
            await self.catalog.read_one(want.source)
        except XorcastError as error:
            failure = error
        if self.peers.get(want.seat) is peer:
            self.carry_out(self.origin.restored(want, failure))
            self.wake()

    async def _transmit(
        self, frames: Sequence[actions.Transmit], chunks: Mapping[bytes, bytes]
    ) -> None:
        # A seat may change hands while we encode, so its channel is looked up now.
        sends = [
            self.fanout.publish if seat is None else self.peers[seat].channel.send_frame
            for seat, *_ in frames
        ]

        def encode() -> list[bytearray]:
            return [
                write_frame(
                    self._coder,
                    slot,
                    plan,
                    {i: chunks[d] for i, d in digests.items() if d in chunks},
                )
                for _, slot, plan, digests in frames
            ]

        encoded = await self._encoding.run(sum(map(len, chunks.values())), encode)
        for send, frame, data in zip(sends, frames, encoded, strict=True):
            send(data)
            self._sockets.control += len(data) - frame.plan.size
            if frame.seat is None:
                self._quiet_since = None

    def _send_control(self, seat: int | None, frame: bytes) -> None:
        """A frame without payload, to one seat or to all listeners."""
        (self.fanout.publish if seat is None else self.peers[seat].channel.send_frame)(frame)
        self._sockets.control += len(frame)

    def _remove(self, peer: Peer) -> None:
        self.herald.left(peer.seat)
        del self.peers[peer.seat]
        self.orders.left(peer.identity)
        self.fanout.remove(peer.seat)
        _add_connection(self._sockets, peer)
        self.wake()


def _add_connection(totals: Totals, peer: Peer) -> None:
    sent, received = peer.channel.meter.totals()
    totals.wire += sent
    totals.upstream += received
    totals.control += peer.channel.control_bytes
