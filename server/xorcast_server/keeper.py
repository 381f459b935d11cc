"""A service's housekeeping: saving its state, catching clients up, and prefetching."""

import asyncio
import logging
from collections.abc import Iterator, Mapping, Sequence

from xorcast.cachelist import Entry
from xorcast.errors import UnavailableError, XorcastError
from xorcast.placement import Placement
from xorcast.planner import Delivery, Planner
from xorcast.schemes import SCHEMES
from xorcast.slot import NOBODY, count_chunks
from xorcast_fanout import runtime
from xorcast_server.catalog import Source
from xorcast_server.catchup import CatchUp
from xorcast_server.library import Folder
from xorcast_server.origin import Origin
from xorcast_server.scheduler import Want
from xorcast_server.state import Regime, State

log = logging.getLogger("xorcast.origin")

_IDLE_TIME = 0.3  # without a slot, before the link counts as idle
_GATHERING_TIME = 3.0
_SAVE_INTERVAL = 2.0
_REFILL_RATE = 1e6  # bytes a second: the dearer a cache is to refill, the later it is moved
_PREFETCH_INTERVAL = 30.0  # between walks through the library


def restore_planner(regime: Regime, state: State) -> Planner:
    """Put a regime in force, with the stored list if it belongs to it."""
    same = state.regime is not None and state.regime.epoch == regime.epoch
    state.begin(regime, keep_list=same)
    placement = Placement(regime.layout)
    capacity = int(regime.cache_size / placement.share) if placement.share else 0
    planner = Planner(SCHEMES["coded-lrs"], placement, capacity)
    for chunk, source in state.sources.items():
        planner.restore(Entry(chunk, source.chunk))
    state.record({}, state.sources.keys() - planner.entries.keys())
    return planner


