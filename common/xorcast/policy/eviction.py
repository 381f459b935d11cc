"""Eviction rules: the order in which chunks leave a cache list."""

import random
from collections import OrderedDict
from collections.abc import Iterator
from typing import Protocol


class Eviction(Protocol):
    """Ranks the ids of the listed chunks."""

    def __init__(self, seed: int) -> None: ...

    def __iter__(self) -> Iterator[int]:
        """Adding the ids in this order to an empty rule restores this one."""

    def add(self, chunk: int) -> None: ...

    def touch(self, chunk: int) -> None: ...

    def remove(self, chunk: int) -> None: ...

    def victim(self) -> int: ...


class LeastRecent:
    """Least recently sent when all clients share one list; least recently used when not."""

    def __init__(self, seed: int) -> None:
        self._order: OrderedDict[int, None] = OrderedDict()

    def __iter__(self) -> Iterator[int]:
        return iter(self._order)

    def add(self, chunk: int) -> None:
        self._order[chunk] = None

    def touch(self, chunk: int) -> None:
        self._order.move_to_end(chunk)

    def remove(self, chunk: int) -> None:
        del self._order[chunk]

    def victim(self) -> int:
        return next(iter(self._order))


class AtRandom:
    """The rule that the proof of the paper's Theorem 1 analyses."""

    def __init__(self, seed: int) -> None:
        self._random = random.Random(seed)
        self._chunks: list[int] = []
        self._places: dict[int, int] = {}

    def __iter__(self) -> Iterator[int]:
        return iter(self._chunks)

    def add(self, chunk: int) -> None:
        self._places[chunk] = len(self._chunks)
        self._chunks.append(chunk)

    def touch(self, chunk: int) -> None:
        """Use makes no difference to this rule."""

    def remove(self, chunk: int) -> None:
        place, last = self._places.pop(chunk), self._chunks.pop()
        if last != chunk:
            self._chunks[place], self._places[last] = last, place

    def victim(self) -> int:
        return self._chunks[int(self._random.random() * len(self._chunks))]
