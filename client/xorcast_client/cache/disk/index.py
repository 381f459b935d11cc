"""Which shares there are: the index's file, the changes that it lacks yet, and recent look-ups.

It raises nothing. After damage it is `broken`, and answers as if the file were empty.
"""

import bisect
import os
from collections.abc import Callable, Mapping
from typing import TypeVar

from xorcast_client.cache.disk.bins import BITS, Bins, Placed
from xorcast_client.cache.disk.index_file import FAULTS, Batch, IndexFile, Pack
from xorcast_client.cache.store import Share
from xorcast_io.database import fault_of

MAX_ID = (1 << 63) - 1
MAX_UNSAVED = 1 << 16
_MOST_RECENT = 1 << 15
_LOW = 1024  # shares of the lowest ranks that are read at once
_BOTTOM, _TOP = (-MAX_ID - 1, 0), (MAX_ID, MAX_ID)
_PASSING = ("FULL", "IOERR_WRITE", "IOERR_FSYNC", "BUSY", "NOMEM")  # faults in writing

Result = TypeVar("Result")


class Index:
    def __init__(self, bins: Bins) -> None:
        self.broken = ""  # why
        self.unwritable = ""
        self.discarded = ""  # why the file that was there could not be used
        self._unsaved: dict[int, Share | None] = {}
        self._unsaved_ids: dict[bytes, tuple[int, ...]] = {}  # by tag
        self._recent: dict[int, Share | None] = {}
        self._recent_ids: dict[bytes, int] = {}
        self._low: list[tuple[int, int]] = []  # in order, every rank and id up to the next
        self._low_end = _BOTTOM
        self._serial = 0
        self._file = file = self._open(bins)
        self.count: int = file.shares if file else 0
        self.size: int = file.size if file else 0
        self.last: int = file.last if file else 0

    @property
    def note(self) -> bytes:
        return self._file.note if self._file else b""

    @property
    def disk(self) -> int:
        """What the bins took when they were last saved."""
        return self._file.disk if self._file else self.size

    @property
    def has_file(self) -> bool:
        return bool(self._file)

    @property
    def unsaved(self) -> int:
        return len(self._unsaved)

    def get(self, chunk: int) -> Share | None:
        if chunk in self._unsaved:
            return self._unsaved[chunk]
        if chunk > self.last:
            return None
        if chunk not in self._recent:
            share = self._ask(lambda file: file.get(chunk), None) if chunk > 0 else None
            self._remember(chunk, share)
        return self._recent[chunk]

    def find(self, tag: bytes, size: int) -> int:
        for chunk in (self._recent_ids.get(tag, 0), *self._unsaved_ids.get(tag, ())):
            if chunk and (share := self.get(chunk)) and share.size == size and share.tag == tag:
                return chunk
        for chunk, share in self._ask(lambda file: file.tagged(tag), list[Placed]()):
            if share[:2] == (tag, size) and chunk not in self._unsaved:
                self._remember(chunk, share)
                self._recent_ids[tag] = chunk
                return chunk
        return 0

    def tagged(self, tag: bytes) -> list[int]:
        stored = self._ask(lambda file: file.tagged(tag), list[Placed]())
        ids = {chunk for chunk, _ in stored} | {*self._unsaved_ids.get(tag, ())}
        return sorted(one for one in ids if (share := self.get(one)) and share.tag == tag)

    def lowest(self, most: int) -> list[Placed]:
        while len(self._low) < most and (start := self._low_end) != _TOP:
            stored = self._ask(lambda file: file.ranked(*start, _LOW), list[Placed]())
            end = (stored[-1][1].rank, stored[-1][0]) if len(stored) == _LOW else _TOP
            rows = [(one.rank, c) for c, one in (dict(stored) | self._unsaved).items() if one]
            self._low += sorted(row for row in rows if start < row <= end)
            self._low_end = end if end > start else _TOP
        return [(chunk, share) for _, chunk in self._low[:most] if (share := self.get(chunk))]

    def highest(self, below: int) -> int | None:
        stored = self._ask(lambda file: file.below(below, len(self._unsaved) + 1), list[Placed]())
        shares = (dict(stored) | self._unsaved).values()
        return max((one.rank for one in shares if one and one.rank < below), default=None)

    def page(self, after: int, most: int, last: int = MAX_ID) -> list[Placed]:
        """Empty only if there is nothing up to `last`."""
        while after < last:
            stored = self._between(after + 1, last, most)
            end = max(after + 1, stored[-1][0]) if len(stored) == most else last
            rows: dict[int, Share | None] = dict(stored)
            unsaved = self._unsaved
            ids = range(after + 1, end + 1) if end - after < len(unsaved) else unsaved
            rows |= {one: unsaved[one] for one in ids if after < one <= end and one in unsaved}
            if page := [(chunk, share) for chunk, share in sorted(rows.items()) if share]:
                return page[:most]
            after = end
        return []

    def in_bin(self, number: int) -> dict[int, Share]:
        first = number << BITS
        return dict(self.page(max(0, first - 1), 2 << BITS, first + (1 << BITS) - 1))

    def groups(self) -> set[int]:
        return self._ask(IndexFile.groups, set[int]())

    def stamps(self, group: int) -> dict[int, int]:
        """It blocks, and may come from any thread."""
        return self._ask(lambda file: file.stamps(group), dict[int, int]())

    def set(self, chunk: int, share: Share | None) -> None:
        if former := self.get(chunk):
            self.count, self.size = self.count - 1, self.size - former.size
            place = bisect.bisect_left(self._low, row := (former.rank, chunk))
            if self._low[place : place + 1] == [row]:
                del self._low[place]
        if share:
            self.count, self.size = self.count + 1, self.size + share.size
            self.last = max(self.last, chunk)
            if chunk not in (ids := self._unsaved_ids.get(share.tag, ())):
                self._unsaved_ids[share.tag] = (*ids, chunk)
            if (share.rank, chunk) <= self._low_end:
                bisect.insort(self._low, (share.rank, chunk))
                if len(self._low) > 4 * _LOW:
                    self._low, self._low_end = self._low[:_LOW], self._low[_LOW - 1]
        self._unsaved[chunk] = share
        self._recent.pop(chunk, None)
        if min(self.count, self.size) < 0:
            self.broken, self.count, self.size = "its totals are wrong", 0, 0

    def batch(self, stamps: Mapping[int, int], note: bytes) -> Batch:
        """To `write`, and if that works to pass to `written`."""
        self._serial += 1
        return Batch(self._serial, dict(self._unsaved), stamps, self.count, self.size, note)

    def write(self, batch: Batch) -> dict[int, Pack] | None:
        """It blocks, and may come from any thread."""
        if not self._file or self.broken:
            return None
        try:
            packs, self.unwritable = self._file.write(batch), ""
        except FAULTS as error:
            if fault_of(error) in _PASSING:
                self.unwritable = str(error)
            else:
                self.broken = repr(error)[:200]
            return None
        return packs

    def written(self, batch: Batch) -> bool:
        """False if a later batch has been taken, which then counts in its place."""
        if batch.serial != self._serial:
            return False
        rows = batch.rows
        self._unsaved = {c: one for c, one in self._unsaved.items() if rows.get(c, 0) is not one}
        self._unsaved_ids = {}
        for chunk, share in self._unsaved.items():
            if share:
                self._unsaved_ids[share.tag] = (*self._unsaved_ids.get(share.tag, ()), chunk)
        return True

    def close(self) -> None:
        file, self._file = self._file, None
        if file:
            file.close()

    def _between(self, first: int, last: int, most: int) -> list[Placed]:
        return self._ask(lambda file: file.between(first, last, most), list[Placed]())

    def _remember(self, chunk: int, share: Share | None) -> None:
        if len(self._recent) >= _MOST_RECENT or len(self._recent_ids) >= _MOST_RECENT:
            self._recent, self._recent_ids = {}, {}
        self._recent[chunk] = share

    def _ask(self, question: Callable[[IndexFile], Result], otherwise: Result) -> Result:
        try:
            return question(file) if (file := self._file) else otherwise
        except FAULTS as error:
            self.broken = repr(error)[:200]
            return otherwise

    def _open(self, bins: Bins) -> IndexFile | None:
        try:
            os.makedirs(bins.home, exist_ok=True)
            return IndexFile(bins)
        except FAULTS as error:
            self.discarded = repr(error)[:200]
        try:
            IndexFile.erase(bins)
            return IndexFile(bins)
        except FAULTS as error:
            self.discarded, self.unwritable = "", str(error)
            IndexFile.erase(bins)
            return None
