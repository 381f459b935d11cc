"""Eviction rules: the order in which chunks leave a cache list."""

import random
from collections import OrderedDict
from collections.abc import Iterator
from itertools import chain
from typing import Protocol

from xorcast.policy.entry import Entry

_PROVEN = 0.8  # of a segmented list, at most


class Eviction(Protocol):
    """Ranks the listed chunks."""

    def __init__(self, seed: int) -> None: ...

    def __iter__(self) -> Iterator[Entry]:
        """Adding them in this order to an empty rule restores this one."""

    def add(self, entry: Entry) -> None: ...

    def touch(self, entry: Entry) -> None: ...

    def remove(self, entry: Entry) -> None: ...

    def victim(self) -> Entry: ...


class LeastRecent:
    """Least recently sent when all clients share one list; least recently used when not."""

    def __init__(self, seed: int) -> None:
        self._order: OrderedDict[Entry, None] = OrderedDict()

    def __iter__(self) -> Iterator[Entry]:
        return iter(self._order)

    def add(self, entry: Entry) -> None:
        self._order[entry] = None

    def touch(self, entry: Entry) -> None:
        self._order.move_to_end(entry)

    def remove(self, entry: Entry) -> None:
        del self._order[entry]

    def victim(self) -> Entry:
        return next(iter(self._order))


class Segmented:
    """Segmented LRU: chunks that nobody has asked for since they came leave before the others."""

    def __init__(self, seed: int) -> None:
        self._untried: OrderedDict[Entry, None] = OrderedDict()
        self._proven: OrderedDict[Entry, None] = OrderedDict()

    def __iter__(self) -> Iterator[Entry]:
        return chain(self._untried, self._proven)

    def add(self, entry: Entry) -> None:
        self._untried[entry] = None

    def touch(self, entry: Entry) -> None:
        self.remove(entry)
        self._proven[entry] = None
        while len(self._proven) > _PROVEN * (len(self._proven) + len(self._untried)):
            self.add(self._proven.popitem(last=False)[0])

    def remove(self, entry: Entry) -> None:
        del (self._proven if entry in self._proven else self._untried)[entry]

    def victim(self) -> Entry:
        return next(iter(self._untried or self._proven))


class AtRandom:
    """The rule that the proof of the paper's Theorem 1 analyses."""

    def __init__(self, seed: int) -> None:
        self._random = random.Random(seed)
        self._entries: list[Entry] = []
        self._places: dict[Entry, int] = {}

    def __iter__(self) -> Iterator[Entry]:
        return iter(self._entries)

    def add(self, entry: Entry) -> None:
        self._places[entry] = len(self._entries)
        self._entries.append(entry)

    def touch(self, entry: Entry) -> None:
        """Use makes no difference to this rule."""

    def remove(self, entry: Entry) -> None:
        place, last = self._places.pop(entry), self._entries.pop()
        if last is not entry:
            self._entries[place], self._places[last] = last, place

    def victim(self) -> Entry:
        return self._entries[int(self._random.random() * len(self._entries))]
