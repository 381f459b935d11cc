"""The numbered log of purges and unpins, and how far each gateway has followed it.

Each entry has a *mark*: its number, and random bytes. A gateway keeps the mark of the last entry
that it has carried out, and shows it when it connects. If that entry is here, it is sent the later
ones. If not, then the log has been trimmed, lost or put back from a backup, and nobody can say what
the gateway has missed.
"""

import os
from collections import deque
from collections.abc import Iterator, Sequence

from xorcast.limits import MAX_ORDERS
from xorcast.wire.orders import NO_MARK, Deed, Order, number_of
from xorcast.wire.patterns import Patterns

MAX_SIZE = 4 << 20  # bytes of names and tags in all entries
_PAGE_SIZE = 32 << 10  # in one entry: it must cross a slow link while the gateway still waits
MAX_TAGS = 2048  # of one purge's chunks, for larger sites that are away


class OrderLog:
    """`entries` are numbered in a row. The oldest serves only as a mark."""

    def __init__(self, entries: Sequence[Order] = ()) -> None:
        self.entries = deque[Order]()
        self.followed: dict[bytes, int] = {}  # by each connected gateway's identity
        self._size = 0
        self.extend(entries or [Order(_mark(0), Deed.DOUBT)])

    @property
    def last(self) -> int:
        return number_of(self.entries[-1].mark)

    def drafted(self, deed: Deed, patterns: Patterns, tags: Sequence[bytes] = ()) -> list[Order]:
        """The entries that would come next. Store them, and then `extend` the log."""
        pages: list[tuple[tuple[str, ...], tuple[str, ...]]] = []
        pages += [(page, ()) for page in _pages(patterns.names)]
        pages += [((), page) for page in _pages(patterns.prefixes)]
        orders = [Order(_mark(n), deed, *page) for n, page in enumerate(pages, self.last + 1)]
        return [first._replace(tags=tuple(tags[:MAX_TAGS])) for first in orders[:1]] + orders[1:]

    def extend(self, orders: Sequence[Order]) -> None:
        self.entries += orders
        self._size += sum(map(_size_of, orders))
        while len(self.entries) > MAX_ORDERS or self._size > MAX_SIZE:
            self._size -= _size_of(self.entries.popleft())

    def arrived(self, identity: bytes, mark: bytes) -> list[Order]:
        """What a gateway with that mark is to be told. One without a mark follows no log."""
        self.left(identity)
        if not mark:
            return []
        entries = list(self.entries)
        place = number_of(mark) - number_of(entries[0].mark)
        if 0 <= place < len(entries) and entries[place].mark == mark:
            self.followed[identity] = number_of(mark)
            return entries[place + 1 :]
        self.followed[identity] = -1
        # What the log still holds is sent too, so that those files leave the gateway's disk.
        first, *rest = entries[-1:] if mark == NO_MARK else entries
        return [Order(first.mark, Deed.DOUBT), *rest]

    def obeyed(self, identity: bytes, number: int) -> None:
        if identity in self.followed:
            self.followed[identity] = min(number, self.last)

    def left(self, identity: bytes) -> None:
        self.followed.pop(identity, None)


def _mark(number: int) -> bytes:
    return number.to_bytes(8) + os.urandom(8)


def _size_of(order: Order) -> int:
    texts = sum(len(text.encode()) + 3 for text in (*order.names, *order.prefixes))
    return texts + sum(len(tag) + 2 for tag in order.tags)


def _pages(texts: Sequence[str]) -> Iterator[tuple[str, ...]]:
    first = size = 0
    for place, text in enumerate(texts, 1):
        size += len(text.encode()) + 3
        if size >= _PAGE_SIZE or place == len(texts):
            yield tuple(texts[first:place])
            first, size = place, 0
