"""The paper's Algorithm 1: from one slot's requests to what is sent and what is then cached.

The origin and the simulator both drive this object. Sets of seats are the bits of an integer.

Beyond the paper, the layout for new chunks may change. A chunk in another one stays of use, and
moves when that is free: when it is sent whole anyway, or when it is held whole and its room is
needed. Other moves cost a whole chunk, so they begin only once the old layouts have wasted as many
bytes as moving all of them would take. That is the rule for renting skis: whatever comes next, it
costs at most twice the best.
"""

from collections.abc import Iterable, Mapping, Sequence
from fractions import Fraction
from typing import NamedTuple

from xorcast.chunks import STRIPES, Chunk, Source, Want
from xorcast.coding.cost import payload_size
from xorcast.coding.routing import choose_routes
from xorcast.coding.slot import CODED, NOBODY, WHOLE, Demand, Keep, Named, Own, Route, Slot
from xorcast.placement.layout import Layout, Placement
from xorcast.policy.cachelist import CacheList
from xorcast.policy.entry import BYTE, Entry
from xorcast.policy.holdings import Delivery, Holdings
from xorcast.policy.layouts import Aim, Layouts
from xorcast.policy.schemes import Scheme


class Start(NamedTuple):
    """What a directory begins with, mostly from before a restart."""

    listed: Iterable[Entry] = ()  # the stalest first
    last_id: int = 0
    layouts: Mapping[int, Layout] = {}
    aim: Aim | None = None  # None for the founding layout
    counts: bytes = b""  # the gate's
    express: bool = False  # a hit that needs no payload may overtake the fan-out


_COLD = Start()


