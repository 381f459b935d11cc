"""The origin's loop: take a slot from the scheduler, plan it, encode it and send it."""

import asyncio
import dataclasses
from collections.abc import Mapping, Sequence
from typing import Protocol

from xorcast.coding.coder import Coder
from xorcast.coding.plan import Plan
from xorcast.coding.routing import ideal_size
from xorcast.coding.slot import Route, split
from xorcast.errors import XorcastError
from xorcast.policy.directory import Delivery, Directory
from xorcast.wire.frames import write_frame
from xorcast.wire.messages import refusal
from xorcast_io import runtime
from xorcast_io.fanout.base import FanOut, Peer
from xorcast_server.core.history import History, Sample
from xorcast_server.core.roster import Roster
from xorcast_server.core.scheduler import Link, Scheduler, Want
from xorcast_server.core.totals import Totals
from xorcast_server.files.catalog import Catalog, Source
from xorcast_server.web.metrics import latency_histogram

_WHOLE_BYTES_PER_FRAME = 2 << 20
_PRIVATE_BACKLOG = 256 << 10  # a client that is served alone gets its next frame below this
_TICK = 0.25


class Steward(Protocol):
    """What differs between a service and an experiment, apart from the scheduler."""

    async def errand(self) -> bool:
        """Send something that nobody asked for, if any is due. Comes before every slot."""

    def planned(self, deliveries: Sequence[Delivery], sources: Mapping[int, Source]) -> None:
        """The cache list may have changed. Nothing has been sent yet."""

    def served(self, wants: Sequence[Want], payload: int, ideal: float) -> None:
        """A slot has been handed to the link."""

    def changed(self, seat: int, full: bool = False) -> None:
        """A client has arrived, or has lost shares."""


