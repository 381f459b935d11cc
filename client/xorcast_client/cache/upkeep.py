"""Work on the stored part of a large catalogue, in short steps. No sockets, no clock and no disk.

A stored row meets the orders that it has missed whenever it is read. So to carry an order out on
the disk, it is enough to read each row that it may mean, and meanwhile nothing wrong is served.
Rows of files that have left the cache are found by a hand that goes round as rows are added.
"""

from collections.abc import Iterator

from xorcast.wire.patterns import Patterns
from xorcast_client.cache.catalogue import Catalogue
from xorcast_client.cache.table import Place

STEP = 64  # rows
_PACE = 2  # rows that the hand passes for each that is saved
_MOST_OWED = 1 << 16
_SAMPLE = 16  # chunks of a file, of which one must be held


class Upkeep:
    def __init__(self, catalogue: Catalogue) -> None:
        self._catalogue = catalogue
        self._order: tuple[int, Iterator[bool]] | None = None  # its number, and its steps
        self._owed = 0

    def saved(self, rows: int) -> None:
        self._owed = min(_MOST_OWED, self._owed + _PACE * rows) * self._catalogue.table.partial

    def step(self) -> bool:
        """False if there is nothing to do."""
        catalogue = self._catalogue
        catalogue.table.trim()
        if patterns := catalogue.unsettled:
            if not self._order or self._order[0] != catalogue.settled:
                self._order = catalogue.settled, self._carry_out(patterns)
            if not next(self._order[1], False):
                catalogue.settled += 1
        elif self._owed >= STEP and catalogue.store.complete:
            self._owed -= STEP
            self._weed()
        else:
            return False
        return True

    def _carry_out(self, patterns: Patterns) -> Iterator[bool]:
        table, spent = self._catalogue.table, 0
        for first, last in patterns.ranges():
            places = [Place(first)]
            while places and table.stored:
                places = table.stored.places(places[-1], last, STEP)
                for place in places:
                    table.variants(place.key)
                if (spent := spent + 1 + len(places)) >= STEP:
                    spent = 0
                    yield True

    def _weed(self) -> None:
        catalogue, table = self._catalogue, self._catalogue.table
        for key in table.stored.further(STEP) if table.stored else ():
            if table.has_loaded(key):
                continue
            for entry in table.variants(key):
                parts = entry.parts[:: len(entry.parts) // _SAMPLE + 1]
                held = entry.ids(catalogue.store, catalogue.setting.chunk_size, parts)
                if parts and not (entry.pushed or entry.pinned or entry.found.data or any(held)):
                    table.remove(key, entry)
            table.unload(key)
