"""A tier: a list of chunks within a budget, which some clients all keep in one layout.

The paper's coded LRS (Algorithm 1) is one tier for all clients, in order of the least recently
sent. Its *delivery* sends what each asker lacks of `find(chunk)`, and all of a chunk that is not
found (`planner.py`). Its *cache update* is `touch` for what was found and `admit` for the rest.
LRU is such a tier for each client, with a share of 1. An own part is that too, beside a shared one.
"""

from collections import OrderedDict
from collections.abc import Container, Sequence

from xorcast.chunks import Want
from xorcast.coding.slot import NOBODY
from xorcast.policy.cachelist import CacheList
from xorcast.policy.entry import Entry
from xorcast.policy.holdings import Holdings


class Tier:
    """An `owner` keeps its chunks whole. All others get the layout in force."""

    def __init__(self, holdings: Holdings, listed: CacheList, owner: int = NOBODY) -> None:
        self.listed = listed
        self.find = listed.by_digest.get  # by a chunk's digest
        self._holdings, self._layouts, self._owner = holdings, holdings.layouts, owner
        self._uncut: OrderedDict[Entry, None] = OrderedDict()  # whole for all; the stalest first

    @property
    def layout(self) -> int:
        return self._layouts.current if self._owner == NOBODY else self._layouts.whole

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
        if cutters and self.layout != self._layouts.whole:
            needed = sum(entry.weight for entry in entries)
            while self._uncut and listed.size + needed > listed.budget:
                entry = next(iter(self._uncut))
                self.move(entry, self.layout, cutters, entry in unsent)
        for entry in listed.admit(entries):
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

    def _note(self, entry: Entry) -> None:
        if self._owner == NOBODY and self._holdings.is_whole(entry) and not entry.standing:
            self._uncut[entry] = None
        else:
            self._uncut.pop(entry, None)
