"""The paper's Algorithm 1: from one slot's requests to what is sent and what is then cached.

The origin and the simulator both drive this object. Sets of seats are the bits of an integer.
"""

from collections import OrderedDict
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from xorcast.chunks import STRIPES, Chunk, Source, Want
from xorcast.coding.routing import choose_routes
from xorcast.coding.slot import CODED, NOBODY, WHOLE, Demand, Keep, Route, Slot
from xorcast.placement.layout import Placement
from xorcast.policy.cachelist import CacheList, Entry
from xorcast.policy.schemes import Scheme
from xorcast.seats import seats_of

_RECENT_EVICTIONS = 16_384


class Delivery(NamedTuple):
    seat: int | None  # None for all who listen to the fan-out
    slot: Slot


class Directory:
    """Keeps every client's cache metadata. `capacity` is N′ files, in bytes."""

    def __init__(
        self,
        scheme: Scheme,
        placement: Placement,
        capacity: int,
        listed: Iterable[Entry] = (),
        last_id: int = 0,
    ) -> None:
        """`listed` is the list from before a restart, the stalest first."""
        self.scheme = scheme
        self.next_id = last_id + 1
        self.start_afresh(placement, capacity)
        for entry in listed:
            self.next_id = max(self.next_id, entry.id + 1)
            self.retire([entry.chunk], 0)  # a failed write may have left it under an older id too
            self._admit(self.cache_list(), [entry])
        self.take_changes()

    def start_afresh(self, placement: Placement, capacity: int) -> None:
        self.placement = placement
        self.capacity = capacity
        self.rates = [
            placement.expected_rate(n, placement.chunk_size) for n in range(placement.seats + 1)
        ]
        self.entries: dict[int, Entry] = {}
        self._told: OrderedDict[int, int] = OrderedDict()  # who was told to drop a recent chunk
        self._lists: dict[int, CacheList] = {}
        self._used: list[Entry] = []
        self._dropped: list[int] = []

    def take_changes(self) -> tuple[list[Entry], list[int]]:
        """The entries that were listed or asked for since the last call, and the ids that left."""
        used, dropped, self._used, self._dropped = self._used, self._dropped, [], []
        return [entry for entry in used if entry.id in self.entries], dropped

    def cache_list(self, seat: int = 0) -> CacheList:
        key = 0 if self.scheme.shared else seat
        if key not in self._lists:
            eviction = self.scheme.eviction(self.placement.layout.seed)
            self._lists[key] = CacheList(self.capacity, eviction)
        return self._lists[key]

    def serve(self, wants: Sequence[Want], listeners: int) -> list[Delivery]:
        """Plan one slot. Seats that are no listeners are served alone."""
        if not self.scheme.shared:
            listeners = 0
        together = [want for want in wants if listeners >> want.seat & 1]
        deliveries = self._serve(together, None, listeners) if together else []
        if len(together) < len(wants):
            for want in wants:
                if not listeners >> want.seat & 1:
                    deliveries += self._serve([want], want.seat, listeners)
        return deliveries

    def lacked(self, want: Want) -> int:
        """The bytes of the want that its asker does not hold."""
        length = want.chunk.length
        kept = self.placement.share_size(length) if self._usable(want) else 0
        return (length - kept) * (want.last - want.first) // STRIPES

    def holders(self, want: Want) -> int:
        """The seats that could be coded with this want. None, if coding cannot help it."""
        length = want.chunk.length
        return self._usable(want) if self.placement.share_size(length) < length else 0

    def _usable(self, want: Want) -> int:
        entry = self.cache_list(want.seat).by_digest.get(want.chunk.digest)
        return entry.usable if entry and entry.usable >> want.seat & 1 and not want.whole else 0

    def lacking(self, entry: Entry, seats: int) -> int:
        """Those of the seats that should be sent their share of it."""
        listed = self.entries.get(entry.id) is entry
        return seats & ~entry.usable & ~entry.filling if listed else 0

    def would_list(self, chunk: Chunk) -> bool:
        """Whether the chunk is new, and worth a place that is free."""
        listed = self.cache_list()
        new = chunk.digest not in listed.by_digest
        return new and listed.has_room(chunk.length) and self.placement.share_size(chunk.length) > 0

    def place(self, source: Source, listeners: int) -> list[Delivery]:
        """List a chunk that nobody asked for, and send it whole so that the listeners learn it."""
        return self._serve([Want(NOBODY, 0, source.chunk, True, source)], None, listeners)

    def relocate(self, entry: Entry, source: Source) -> None:
        entry.source = source

    def fill(self, entry: Entry, seat: int) -> Delivery:
        """Send one seat just its share of a listed chunk."""
        entry.filling |= 1 << seat
        demand = Demand(seat, 0, entry.id, entry.chunk.length, Route.SHARE)
        return Delivery(seat, Slot((demand,), (), (Keep(entry.id, entry.chunk.digest),)))

    def retire(self, chunks: Iterable[Chunk], listeners: int) -> list[Delivery]:
        """Take chunks off the shared list, and tell whoever holds them."""
        listed, retired = self.cache_list(), []
        for chunk in chunks:
            if entry := listed.by_digest.get(chunk.digest):
                listed.remove(entry)
                self._unlist(entry)
                retired.append(entry)
        return _drop_notices(retired, 0, listeners)

    def confirm(self, chunk_id: int, seats: int, held: bool = True) -> None:
        """These seats hold their share of a chunk, or do not."""
        if entry := self.entries.get(chunk_id):
            entry.learners &= ~seats
            entry.filling &= ~seats
            entry.holders = entry.holders | seats if held else entry.holders & ~seats

    def was_told_to_drop(self, chunk_id: int, seat: int) -> bool:
        """Then it must not be told again by a faster path: slots in flight may use the share."""
        return bool(self._told.get(chunk_id, 0) >> seat & 1)

    def forget(self, seat: int) -> None:
        others = ~(1 << seat)
        for entry in self.entries.values():
            entry.holders &= others
            entry.learners &= others
            entry.filling &= others
        self._told = OrderedDict((i, told & others) for i, told in self._told.items())

    def _serve(self, wants: Sequence[Want], seat: int | None, listeners: int) -> list[Delivery]:
        audience = listeners if seat is None else 1 << seat
        listed = self.cache_list(seat or 0)
        missed: dict[bytes, Entry] = {}
        whole: dict[int, Entry] = {}
        find, touch = listed.by_digest.get, listed.eviction.touch
        ids, holders = [], []
        for want in wants:
            asker, _, chunk, distrusted, source = want[:5]
            if entry := find(chunk.digest):
                if asker != NOBODY:  # catching up says nothing of what is popular
                    touch(entry.id)
                    entry.source = source
                    self._used.append(entry)
            elif not (entry := missed.get(chunk.digest)):
                entry = missed[chunk.digest] = Entry(self.next_id, chunk, source)
                self._used.append(entry)
                self.next_id += 1
            ids.append(entry.id)
            holders.append(usable := entry.usable)
            if distrusted or not usable >> asker & 1:
                whole[entry.id] = entry
        wishes = [
            Demand(want.seat, want.request, i, want.chunk.length, WHOLE)
            if i in whole
            else Demand(want.seat, want.request, i, want.chunk.length, CODED, want.first, want.last)
            for want, i in zip(wants, ids, strict=True)
        ]
        demands = choose_routes(self.placement, wishes, holders)
        if not whole:
            return [Delivery(seat, Slot(demands))]
        share_size = self.placement.share_size
        evicted = self._admit(listed, [e for e in missed.values() if share_size(e.chunk.length)])
        keeps = []
        for entry in whole.values():
            if entry.id in self.entries and (lacking := audience & ~entry.usable):
                entry.learners |= lacking
                keeps.append(Keep(entry.id, entry.chunk.digest))
        slot = Slot(demands, tuple(entry.id for entry in evicted), tuple(keeps))
        return [Delivery(seat, slot), *_drop_notices(evicted, audience, listeners)]

    def _unlist(self, entry: Entry) -> None:
        del self.entries[entry.id]
        self._dropped.append(entry.id)
        self._told[entry.id] = entry.usable
        if len(self._told) > _RECENT_EVICTIONS:
            self._told.popitem(last=False)

    def _admit(self, listed: CacheList, entries: Sequence[Entry]) -> list[Entry]:
        evicted = listed.admit(entries)
        for entry in evicted:
            self._unlist(entry)
        for entry in entries:
            if entry.chunk.digest in listed.by_digest:
                self.entries[entry.id] = entry
        return evicted


def _drop_notices(evicted: Sequence[Entry], told: int, listeners: int) -> list[Delivery]:
    """Slots that tell the remaining holders of evicted chunks to drop them."""
    untold = 0
    for entry in evicted:
        untold |= (entry.usable | entry.filling) & ~told
    if not untold:
        return []
    slot = Slot(drops=tuple(entry.id for entry in evicted))
    notices = [Delivery(seat, slot) for seat in seats_of(untold & ~listeners)]
    return [Delivery(None, slot), *notices] if untold & listeners else notices