class Keeper:
    def __init__(self, origin: Origin, state: State, prefetch: Folder | None) -> None:
        self.next_regime: Regime | None = None  # takes effect between two slots
        self._origin = origin
        self._state = state
        self._catch_up = CatchUp(origin.planner)
        self._prefetch = prefetch
        self._parts: Iterator[tuple[str, int]] | None = None
        self._finding: asyncio.Future[tuple[str, int] | None] | None = None
        self._misfit_since: dict[int, float] = {}
        self._changed_at = self._served_at = self._saved_at = self._walk_at = 0.0

    def planned(self, deliveries: Sequence[Delivery], sources: Mapping[int, Source]) -> None:
        listed = self._origin.planner.entries
        self._state.record(
            {chunk: source for chunk, source in sources.items() if chunk in listed},
            (chunk for delivery in deliveries for chunk in delivery.slot.drops),
        )
        self._catch_up.review(deliveries)

    def served(self, wants: Sequence[Want], payload: int, ideal: float) -> None:
        self._served_at = runtime.now()

    def changed(self, seat: int, full: bool = False) -> None:
        self._catch_up.changed(1 << seat)
        self._changed_at = runtime.now()
        if full:
            self._catch_up.rest(seat, runtime.now())
        known = self._origin.roster.known
        if known != self._state.seats:
            self._state.save_seats(known)

    async def errand(self) -> bool:
        origin, now = self._origin, runtime.now()
        if self.next_regime:
            self._change_regime(self.next_regime)
        if now - self._saved_at > _SAVE_INTERVAL:
            self._saved_at = now
            self._state.flush()
            self._reseat(now)
        peers = [
            (seat, peer.channel) for seat, peer in origin.peers.items() if seat in origin.ready
        ]
        able = self._catch_up.able(sum(1 << seat for seat, _ in peers), now)
        free = able & sum(
            1 << seat for seat, link in peers if not link.backlog and not link.closing
        )
        if gap := self._catch_up.next_urgent(free):
            await self._fill(*gap, able)
            return True
        if now - self._served_at < _IDLE_TIME or origin.fanout.backlog or origin.draining:
            return False
        if origin.scheduler.askers & ~origin.link().congested:
            return False
        if gap := self._catch_up.next_idle(free, now):
            await self._fill(*gap, able)
            return True
        # A client that arrives after the prefetch has to be sent its shares alone.
        gathered = (
            len(peers) >= origin.planner.placement.seats or now - self._changed_at > _GATHERING_TIME
        )
        return bool(free) and gathered and await self._prefetch_one(now)

    async def _fill(self, entry: Entry, seat: int, able: int) -> None:
        """Send one seat its share, or all listeners the chunk if their shares would cost more."""
        origin, source = self._origin, self._state.sources[entry.id]
        data = (await origin.catalog.read([source], verify=True))[source]
        planner, listeners = origin.planner, origin.fanout.listeners
        if isinstance(data, UnavailableError):  # the disk may recover, so caches keep the chunk
            self._catch_up.rest(seat, runtime.now())
            return
        if isinstance(data, XorcastError):  # its file has changed or gone
            self._state.record({}, [entry.id])
            await origin.send(planner.retire([entry.chunk], listeners), {})
            return
        needy = self._catch_up.lacking(entry, listeners & able)
        if needy >> seat & 1 and needy.bit_count() * planner.placement.share > 1:
            await self._send(planner.place(entry.chunk, listeners), NOBODY, source, data)
        elif seat in origin.ready:
            await self._send([planner.fill(entry, seat)], seat, source, data)

    async def _prefetch_one(self, now: float) -> bool:
        """List the library's next chunk, as long as that evicts nothing."""
        origin, planner = self._origin, self._origin.planner
        listed = planner.cache_list()
        if not self._prefetch or now < self._walk_at or not listed.has_room(origin.inline_size):
            return False
        self._parts = parts = self._parts or self._walk(self._prefetch)
        # Finding the next one may take a whole walk, and slots must not wait for that.
        if not self._finding:
            self._finding = asyncio.ensure_future(asyncio.to_thread(lambda: next(parts, None)))
            self._finding.add_done_callback(lambda _: origin.wake())
        if not self._finding.done():
            return False
        part, self._finding = self._finding.result(), None
        if not part:
            self._parts, self._walk_at = None, now + _PREFETCH_INTERVAL
            return True
        try:
            _, source = await origin.catalog.locate(*part)
        except XorcastError:
            return True
        if source and source.chunk.digest not in listed.by_digest:
            data = (await origin.catalog.read([source]))[source]
            length = source.chunk.length
            fits = listed.has_room(length) and planner.placement.share_size(length)
            if fits and isinstance(data, bytes):
                deliveries = planner.place(source.chunk, origin.fanout.listeners)
                await self._send(deliveries, NOBODY, source, data)
        return True

    def _walk(self, folder: Folder) -> Iterator[tuple[str, int]]:
        """The names and chunk numbers that there is still room for."""
        listed, chunk_size = self._origin.planner.cache_list(), self._origin.catalog.chunk_size
        for name, size in folder.walk():
            for part in range(
                count_chunks(size, chunk_size) if size > self._origin.inline_size else 0
            ):
                if listed.has_room(min(chunk_size, size - part * chunk_size)):
                    yield name, part

    async def _send(
        self, deliveries: Sequence[Delivery], seat: int, source: Source, data: bytes
    ) -> None:
        size = await self._origin.send(deliveries, {seat: (source, data)})
        self._origin.counts.catch_up += size

    def _reseat(self, now: float) -> None:
        """Move a client that shares a seat to one whose owner has stayed away."""
        origin = self._origin
        misfits = origin.roster.misfits(origin.ready)
        self._misfit_since = {seat: self._misfit_since.get(seat, now) for seat in misfits}
        cached = origin.planner.cache_list().size * origin.planner.placement.share
        for seat, since in self._misfit_since.items():
            if now - since > cached / _REFILL_RATE:
                peer = origin.peers[seat]
                del origin.roster.known[peer.identity]
                peer.channel.dismiss("a seat that codes better has come free")
                origin.leave(peer)

    def _change_regime(self, regime: Regime) -> None:
        origin = self._origin
        for peer in list(origin.peers.values()):
            peer.channel.dismiss("the library has outgrown the layout")
            origin.leave(peer)
        origin.planner, origin.epoch = restore_planner(regime, self._state), regime.epoch
        self._catch_up, self._parts, self.next_regime = CatchUp(origin.planner), None, None
        share = origin.planner.placement.share
        log.warning("the library has grown; caches now keep %.1f%% of each chunk", 100 * share)
