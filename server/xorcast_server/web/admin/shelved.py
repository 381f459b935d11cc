"""Purges what is on the shelf, by its indices and in steps."""

import asyncio
from collections.abc import Iterable, Iterator

from xorcast.limits import MAX_LISTED
from xorcast.policy.entry import Entry
from xorcast.policy.shelf import STEP, Row, Shelf
from xorcast.wire.patterns import Patterns
from xorcast_server.driver import Driver


class ShelfPurge:
    """Of the entries that it has dropped it keeps MAX_LISTED, and only counts the others."""

    def __init__(self, driver: Driver) -> None:
        self.dropped: list[Entry] = []
        self.more_chunks = self.more_files = 0
        self._driver, self._holdings = driver, driver.origin.directory.holdings
        self._last_name = ""

    async def run(self, patterns: Patterns, digests: Iterable[bytes]) -> None:
        """It spares what a pin or an unfinished push needs."""
        if not ((shelf := self._holdings.shelf) and shelf.totals):
            return
        step, looks = dict[int, Row](), 0
        for digest in _meant(shelf, patterns, digests):
            if digest and not self._driver.pushes.needs(digest):
                step |= {row.id: row for row in shelf.find(digest)}
            if not (looks := looks + 1) % STEP:
                await self._drop(step)
        await self._drop(step)

    async def _drop(self, rows: dict[int, Row]) -> None:
        entries, desk = [*map(self._holdings.copy_of, rows.values())], self._driver.origin.pushes
        rows.clear()
        desk.drop(entries)
        for entry in entries:
            if len(self.dropped) < MAX_LISTED:
                self.dropped.append(entry)
            else:
                self.more_chunks += 1
                self.more_files += entry.source.name != self._last_name
            self._last_name = entry.source.name
        await asyncio.sleep(0)
        while desk.dropping:
            await self._driver.between_slots()


def _meant(shelf: Shelf, patterns: Patterns, digests: Iterable[bytes]) -> Iterator[bytes | None]:
    """Digests, and None for each look that has found nothing."""
    for first, last in patterns.ranges():
        rows = shelf.named(first, last, None, STEP)
        yield None
        while rows:
            for row in rows:
                yield row.source.chunk.digest if row.source.name in patterns else None
            rows = shelf.named(first, last, rows[-1], STEP) if len(rows) == STEP else []
    yield from digests