class Origin:
    steward: Steward

    def __init__(
        self,
        catalog: Catalog,
        directory: Directory,
        scheduler: Scheduler,
        fanout: FanOut,
        roster: Roster,
        epoch: bytes,
        cache_size: int,
        inline_size: int = 0,
    ) -> None:
        self.catalog = catalog
        self.directory = directory
        self.scheduler = scheduler
        self.fanout = fanout
        self.roster = roster
        self.epoch = epoch
        self.cache_size = cache_size
        self.inline_size = inline_size  # files up to this size go in the answer, uncached
        self.peers: dict[int, Peer] = {}
        self.ready: set[int] = set()  # seats whose inventory is complete
        self.draining = False  # no new request is taken
        self.counts = Totals()  # without what open connections and the fan-out have counted
        self.history = History()
        self.latency = latency_histogram()
        self._started = runtime.now()
        self._coder = Coder()
        self._news = asyncio.Event()
        self._quiet_since: float | None = runtime.now()
        self.wake = fanout.wake = self._news.set

    async def run(self) -> None:
        """Until cancelled."""
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(self.fanout.run())
            while True:
                self._news.clear()
                if await self.steward.errand():
                    await asyncio.sleep(0)
                elif wants := self.scheduler.take(self.link()):
                    await self._serve(wants)
                else:
                    deadline = self.scheduler.deadline
                    delay = _TICK if deadline is None else min(_TICK, deadline - runtime.now())
                    await runtime.wait(self._news, max(delay, 0.001))

    def link(self) -> Link:
        now = runtime.now()
        if self.fanout.backlog:
            self._quiet_since = None
        elif self._quiet_since is None:
            self._quiet_since = now
        congested = sum(
            1 << seat
            for seat, peer in self.peers.items()
            if peer.channel.backlog > _PRIVATE_BACKLOG or peer.channel.closing
        )
        return Link(now, self._quiet_since, self.fanout.has_room, self.fanout.listeners, congested)

    def leave(self, peer: Peer) -> None:
        if self.peers.get(peer.seat) is peer:
            del self.peers[peer.seat]
            self.ready.discard(peer.seat)
            self.fanout.remove(peer.seat)
            self.scheduler.forget(peer.seat)
            self.directory.forget(peer.seat)
            _add_connection(self.counts, peer)
            self.wake()

    def totals(self) -> Totals:
        totals = dataclasses.replace(self.counts)
        for peer in self.peers.values():
            _add_connection(totals, peer)
        totals.wire += self.fanout.traffic.wire
        totals.repair += self.fanout.traffic.repair
        totals.control += self.fanout.traffic.control
        return totals

    def sample(self, totals: Totals) -> Sample:
        unsent = sum(peer.channel.backlog for peer in self.peers.values())
        if self.fanout.name != "ws":  # whose backlog is that of the channels
            unsent += self.fanout.backlog
        return Sample(runtime.now() - self._started, totals.requested, totals.wire, unsent)

    async def send(
        self, deliveries: Sequence[Delivery], chunks: Mapping[int, tuple[Source, bytes]]
    ) -> int:
        """Encode and send what the directory returned, given a chunk for each seat in it.

        Returns the bytes of payload.
        """
        demands = [demand for delivery in deliveries for demand in delivery.slot.demands]
        self.steward.planned(deliveries, {d.chunk_id: chunks[d.seat][0] for d in demands})
        data = {demand.chunk_id: chunks[demand.seat][1] for demand in demands}
        # A seat may change hands while we encode, so its channel is looked up now.
        sends = [
            (self.fanout.publish if seat is None else self.peers[seat].channel.send_frame, part)
            for seat, slot in deliveries
            for part in split(slot, _WHOLE_BYTES_PER_FRAME)
        ]

        def encode() -> list[tuple[int, bytearray]]:
            plans = [(slot, Plan(self.directory.placement, slot.demands)) for _, slot in sends]
            return [(plan.size, write_frame(self._coder, slot, plan, data)) for slot, plan in plans]

        payload = 0
        for (send, _), (size, frame) in zip(sends, await asyncio.to_thread(encode), strict=True):
            send(frame)
            payload += size
            self.counts.control += len(frame) - size
        if any(delivery.seat is None for delivery in deliveries):
            self._quiet_since = None
        return payload

    async def serve_inline(self, want: Want) -> bytes:
        """The bytes of a file that is too small to be worth a slot."""
        data = await self.catalog.read_one(want.source)
        self._count([want], 1, len(data), len(data), len(data))
        return data

    async def _serve(self, wants: Sequence[Want]) -> None:
        askers = [self.peers[want.request.seat] for want in wants]
        read = await self.catalog.read(want.source for want in wants)
        served, chunks = [], {}
        for want, peer in zip(wants, askers, strict=True):
            data = read[want.source]
            if isinstance(data, XorcastError):
                peer.channel.send(refusal(want.request.number, data))
            elif self.peers.get(peer.seat) is peer:
                served.append(want)
                chunks[peer.seat] = (want.source, data)
        if not served:
            return
        requests = [want.request for want in served]
        lacked = sum(map(self.directory.lacked, requests))
        deliveries = self.directory.serve(requests, self.fanout.listeners)
        payload = await self.send(deliveries, chunks)
        slots = [delivery.slot for delivery in deliveries]
        ideal = sum(ideal_size(self.directory.placement, slot) for slot in slots)
        demands = [demand for slot in slots for demand in slot.demands]
        misses = sum(demand.route == Route.WHOLE for demand in demands)
        self._count(served, misses, lacked, payload, ideal)
        self.counts.slots += 1
        names, requested = (want.source.name for want in served), sum(w.requested for w in served)
        self.history.add_slot(runtime.now() - self._started, demands, names, requested, payload)
        self.steward.served(served, payload, ideal)

    def _count(
        self, wants: Sequence[Want], misses: int, lacked: int, payload: int, ideal: float
    ) -> None:
        counts, now = self.counts, runtime.now()
        counts.requests += len(wants)
        counts.misses += misses
        counts.lacked += lacked
        counts.payload += payload
        counts.ideal += ideal
        for want in wants:
            counts.requested += want.requested
            self.latency.observe(now - want.asked_at)


def _add_connection(totals: Totals, peer: Peer) -> None:
    sent, received = peer.channel.meter.totals()
    totals.wire += sent
    totals.upstream += received
    totals.control += peer.channel.control_bytes
