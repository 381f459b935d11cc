"""What a client does with a frame: decode its own chunk, then update its cache. No sockets."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property

from xorcast.buffers import Bytes
from xorcast.chunks import STRIPES, digest_of
from xorcast.coding.coder import Coder
from xorcast.coding.plan import Plan
from xorcast.coding.slot import Demand, Keep, Own, Route, Shrink, Slot
from xorcast.errors import PeerError
from xorcast.placement.layout import Layout, Placement
from xorcast.wire import records
from xorcast.wire.abilities import ABILITIES
from xorcast.wire.frames import read_frame
from xorcast.wire.messages import TAG_SIZE, Held, Welcome
from xorcast_client.cache.reporter import Reporter
from xorcast_client.cache.room import Room
from xorcast_client.cache.store import Store


@dataclass
class Decoded:
    """Not yet checked against the origin's hash."""

    request: int
    data: bytes | None  # None if a share or a stripe was missing
    used: list[int]  # the shares that went into it
    crossed: bool = True  # some of it came in a payload

    @cached_property
    def digest(self) -> bytes | None:
        return None if self.data is None else digest_of(self.data)


@dataclass
class _Begun:
    """A chunk whose first stripes have come."""

    data: bytearray
    layout: Layout  # stripes are cut by it
    stripes: int = 0
    used: list[int] = field(default_factory=list)


