"""Who holds which chunk id, and what the caches and the store have yet to be told of that.

Only this table changes an entry's id, source, standing and sets of seats.
"""

from collections import OrderedDict
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from xorcast.chunks import Source
from xorcast.coding.slot import NOBODY, Demand, Keep, Own, Shrink, Slot, layouts_of
from xorcast.policy.entry import Entry, Standing
from xorcast.policy.layouts import Layouts
from xorcast.policy.owed import Owed
from xorcast.policy.shelf import Generations, Row, Shelf
from xorcast.seats import seats_of

_RECENT_EVICTIONS = 16_384
SWEEP_STEP = 8192  # entries


class Delivery(NamedTuple):
    seat: int | None  # None for all who listen to the fan-out
    slot: Slot


class Holders(NamedTuple):
    """What has changed of who holds the chunks in memory."""

    seats: Mapping[int, int] = {}  # by chunk id
    generation: int = 0
    cleared: Mapping[int, int] = {}  # as in `Generations`


class Holdings:
    """Changes pile up until `deliver` puts them into slots. Sets of seats are bits."""

    def __init__(
        self,
        layouts: Layouts,
        last_id: int,
        owed: Owed | None = None,
        shelf: Shelf | None = None,
        cleared: Mapping[int, int] | None = None,
    ) -> None:
        self.entries: dict[int, Entry] = {}  # those in memory
        self.shelf = shelf
        self.generations = Generations(cleared or {}, shelf.generation if shelf else 0)
        self._cleared: dict[int, int] = {}  # since `take_holders`
        self._changed: dict[int, Entry] = {}  # the same, for entries whose holders have
        self.listings = 0  # entries that were ever added
        self._used: list[Entry] = []  # listed or asked for, since `take_changes`
        self.layouts = layouts
        self._last_id = last_id
        self._dropped: list[int] = []
        self._told: OrderedDict[int, int] = OrderedDict()  # who was told to drop a recent chunk
        self._drops: list[int] = []
        self._shrinks: list[Shrink] = []
        self._concerned = 0  # by those
        self.owed = owed or Owed()
        self.away = 0  # seats that hear nothing for now. They stay among the holders.
        self._unanswered: set[Entry] = set()  # those with learners, or that are being filled
        self._presumed: dict[int, int] = {}  # such seats of those that were shelved, by id
        self.departed = 0  # seats whose bits are not yet cleared everywhere
        self._sweeping = 0  # those of them that this pass clears
        self._unswept: list[Entry] = []

    @property
    def shelved(self) -> int:
        return sum(total.chunks for total in self.shelf.totals.values()) if self.shelf else 0

    def peek(self, chunk_id: int) -> Entry | None:
        """What is on the shelf stays there, and the caller gets a copy."""
        if (entry := self.entries.get(chunk_id)) or not self.shelf:
            return entry
        return self.copy_of(row) if (row := self.shelf.get(chunk_id)) else None

    def copy_of(self, row: Row) -> Entry:
        chunk, holders = row.source.chunk, self.generations.valid(row.holders, row.generation)
        weight = self.layouts.weight(row.layout, chunk.length)
        return Entry(
            row.id, chunk, row.source, row.layout, row.owner, weight=weight, holders=holders
        )

    def recall(self, row: Row) -> Entry:
        assert self.shelf
        self.shelf.take(row)
        self.add(entry := self.copy_of(row))
        if entry.owner == NOBODY:
            self.layouts.note_shelved(entry.layout, -1, -entry.chunk.length)
        return entry

    def shelve(self, entry: Entry, before: Row | None) -> None:
        """It returns to its place from `before`. Those who have yet to answer pass for holders."""
        assert self.shelf
        self._unlist(entry)
        if entry.owner == NOBODY:
            self.layouts.note_shelved(entry.layout, 1, entry.chunk.length)
        holders = (entry.usable | entry.filling) & ~self.departed
        if unanswered := holders & ~entry.holders:
            self._presumed[entry.id] = self._presumed.get(entry.id, 0) | unanswered
            if len(self._presumed) > _RECENT_EVICTIONS:
                del self._presumed[next(iter(self._presumed))]
        source = Source(*entry.source[:3], entry.chunk)
        fields = entry.id, source, entry.layout, entry.owner, holders, self.generations.now
        self.shelf.put(Row(before.place if before else 0, *fields))
        if before and (entry.id, holders) != (before.id, self.copy_of(before).holders):
            self._check_again(~holders, before.place)

    def count_shelved(self) -> None:
        """At the start, and if the shelf has failed."""
        self.layouts.clear_shelved()
        for (owner, layout), total in self.shelf.totals.items() if self.shelf else ():
            if owner == NOBODY:
                self.layouts.note_shelved(layout, *total)

    def new_id(self) -> int:
        self._last_id += 1
        return self._last_id

    def has(self, entry: Entry) -> bool:
        return self.entries.get(entry.id) is entry

    def is_whole(self, entry: Entry) -> bool:
        """Whether its holders keep all of it."""
        return entry.layout == self.layouts.whole

    def found_at(self, entry: Entry, source: Source, asked: bool = True) -> None:
        entry.source = source
        if asked:
            self._used.append(entry)

    def rank(self, entry: Entry, standing: Standing) -> None:
        entry.standing = standing
        self._used.append(entry)

    def send(self, entry: Entry, seats: int, in_order: bool = True) -> None:
        """These are being sent their share: ahead of all their later slots, or by another path."""
        if entry.id in self._told:
            self._told[entry.id] &= ~seats
        self._unanswered.add(entry)
        if in_order:
            entry.learners |= seats
        else:
            entry.filling |= seats

    def add(self, entry: Entry) -> None:
        self.entries[entry.id] = entry
        self.listings += 1
        self._last_id = max(self._last_id, entry.id)
        self._used.append(entry)
        if entry.holders:
            self._changed[entry.id] = entry
        if entry.owner == NOBODY:
            self.layouts.add(entry)

    def remove(self, entry: Entry) -> None:
        self._unlist(entry)
        self._drops.append(entry.id)
        self._concerned |= entry.usable | entry.filling
        self._tell(entry.id, entry.usable)
        self.owed.add(entry.id, entry.holders)

    def take_from(self, chunk_id: int, seat: int) -> None:
        """It stays listed, but the seat is being told to drop it."""
        self.confirm(chunk_id, 1 << seat, held=False)
        self._tell(chunk_id, 1 << seat)
        self.owed.add(chunk_id, 1 << seat)

    def hush(self, chunk_id: int) -> None:
        """It has just been removed, and the caller tells its holders."""
        self._drops.remove(chunk_id)

    def move(self, entry: Entry, layout: int, cutters: int, unsent: bool) -> None:
        """Those of the `cutters` that hold it whole cut their new share from that.

        It gets a new id, unless its id is still `unsent`.
        """
        if unsent:
            self.layouts.remove(entry)
            entry.layout = layout
            self.layouts.add(entry)
            return
        before, learners = entry.id, entry.usable & cutters & ~self.away
        self.remove(entry)
        entry.id, entry.layout = self.new_id(), layout
        entry.holders, entry.learners, entry.filling = 0, learners, 0
        self.add(entry)
        if learners:
            self._unanswered.add(entry)
            self._shrinks.append(Shrink(before, entry.id, layout))

    def confirm(self, chunk_id: int, seats: int, held: bool = True) -> None:
        self.finish_sweep(seats)
        if presumed := self._presumed.pop(chunk_id, 0) & ~seats:
            self._presumed[chunk_id] = presumed
        kept = seats & ~self._told.get(chunk_id, 0)  # a report may cross the order to drop
        if entry := self.entries.get(chunk_id):
            entry.learners &= ~seats
            entry.filling &= ~seats
            entry.holders = entry.holders | kept if held else entry.holders & ~seats
            self._changed[chunk_id] = entry
            if not entry.learners | entry.filling:
                self._unanswered.discard(entry)
        elif self.shelf and (row := self.shelf.get(chunk_id)):
            before = self.generations.valid(row.holders, row.generation)
            if (holders := before | kept if held else before & ~seats) != before:
                self.shelf.set_holders(row, holders, self.generations.now)
                self._check_again(before & ~holders, row.place)

    def was_told_to_drop(self, chunk_id: int, seat: int) -> bool:
        """Then it must not be told again by a faster path: slots in flight may use the share."""
        return bool(self._told.get(chunk_id, 0) >> seat & 1)

    def leave(self, seat: int) -> None:
        """What it has not confirmed, it may not have heard."""
        self.away |= 1 << seat
        for chunk_id in [i for i, seats in self._presumed.items() if seats >> seat & 1]:
            self.confirm(chunk_id, 1 << seat, held=False)
        for entry in self._unanswered:
            entry.learners &= ~self.away
            entry.filling &= ~self.away
        self._unanswered = {entry for entry in self._unanswered if entry.learners | entry.filling}

    def arrive(self, seat: int) -> None:
        """It has heard none of the recent orders to drop, for all that we know."""
        self.away &= ~(1 << seat)
        for chunk_id in [i for i, told in self._told.items() if told >> seat & 1]:
            self._told[chunk_id] &= ~(1 << seat)

    def forget(self, seat: int) -> None:
        """A long list takes further calls of `sweep`. Until then nothing is sent to the seat."""
        self.departed |= 1 << seat
        self.generations.clear(seat)
        self._cleared[seat] = self.generations.now
        self._check_again(1 << seat, 1)
        if not self._sweeping:
            self.sweep()

    def sweep(self) -> None:
        """One short step. A pass serves all who had left when it began."""
        if not self._sweeping:
            self._sweeping, self._unswept = self.departed, list(self.entries.values())
        others, step = ~self._sweeping, self._unswept[-SWEEP_STEP:]
        del self._unswept[-SWEEP_STEP:]
        for entry in step:
            entry.holders &= others
            entry.learners &= others
            entry.filling &= others
        if not self._unswept:
            for chunk_id in [i for i, told in self._told.items() if told & self._sweeping]:
                self._told[chunk_id] &= others
            self.departed &= others
            self._sweeping = 0

    def finish_sweep(self, seats: int) -> None:
        """Before these seats hold anything again. Whoever has time waits for `departed` instead."""
        while self.departed & seats:
            self.sweep()

    def take_changes(self) -> tuple[list[Entry], list[int]]:
        """The entries that were listed or asked for since the last call, and the ids that left."""
        used, dropped, self._used, self._dropped = self._used, self._dropped, [], []
        return [entry for entry in used if self.has(entry)], dropped

    def take_holders(self) -> Holders:
        seats = {i: entry.holders & ~self.departed for i, entry in self._changed.items()}
        cleared, self._changed, self._cleared = self._cleared, {}, {}
        return Holders(seats, self.generations.now, cleared)

    def deliver(
        self,
        seat: int | None,
        listeners: int,
        demands: tuple[Demand, ...] = (),
        keeps: Sequence[Keep] = (),
        owns: Sequence[Own] = (),
    ) -> list[Delivery]:
        """A slot for the seat if there are demands, and notices for others who must change too."""
        drops, shrinks = tuple(self._drops), tuple(self._shrinks)
        untold = self._concerned & ~(self.departed | self.away)
        self._drops, self._shrinks, self._concerned = [], [], 0
        named, deliveries = self.layouts.named, []
        if demands:
            layouts = named(layouts_of(demands, keeps, shrinks))
            slot = Slot(demands, drops, tuple(keeps), layouts, shrinks, tuple(owns))
            deliveries.append(Delivery(seat, slot))
            untold &= ~(listeners if seat is None else 1 << seat)
        if untold:
            notice = Slot((), drops, (), named(layouts_of(shrinks)), shrinks)
            deliveries += [Delivery(None, notice)] if untold & listeners else []
            deliveries += [Delivery(one, notice) for one in seats_of(untold & ~listeners)]
        return deliveries

    def _unlist(self, entry: Entry) -> None:
        del self.entries[entry.id]
        if entry.owner == NOBODY:
            self.layouts.remove(entry)
        self._dropped.append(entry.id)
        self._changed.pop(entry.id, None)
        self._unanswered.discard(entry)

    def _check_again(self, seats: int, place: int) -> None:
        """These may lack something on the shelf, from that place on."""
        checked = self.shelf.checked if self.shelf else {}
        for seat in [seat for seat in checked if seats >> seat & 1]:
            checked[seat] = min(checked[seat], place - 1)

    def _tell(self, chunk_id: int, seats: int) -> None:
        self._told[chunk_id] = self._told.pop(chunk_id, 0) | seats
        if len(self._told) > _RECENT_EVICTIONS:
            self._told.popitem(last=False)
