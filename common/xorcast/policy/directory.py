"""The paper's Algorithm 1: from one slot's requests to what is sent and what is then cached.

The origin and the simulator both drive this object. Sets of seats are the bits of an integer.
"""

from collections import OrderedDict
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from xorcast.coding.routing import choose_routes
from xorcast.coding.slot import CODED, NOBODY, WHOLE, Chunk, Demand, Keep, Route, Slot
from xorcast.placement.layout import Placement
from xorcast.policy.cachelist import CacheList, Entry
from xorcast.policy.schemes import Scheme

_RECENT_EVICTIONS = 16_384


class Request(NamedTuple):
    seat: int
    number: int
    chunk: Chunk
    whole: bool = False  # the client does not trust its cache for this one


class Delivery(NamedTuple):
    seat: int | None  # None for all who listen to the fan-out
    slot: Slot


def seats_of(mask: int) -> Iterator[int]:
    while mask:
        lowest = mask & -mask
        yield lowest.bit_length() - 1
        mask ^= lowest


class Directory:
    """Keeps every client's cache metadata. `capacity` is N′ files, in bytes."""

    def __init__(self, scheme: Scheme, placement: Placement, capacity: int) -> None:
        self.scheme = scheme
        self.placement = placement
        self.capacity = capacity
        self.entries: dict[int, Entry] = {}
        self.next_id = 1
        self._told: OrderedDict[int, int] = OrderedDict()  # who was told to drop a recent chunk
        self._lists: dict[int, CacheList] = {}

    def cache_list(self, seat: int = 0) -> CacheList:
        key = 0 if self.scheme.shared else seat
        if key not in self._lists:
            eviction = self.scheme.eviction(self.placement.layout.seed)
            self._lists[key] = CacheList(self.capacity, eviction)
        return self._lists[key]

    def serve(self, requests: Sequence[Request], listeners: int) -> list[Delivery]:
        """Plan at most one request of each seat. Seats that are no listeners are served alone."""
        if not self.scheme.shared:
            listeners = 0
        together = [request for request in requests if listeners >> request.seat & 1]
        deliveries = self._serve(together, None, listeners) if together else []
        if len(together) < len(requests):
            for request in requests:
                if not listeners >> request.seat & 1:
                    deliveries += self._serve([request], request.seat, listeners)
        return deliveries

    def lacked(self, request: Request) -> int:
        """The bytes of the chunk that the asker does not hold."""
        entry = self.cache_list(request.seat).by_digest.get(request.chunk.digest)
        held = entry and entry.usable >> request.seat & 1 and not request.whole
        return request.chunk.length - (
            self.placement.share_size(request.chunk.length) if held else 0
        )

    def place(self, chunk: Chunk, listeners: int) -> list[Delivery]:
        """List a chunk that nobody asked for, and send it whole so that the listeners learn it."""
        return self._serve([Request(NOBODY, 0, chunk, whole=True)], None, listeners)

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

    def restore(self, entry: Entry) -> None:
        """List a chunk again under the id that it had before a restart."""
        self.next_id = max(self.next_id, entry.id + 1)
        self.retire([entry.chunk], 0)  # a failed write may have left it under an older id too
        self._admit(self.cache_list(), [entry])

    def confirm(self, chunk: int, seats: int, held: bool = True) -> None:
        """These seats hold their share of a chunk, or do not."""
        if entry := self.entries.get(chunk):
            entry.learners &= ~seats
            entry.filling &= ~seats
            entry.holders = entry.holders | seats if held else entry.holders & ~seats

    def was_told_to_drop(self, chunk: int, seat: int) -> bool:
        """Then it must not be told again by a faster path: slots in flight may use the share."""
        return bool(self._told.get(chunk, 0) >> seat & 1)

    def forget(self, seat: int) -> None:
        others = ~(1 << seat)
        for entry in self.entries.values():
            entry.holders &= others
            entry.learners &= others
            entry.filling &= others
        self._told = OrderedDict((chunk, told & others) for chunk, told in self._told.items())

    def _serve(
        self, requests: Sequence[Request], seat: int | None, listeners: int
    ) -> list[Delivery]:
        audience = listeners if seat is None else 1 << seat
        listed = self.cache_list(seat or 0)
        missed: dict[bytes, Entry] = {}
        whole: dict[int, Entry] = {}
        find, touch = listed.by_digest.get, listed.eviction.touch
        ids, holders = [], []
        for asker, _, chunk, distrusted in requests:
            if entry := find(chunk.digest):
                if asker != NOBODY:  # catching up says nothing of what is popular
                    touch(entry.id)
            elif not (entry := missed.get(chunk.digest)):
                entry = missed[chunk.digest] = Entry(self.next_id, chunk)
                self.next_id += 1
            ids.append(entry.id)
            holders.append(usable := entry.usable)
            if distrusted or not usable >> asker & 1:
                whole[entry.id] = entry
        wishes = [
            Demand(asker, number, chunk_id, chunk.length, WHOLE if chunk_id in whole else CODED)
            for (asker, number, chunk, _), chunk_id in zip(requests, ids, strict=True)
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