class Cache:
    def __init__(self, store: Store, welcome: Welcome, room: Room | None = None) -> None:
        try:
            self.placement = Placement(welcome.layout)
        except ValueError as error:
            raise PeerError(f"an unusable layout: {error}") from None
        self.placement.build_tables(welcome.seat)
        self.store = store
        self.seat = welcome.seat
        self.room = room or Room(store)
        self.unwanted = 0  # bytes that came for requests which were then withdrawn
        self._coder = Coder()
        self._begun: dict[int, _Begun] = {}  # by request
        # Protocol 1 has one layout, so its clients name a cache by their seat within that.
        owner, former = (
            digest_of(records.pack((welcome.epoch, welcome.layout, seat))).hex()
            for seat in (self.seat, self.seat % self.placement.seats)
        )
        store.adopt(owner, former)
        self.reporter = Reporter(store, welcome)
        answered = bool((can := ABILITIES.get(welcome.protocol)) and can.sizes)
        self.room.welcomed(welcome.cache_size, welcome.layout.chunk_size, answered)

    def news(self) -> Iterator[Held]:
        """What the origin has not been told yet."""
        return self.reporter.news()

    def apply(self, frame: Bytes, wanted: Callable[[int], bool]) -> list[Decoded]:
        """Returns the chunks that are now complete."""
        slot, plan, payload = read_frame(self.placement, frame)
        mine = [d for d in slot.demands if d.seat == self.seat and d.route != Route.SHARE]
        self.unwanted += sum(d.size for d in mine if not wanted(d.request))
        for request in [request for request in self._begun if not wanted(request)]:
            begun = self._begun.pop(request)
            self.unwanted += len(begun.data) * begun.stripes // STRIPES
        mine = [demand for demand in mine if wanted(demand.request)]
        decoded = self._decode(plan, mine, payload)
        wholes = {d.chunk_id: decoded[d] for d in mine if d.route == Route.WHOLE}
        cut = {shrink: self._cut(shrink, plan) for shrink in slot.shrinks}
        self.reporter.drop(slot.drops, self.room.let_go(slot.drops))
        for shrink, share in cut.items():
            if shrink.new_id not in slot.drops:
                if share:
                    self._put(shrink.new_id, *share)
                else:
                    self._lose([shrink.new_id])
        for keep in slot.keeps:
            self._keep(keep, plan, payload, wholes.get(keep.chunk_id))
        for own in slot.owns:
            if own.seat == self.seat:
                self._own(own, decoded.values())
        if self.room.size != self.room.planned:
            self._use(slot, decoded, plan, payload)
        return [*decoded.values()]

    def trim(self) -> bool:
        """One short step down to the cache's size. False if there is none to take now."""
        return self.room.trim(self._lose)

    def distrust(self, used: Iterable[int]) -> None:
        """A chunk failed its hash. Drop the shares that are damaged, or else all that it used."""
        suspects = list(used)
        self._lose(self.store.damaged(suspects) or suspects)

    def discard(self, chunks: Sequence[int]) -> None:
        """Ahead of the frame that drops them. A slot in flight that needs one is repeated."""
        held = [chunk for chunk in chunks if chunk in self.store.shares]
        self.store.drop(chunks)
        self.reporter.lost(held)

    def _use(
        self, slot: Slot, decoded: dict[Demand, Decoded], plan: Plan, payload: memoryview
    ) -> None:
        """Show the room what was asked for here and elsewhere, and each chunk that passed whole."""
        room, read = self.room, {demand.chunk_id for demand in decoded}
        if room.smaller:
            room.used({demand.chunk_id for demand in slot.demands} - read, read=False)
            room.used(read | {own.chunk_id for own in slot.owns if own.seat == self.seat}, True)
            return
        for chunk in decoded.values():
            if chunk.data and chunk.digest:
                room.keep(chunk.data, chunk.digest, read=True)
        for chunk_id, (carrier, place) in plan.verbatim.items():
            if carrier.route == Route.WHOLE and chunk_id not in read:
                room.keep(payload[place], digest_of(payload[place]), read=False)

    def _decode(
        self, plan: Plan, demands: Sequence[Demand], payload: memoryview
    ) -> dict[Demand, Decoded]:
        loaded: dict[int, Bytes] = {}
        missing = []

        def share(other: Demand) -> Bytes:
            if other.chunk_id not in loaded:
                data = self.store.get(other.chunk_id)
                size = plan.placements[other.layout].share_size(other.length)
                if data is None or len(data) != size:
                    missing.append(other.chunk_id)
                    data = bytes(size)  # carry on, to find every missing share at once
                loaded[other.chunk_id] = data
            return loaded[other.chunk_id]

        chunks = {
            demand: self._chunk_for(demand, plan.placements[demand.layout].layout)
            for demand in demands
            if demand.route != Route.WHOLE
        }
        if chunks:
            targets = {demand: chunk.data for demand, chunk in chunks.items()}
            self._coder.decode(plan, targets, payload, share)
            self._lose(missing)
        decoded = {}
        for demand in demands:
            if not (chunk := chunks.get(demand)):
                self._begun.pop(demand.request, None)
                whole = bytes(payload[plan.verbatim[demand.chunk_id][1]])
                decoded[demand] = Decoded(demand.request, whole, [])
                continue
            chunk.used += loaded
            if chunk.stripes != demand.first or missing:
                decoded[demand] = Decoded(demand.request, None, chunk.used)
            elif demand.last == STRIPES:
                held = plan.placements[demand.layout].share_size(demand.length) == demand.length
                decoded[demand] = Decoded(demand.request, bytes(chunk.data), chunk.used, not held)
            else:
                chunk.stripes, self._begun[demand.request] = demand.last, chunk
        return decoded

    def _chunk_for(self, demand: Demand, layout: Layout) -> _Begun:
        begun = self._begun.pop(demand.request, None)
        if begun and demand.first and (len(begun.data), begun.layout) == (demand.length, layout):
            return begun
        return _Begun(bytearray(demand.length), layout)

    def _cut(self, shrink: Shrink, plan: Plan) -> tuple[bytes, bytes, bool] | None:
        """The tag, the new share and whether that is whole, if we hold all of the chunk."""
        if (data := self.store.get(shrink.chunk_id)) is None:
            return None
        tag = self.store.shares[shrink.chunk_id].tag
        if digest_of(data)[:TAG_SIZE] != tag:
            return None
        share = plan.placements[shrink.layout].share_of(data, shrink.new_id, self.seat)
        return tag, share, len(share) == len(data)

    def _keep(self, keep: Keep, plan: Plan, payload: memoryview, asked: Decoded | None) -> None:
        """`asked` is the chunk if it was also our own request, so that it is hashed only once."""
        carrier, place = plan.verbatim[keep.chunk_id]
        carried, held = payload[place], self.store.shares.get(keep.chunk_id)
        size, tag = plan.placements[keep.layout].share_size(carrier.length), keep.digest[:TAG_SIZE]
        # It may be sent for another site's sake, and our disk may be too full to take it again.
        same = held and held[:2] == (tag, size) and carrier.route == Route.WHOLE
        data = self.store.get(keep.chunk_id) if same else None
        if data and (size < carrier.length or digest_of(data) == keep.digest):
            self.reporter.kept(keep.chunk_id, tag)
            return
        if carrier.route == Route.SHARE:
            if carrier.seat != self.seat:
                raise PeerError("a share for another seat")
            share = bytes(carried)
        elif (asked.digest if asked else digest_of(carried)) == keep.digest:
            share = plan.placements[keep.layout].share_of(carried, keep.chunk_id, self.seat)
        else:
            self._lose([keep.chunk_id])
            return
        self._put(keep.chunk_id, tag, share, size == carrier.length)

    def _own(self, own: Own, decoded: Iterable[Decoded]) -> None:
        for chunk in decoded:
            if chunk.request == own.request and chunk.data and chunk.digest == own.digest:
                self._put(own.chunk_id, own.digest[:TAG_SIZE], chunk.data, whole=True)
                return
        self._lose([own.chunk_id])

    def _put(self, chunk_id: int, tag: bytes, share: bytes, whole: bool) -> None:
        self.store.drop([chunk_id])
        if (stored := self.room.put(chunk_id, tag, share, whole, self._lose)) is not None:
            self.reporter.full = not stored or self.room.refuses
        if stored:
            self.reporter.kept(chunk_id, tag)
        else:
            self.reporter.lost([chunk_id])

    def _lose(self, chunks: list[int]) -> None:
        self.store.drop(chunks)
        self.reporter.lost(chunks)
