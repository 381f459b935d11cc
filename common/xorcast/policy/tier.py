"""A tier: a list of chunks within a budget, which some clients all keep in one layout.

The paper's coded LRS (Algorithm 1) is one tier for all clients, in order of the least recently
sent. Its *delivery* sends what each asker lacks of `find(chunk)`, and all of a chunk that is not
found (`planner.py`). Its *cache update* is `touch` for what was found and `admit` for the rest.
LRU is such a tier for each client, with a share of 1. An own part is that too, beside a shared one.

Of a long list, the stalest entries lie on the shelf (`shelf.py`). One that is looked for comes back
as a *visitor*, and returns to its place there unless it is asked for. Room is made from the shelf's
stale end, a step at a time: a list that is far over its budget stays so for a while.
"""

from collections import OrderedDict
from collections.abc import Container, Sequence
from math import inf

from xorcast.chunks import Want
from xorcast.coding.slot import NOBODY
from xorcast.limits import MAX_LISTED
from xorcast.policy.cachelist import CacheList
from xorcast.policy.entry import Entry
from xorcast.policy.holdings import Holdings
from xorcast.policy.shelf import STEP, Row


class Tier:
    """An `owner` keeps its chunks whole. All others get the layout in force."""

    def __init__(self, holdings: Holdings, listed: CacheList, owner: int = NOBODY) -> None:
        self.listed = listed
        self._holdings, self._layouts, self._owner = holdings, holdings.layouts, owner
        self._uncut: OrderedDict[Entry, None] = OrderedDict()  # whole for all; the stalest first
        self._steps = STEP  # entries that may still be fetched from the shelf's stale end
        if holdings.shelf and holdings.shelf.usable:
            listed.longest = inf

    def __contains__(self, digest: object) -> bool:
        return isinstance(digest, bytes) and bool(self.peek(digest))

    @property
    def layout(self) -> int:
        return self._layouts.current if self._owner == NOBODY else self._layouts.whole

    def find(self, digest: bytes) -> Entry | None:
        if (entry := self.listed.by_digest.get(digest)) or not self.listed.shelved:
            return entry
        return self.recall(row) if (row := self._row(digest)) else None

    def peek(self, digest: bytes) -> Entry | None:
        """What is on the shelf stays there, and the caller gets a copy."""
        if (entry := self.listed.by_digest.get(digest)) or not self.listed.shelved:
            return entry
        return self._holdings.copy_of(row) if (row := self._row(digest)) else None

    def recall(self, row: Row) -> Entry:
        if twin := self.listed.by_digest.get(row.source.chunk.digest):  # only through damage
            self.remove(twin)
        self.listed.visit(entry := self._holdings.recall(row), row)
        self._note(entry)
        return entry

    def spill(self, count: int, visitors: int) -> int:
        """Shelve so many of the stalest, and all but so many visitors. Returns how many went."""
        listed, shelf = self.listed, self._holdings.shelf
        leaving = min(STEP, max(0, len(listed.visitors) - visitors))
        for _ in range(leaving):
            self._shelve(*next(iter(listed.visitors.items())))
        for _ in range(count := max(0, min(STEP, count))):
            if shelf and shelf.full:
                self.evict()
            if listed.working:
                self._shelve(next(iter(listed)), None)
        return leaving + count

    def count_shelved(self) -> None:
        """At the start, and if the shelf has failed."""
        listed, shelf = self.listed, self._holdings.shelf
        totals = shelf.totals.items() if shelf else ()
        ours = [(layout, total) for (owner, layout), total in totals if owner == self._owner]
        listed.shelved = sum(total.chunks for _, total in ours)
        listed.size = sum(self._layouts.weight(layout, total.length) for layout, total in ours)
        listed.size += sum(entry.weight for entry in listed.by_digest.values())
        listed.longest = inf if shelf and shelf.usable else MAX_LISTED

    def trim(self, limit: int) -> None:
        """Towards that weight, by one step at most from the shelf."""
        self._steps = STEP
        while self.listed.size > max(0, limit) and self._may_evict():
            self.remove(self.listed.victim())

    def evict(self) -> None:
        """The stalest."""
        self._steps, listed = STEP, self.listed
        if self._may_evict() and (listed.stalest or listed.working):
            self.remove(listed.stalest or next(iter(listed)))

    def new(self, want: Want, layout: int) -> Entry:
        """It is not listed until it is admitted."""
        weight = self._layouts.weight(layout, want.chunk.length)
        place = (want.chunk, want.source, layout, self._owner)
        return Entry(self._holdings.new_id(), *place, weight=weight)

    def touch(self, entry: Entry, want: Want) -> None:
        self.listed.touch(entry)
        if entry in self._uncut:
            self._uncut.move_to_end(entry)
        self._holdings.found_at(entry, want.source)

    def admit(
        self, entries: Sequence[Entry], cutters: int = 0, unsent: Container[Entry] = ()
    ) -> None:
        """Others cool to make room: whole ones to shares if there are `cutters`, and then out.

        No cache has heard yet of the ids of those that are `unsent`.
        """
        listed, holdings = self.listed, self._holdings
        self._steps = STEP
        if cutters and self.layout != self._layouts.whole:
            needed = sum(entry.weight for entry in entries)
            while listed.size + needed > listed.budget and (entry := self._next_uncut()):
                self.move(entry, self.layout, cutters, entry in unsent)
        for entry in listed.admit(entries, self._may_evict):
            self._uncut.pop(entry, None)
            if entry.id in holdings.entries:
                holdings.remove(entry)
        for entry in entries:
            if entry.chunk.digest in listed.by_digest:
                holdings.add(entry)
                self._note(entry)

    def take_over(self, entry: Entry) -> None:
        """It has cooled from the tier above, and stays whole until its room is needed."""
        self.listed.release(entry)
        self._note(entry)

    def hand_up(self, entry: Entry) -> None:
        """It may be new. The list may be over its budget until the next `admit`."""
        self._uncut.pop(entry, None)
        self.listed.hold(entry)
        if not self._holdings.has(entry):
            self._holdings.add(entry)

    def move(self, entry: Entry, layout: int, cutters: int = 0, unsent: bool = False) -> None:
        """The `cutters` that hold it whole cut their share from that."""
        self.listed.reweigh(entry, self._layouts.weight(layout, entry.chunk.length))
        self._holdings.move(entry, layout, cutters, unsent)
        self._note(entry)

    def remove(self, entry: Entry) -> None:
        self._uncut.pop(entry, None)
        self.listed.remove(entry)
        self._holdings.remove(entry)

    def _row(self, digest: bytes) -> Row | None:
        for row in shelf.find(digest) if (shelf := self._holdings.shelf) else ():
            if row.owner == self._owner:
                return row
        return None

    def _shelve(self, entry: Entry, before: Row | None) -> None:
        self._uncut.pop(entry, None)
        self.listed.shelve(entry)
        self._holdings.shelve(entry, before)

    def _next_uncut(self) -> Entry | None:
        if self._layouts.shelved[whole := self._layouts.whole]:
            return self._fetch_stalest([whole])
        return next(iter(self._uncut), None)

    def _may_evict(self) -> bool:
        """Whether the next victim is at hand."""
        listed, layouts = self.listed, self._layouts
        if listed.shelved and not listed.stalest:
            shared = self._owner == NOBODY
            listed.stalest = self._fetch_stalest([*+layouts.shelved] if shared else [layouts.whole])
            return bool(listed.stalest)
        return True

    def _fetch_stalest(self, layouts: Sequence[int]) -> Entry | None:
        if not (self._steps and (shelf := self._holdings.shelf)):
            return None
        self._steps -= 1
        rows = [row for layout in layouts if (row := shelf.end(self._owner, layout))]
        return self.recall(min(rows)) if rows else None

    def _note(self, entry: Entry) -> None:
        if self._owner == NOBODY and self._holdings.is_whole(entry) and not entry.standing:
            self._uncut[entry] = None
        else:
            self._uncut.pop(entry, None)
