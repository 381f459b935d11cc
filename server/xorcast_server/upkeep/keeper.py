"""A service's housekeeping: what it does between slots, and while the link is idle."""

import contextlib
import logging
from collections.abc import Mapping, Sequence

from xorcast.coding.slot import NOBODY, Route
from xorcast.errors import ChangedError, UnavailableError, XorcastError
from xorcast.placement.layout import Placement
from xorcast.policy.cachelist import Entry
from xorcast.policy.directory import Delivery, Directory
from xorcast.policy.schemes import SCHEMES
from xorcast_io import runtime
from xorcast_server.core.catchup import CatchUp
from xorcast_server.core.scheduler import Want
from xorcast_server.files.catalog import Source
from xorcast_server.files.library import Folder
from xorcast_server.origin import Origin
from xorcast_server.upkeep.prefetch import Prefetch
from xorcast_server.upkeep.state import Regime, State

log = logging.getLogger("xorcast.origin")

_IDLE_TIME = 0.3  # without a slot, before the link counts as idle
_GATHERING_TIME = 3.0
_SAVE_INTERVAL = 2.0
_REFILL_RATE = 1e6  # bytes a second: the dearer a cache is to refill, the later it is moved


def restore_directory(regime: Regime, state: State) -> Directory:
    """Put a regime in force, with the stored list if it belongs to it."""
    same = state.regime is not None and state.regime.epoch == regime.epoch
    state.begin(regime, keep_list=same)
    placement = Placement(regime.layout)
    capacity = int(regime.cache_size / placement.share) if placement.share else 0
    directory = Directory(SCHEMES["coded-lrs"], placement, capacity)
    directory.next_id = state.last_id + 1
    placement.build_tables()
    for chunk, source in state.sources.items():
        directory.restore(Entry(chunk, source.chunk))
    state.record({}, state.sources.keys() - directory.entries.keys())
    return directory


class Keeper:
    def __init__(self, origin: Origin, state: State, prefetch: Folder | None) -> None:
        self.next_regime: Regime | None = None  # takes effect between two slots
        self._origin = origin
        self._state = state
        self._catch_up = CatchUp(origin.directory)
        self._prefetch = Prefetch(origin, prefetch) if prefetch else None
        self._misfit_since: dict[int, float] = {}
        self._changed_at = self._served_at = self._saved_at = 0.0

    def planned(self, deliveries: Sequence[Delivery], sources: Mapping[int, Source]) -> None:
        listed, stored = self._origin.directory.entries, self._state.sources
        asked = {
            demand.chunk_id
            for delivery in deliveries
            for demand in delivery.slot.demands
            if demand.seat != NOBODY and demand.route != Route.SHARE
        }
        self._state.record(
            {c: s for c, s in sources.items() if c in listed and (c in asked or c not in stored)},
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
        listeners = origin.fanout.listeners
        if now - self._served_at < _IDLE_TIME or origin.fanout.backlog or origin.draining:
            return False
        if origin.scheduler.askers & ~origin.link().congested:
            return False
        # Unless asked to fill every cache, spare those served alone the others' traffic.
        if gap := self._catch_up.next_idle(free if self._prefetch else free & listeners, now):
            await self._fill(*gap, able)
            return True
        # A client that arrives after the prefetch has to be sent its shares alone.
        gathered = (
            len(peers) >= origin.directory.placement.seats
            or now - self._changed_at > _GATHERING_TIME
        )
        if not (self._prefetch and free and gathered):
            return False
        if found := await self._prefetch.next_chunk(now):
            listeners = origin.fanout.listeners
            await self._send(origin.directory.place(found[0].chunk, listeners), NOBODY, *found)
        return self._prefetch.busy

    async def _fill(self, entry: Entry, seat: int, able: int) -> None:
        """Send one seat its share, or all listeners the chunk if their shares would cost more."""
        origin = self._origin
        try:
            source, data = await self._read(entry)
        except UnavailableError:  # the disk may recover, so caches keep the chunk
            self._catch_up.rest(seat, runtime.now())
            return
        except XorcastError:  # its file has changed or gone
            self._state.record({}, [entry.id])
            await origin.send(origin.directory.retire([entry.chunk], origin.fanout.listeners), {})
            return
        directory, listeners = origin.directory, origin.fanout.listeners
        needy = self._catch_up.lacking(entry, listeners & able)
        if needy >> seat & 1 and needy.bit_count() * directory.placement.share > 1:
            await self._send(directory.place(entry.chunk, listeners), NOBODY, source, data)
        elif seat in origin.ready:
            await self._send([directory.fill(entry, seat)], seat, source, data)

    async def _read(self, entry: Entry) -> tuple[Source, bytes]:
        """A file gets a new version from a chmod or a restore too, and its chunks then stand."""
        catalog, source = self._origin.catalog, self._state.sources[entry.id]
        with contextlib.suppress(ChangedError):
            return source, await catalog.read_one(source)
        _, moved = await catalog.locate(source.name, source.start // catalog.chunk_size)
        if not moved or moved.chunk != entry.chunk:
            raise ChangedError(f"{source.name!r} has changed")
        self._state.move(entry.id, moved)
        return moved, await catalog.read_one(moved)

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
        cached = origin.directory.cache_list().size * origin.directory.placement.share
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
        origin.directory, origin.epoch = restore_directory(regime, self._state), regime.epoch
        self._catch_up, self.next_regime = CatchUp(origin.directory), None
        self._prefetch = self._prefetch and Prefetch(origin, self._prefetch.folder)
        share = origin.directory.placement.share
        log.warning("the library has grown; caches now keep %.1f%% of each chunk", 100 * share)