class Directory:
    """Keeps every client's cache metadata. `memory` is the size of one cache, in bytes."""

    def __init__(
        self, scheme: Scheme, founding: Placement, memory: Fraction | int, start: Start = _COLD
    ) -> None:
        self.scheme = scheme
        self.express = start.express
        self.layouts = Layouts(founding, start.layouts)
        self.holdings = Holdings(self.layouts, start.last_id)
        self.entries = self.holdings.entries
        self.aim = start.aim or Aim(founding.seats, founding.share)
        self.old = 0  # seats that speak protocol 1, and so know only the founding layout
        self.moved = 0  # bytes that were sent only to bring chunks into another layout
        self._budget = int(memory * BYTE)
        self._lists: dict[int, CacheList] = {}
        self._reasons: list[str] = []
        self._pinned = False
        self._current = 0
        for entry in start.listed:
            entry.weight = self.layouts.weight(entry.layout, entry.chunk.length)
            self._restore(entry)
        self._take_aim(urgent=False)  # only now, since it forgets the layouts that are not in use
        self.holdings.deliver(None, 0)
        self.take_changes()

    @property
    def frugal(self) -> bool:
        """Whether a fan-out that sends each listener its own copy should be left unused."""
        return self.scheme.adaptive and self.express

    def steer(self, aim: Aim, reason: str, urgent: bool = False) -> None:
        """With `urgent`, chunks in other layouts move as soon as they are asked for."""
        self.aim = aim
        self._reasons.append(reason)
        self._take_aim(urgent)

    def seated(self, everyone: int, old: int) -> None:
        """These are connected. While half are old, new chunks get the layout that those know."""
        self.old = old
        if everyone and self._pinned != (pinned := 2 * old.bit_count() >= everyone.bit_count()):
            before, self._pinned = self.placement, pinned
            self._take_aim(urgent=False)
            if self.placement is not before:
                many = "half or more" if pinned else "fewer than half"
                self._reasons.append(f"{many} of the clients speak only protocol 1")

    def take_reasons(self) -> list[str]:
        """Why the aim or the layout in force has changed since the last call, if it has."""
        reasons, self._reasons = self._reasons, []
        return reasons

    def take_changes(self) -> tuple[list[Entry], list[int]]:
        """The entries that were listed or asked for since the last call, and the ids that left."""
        return self.holdings.take_changes()

    def cache_list(self, seat: int = 0) -> CacheList:
        key = 0 if self.scheme.shared else seat
        if key not in self._lists:
            self._lists[key] = self._new_list()
        return self._lists[key]

    def serve(self, wants: Sequence[Want], listeners: int, crowd: float = 0) -> list[Delivery]:
        """Plan one slot. Seats that are no listeners are served alone.

        `crowd` is how many seats could have been in it, had every want been worth coding.
        """
        if not self.scheme.shared:
            listeners = 0
        deliveries: list[Delivery] = []
        if self.scheme.adaptive or self.layouts.members[self.layouts.whole]:
            wants = self._serve_free(wants, listeners, deliveries)
        together = [want for want in wants if listeners >> want.seat & 1]
        for group in self._groups(together):
            deliveries += self._serve(group, None, listeners)
        if len(together) < len(wants):
            for want in wants:
                if not listeners >> want.seat & 1:
                    deliveries += self._serve_alone(want, listeners)
        return deliveries

    def lacked(self, want: Want) -> int:
        """The bytes of the want that its asker does not hold."""
        length, entry = want.chunk.length, self._held(want)
        kept = self.layouts.placements[entry.layout].share_size(length) if entry else 0
        return (length - kept) * (want.last - want.first) // STRIPES

    def is_free(self, want: Want) -> bool:
        """Whether its asker has confirmed that it holds all of the chunk."""
        entry = self._held(want)
        return bool(entry and entry.layout == self.layouts.whole and entry.holders >> want.seat & 1)

    def holders(self, want: Want) -> int:
        """The seats that could be coded with this want. None, if coding cannot help it."""
        entry = self._held(want)
        if not entry or entry.layout == self.layouts.whole:
            return 0
        return 0 if self._moving and entry.layout != self._current else entry.usable

    def lacking(self, entry: Entry, seats: int) -> int:
        """Those of the seats that should be sent their share of it."""
        if self.entries.get(entry.id) is not entry or entry.owner != NOBODY:
            return 0
        return seats & ~entry.usable & ~entry.filling & ~(self.old if entry.layout else 0)

    def may_hold(self, entry: Entry, seat: int) -> bool:
        """A client that has gone back to protocol 1 may still have what it cannot use."""
        if self.old >> seat & 1:
            return not entry.layout and entry.owner == NOBODY
        return entry.owner in (NOBODY, seat)

    def fillable(self, seats: int, listeners: int) -> int:
        """Those of the seats whose caches have room for every listed share."""
        return seats

    def has_room(self, length: int) -> bool:
        """For a chunk of that length, if the whole ones are cut down."""
        layouts, whole = self.layouts, self.layouts.lengths[self.layouts.whole]
        return self.cache_list().has_room(
            layouts.weight(self._current, length + whole) - whole * BYTE
        )

    def would_list(self, chunk: Chunk) -> bool:
        """Whether the chunk is new, and worth a place that is free."""
        new = chunk.digest not in self.cache_list().by_digest
        return new and self.has_room(chunk.length) and self.placement.share_size(chunk.length) > 0

    def stale_entry(self) -> Entry | None:
        """A chunk that `place` would move into the layout in force."""
        return self.layouts.stale_entry(self._current)

    def postpone(self, chunk: Chunk) -> None:
        """Let `stale_entry` name the others of its layout first."""
        if entry := self.cache_list().by_digest.get(chunk.digest):
            self.layouts.members[entry.layout].move_to_end(entry, last=False)

    def place(self, source: Source, listeners: int) -> list[Delivery]:
        """List a chunk that nobody asked for, and send it whole so that the listeners learn it."""
        deliveries = self._serve([Want(NOBODY, 0, source.chunk, True, source)], None, listeners)
        return deliveries if listeners else deliveries[1:]

    def relocate(self, entry: Entry, source: Source) -> None:
        entry.source = source

    def fill(self, entry: Entry, seat: int, listeners: int) -> list[Delivery]:
        """Send one seat just its share of a listed chunk."""
        entry.filling |= 1 << seat
        demand = Demand(seat, 0, entry.id, entry.chunk.length, Route.SHARE, layout=entry.layout)
        keep = Keep(entry.id, entry.chunk.digest, entry.layout)
        return self.holdings.deliver(seat, listeners, (demand,), [keep])

    def retire(self, chunks: Iterable[Chunk], listeners: int) -> list[Delivery]:
        """Take chunks off the shared list, and tell whoever holds them."""
        listed = self.cache_list()
        for chunk in chunks:
            if entry := listed.by_digest.get(chunk.digest):
                listed.remove(entry)
                self.holdings.remove(entry)
        return self.holdings.deliver(None, listeners)

    def confirm(self, chunk_id: int, seats: int, held: bool = True) -> None:
        """These seats hold their share of a chunk, or do not."""
        self.holdings.confirm(chunk_id, seats, held)

    def inventory_ended(self, seat: int) -> None:
        """What the seat has not confirmed by now, it does not hold."""

    def forget(self, seat: int) -> None:
        self.holdings.forget(seat)

    def counts(self) -> bytes:
        """What `Start.counts` should be after a restart."""
        return b""

    def _new_list(self) -> CacheList:
        return CacheList(self._budget, self.scheme.eviction(self.layouts.founding.layout.seed))

    def _restore(self, entry: Entry) -> None:
        if entry.owner == NOBODY:
            self.retire([entry.chunk], 0)  # a failed write may have left it under an older id too
            self._admit(self.cache_list(), [entry])

    def _take_aim(self, urgent: bool) -> None:
        number = 0 if self._pinned else self.layouts.number(self.aim.seats, self.aim.share)
        self._current = self._current if number is None else number
        self._moving, self._regret = urgent, 0.0
        self.placement = placement = self.layouts.placements[self._current]
        self.rates = [
            placement.expected_rate(n, placement.chunk_size) for n in range(placement.seats + 1)
        ]

    def _held(self, want: Want) -> Entry | None:
        entry = self.cache_list(want.seat).by_digest.get(want.chunk.digest)
        return entry if entry and entry.usable >> want.seat & 1 and not want.whole else None

    def _touch(self, entry: Entry, want: Want, listeners: int) -> None:
        self.cache_list(want.seat).touch(entry)
        self.layouts.members[entry.layout].move_to_end(entry)

    def _serve_free(
        self, wants: Sequence[Want], listeners: int, deliveries: list[Delivery]
    ) -> list[Want]:
        """Add slots for those who hold all of their chunk, and return the other wants."""
        rest, free, whole = [], dict[int | None, list[Demand]](), self.layouts.whole
        for want in wants:
            if not (entry := self._held(want)) or entry.layout != whole:
                rest.append(want)
                continue
            self._touch(entry, want, listeners)
            entry.source = want.source
            self.holdings.used.append(entry)
            # Until the seat has confirmed the chunk, the frame that brings it may be on its way.
            shared = listeners & ~(entry.holders if self.express else 0)
            demand = Demand(*want[:2], entry.id, want.chunk.length, CODED, layout=whole)
            free.setdefault(None if shared >> want.seat & 1 else want.seat, []).append(demand)
        named = self.layouts.named([whole])
        deliveries += [Delivery(to, Slot(tuple(hits), layouts=named)) for to, hits in free.items()]
        return rest

    def _groups(self, wants: list[Want]) -> list[list[Want]]:
        """Old clients cannot read a slot that codes with a layout which they do not know."""
        if self.old and any((entry := self._held(want)) and entry.layout for want in wants):
            groups = [[w for w in wants if self.old >> w.seat & 1 == old] for old in (1, 0)]
            return [group for group in groups if group]
        return [wants] if wants else []

    def _serve_alone(self, want: Want, listeners: int) -> list[Delivery]:
        return self._serve([want], want.seat, listeners)

    def _serve(self, wants: Sequence[Want], seat: int | None, listeners: int) -> list[Delivery]:
        listed, current = self.cache_list(seat or 0), self._current
        # Old clients' requests do not take chunks out of the one layout that they can use.
        may_move = seat is None and not (current and all(self.old >> w.seat & 1 for w in wants))
        found, whole, missed = self._look_up(wants, listed, may_move)
        for entry in whole if may_move else ():
            if entry.layout != current and entry.id in self.entries:
                self._move(listed, entry)
        wishes = [
            Demand(w.seat, w.request, e.id, w.chunk.length, WHOLE)
            if e in whole
            else Demand(w.seat, w.request, e.id, w.chunk.length, CODED, w.first, w.last, e.layout)
            for w, e in zip(wants, found, strict=True)
        ]
        named = self.layouts.named([wish.layout for wish in wishes])
        demands = choose_routes(self.layouts.founding, wishes, [e.usable for e in found], named)
        if not (whole or self.scheme.adaptive or named or current):
            return [Delivery(seat, Slot(demands))]
        if seat is None and not self._moving:
            self._weigh_regret(demands, named)
        carried = {entry.id: entry for entry in whole}
        new = [e for e in missed if self.layouts.placements[e.layout].share_size(e.chunk.length)]
        owns = self._share_out(wants, demands, new, listeners)
        self._admit(listed, new, cutters=~self.old)
        keeps, audience = [], listeners if seat is None else 1 << seat
        for chunk_id, entry in carried.items():
            able = audience & ~(self.old if entry.layout else 0)
            if chunk_id in self.entries and (lacking := able & ~entry.usable):
                entry.learners |= lacking
                keeps.append(Keep(chunk_id, entry.chunk.digest, entry.layout))
        return self.holdings.deliver(seat, listeners, demands, keeps, owns)

    def _look_up(
        self, wants: Sequence[Want], listed: CacheList, may_move: bool
    ) -> tuple[list[Entry], dict[Entry, None], Iterable[Entry]]:
        """Each want's entry; those that must go whole; and those of them that are new."""
        missed: dict[bytes, Entry] = {}
        whole: dict[Entry, None] = {}
        find, touch, use = listed.by_digest.get, listed.touch, self.holdings.used.append
        found, current, moving = [], self._current, may_move and self._moving
        for want in wants:
            asker, _, chunk, distrusted, source = want[:5]
            if entry := find(chunk.digest):
                if asker != NOBODY:  # catching up says nothing of what is popular
                    touch(entry)
                    entry.source = source
                    use(entry)
            elif not (entry := missed.get(chunk.digest)):
                layout = 0 if self.old >> asker & 1 else current
                entry = missed[chunk.digest] = Entry(self.holdings.new_id(), chunk, source, layout)
                entry.weight = self.layouts.weight(layout, chunk.length)
            found.append(entry)
            if distrusted or not entry.usable >> asker & 1:
                whole[entry] = None
            elif moving and entry.layout != current and entry not in whole and not want.first:
                self.moved += self.layouts.placements[entry.layout].share_size(chunk.length)
                whole[entry] = None
        return found, whole, missed.values()

    def _weigh_regret(self, demands: Sequence[Demand], named: Named) -> None:
        hits = [demand for demand in demands if demand.route is not WHOLE]
        if any(hit.layout != self._current for hit in hits):
            seats = len({hit.seat for hit in hits})
            rate = self.rates[min(seats, self.placement.seats)]
            fair = rate * sum(hit.size for hit in hits) / min(seats, self.placement.seats)
            paid = payload_size(self.layouts.founding, hits, named)
            self._regret = max(0.0, self._regret + paid - fair)
            self._moving = self._regret >= self.layouts.stale_length(self._current)

    def _share_out(
        self, wants: Sequence[Want], demands: Sequence[Demand], new: Sequence[Entry], listeners: int
    ) -> list[Own]:
        """Divide the caches between the list and whatever else they hold, before `new` enter."""
        return []

    def _move(self, listed: CacheList, entry: Entry, cutters: int = 0) -> None:
        listed.reweigh(entry, self.layouts.weight(self._current, entry.chunk.length))
        self.holdings.move(entry, self._current, cutters)

    def _admit(self, listed: CacheList, entries: Sequence[Entry], cutters: int = 0) -> None:
        """Given `cutters`, whole chunks shrink to shares before anything is evicted."""
        if cutters and self._current != self.layouts.whole:
            needed = sum(entry.weight for entry in entries)
            uncut = self.layouts.members[self.layouts.whole]
            while uncut and listed.size + needed > listed.budget:
                self._move(listed, next(iter(uncut)), cutters)
        for entry in listed.admit(entries):
            if entry.id in self.entries:
                self.holdings.remove(entry)
        for entry in entries:
            if entry.chunk.digest in listed.by_digest:
                self.holdings.add(entry)
