"""A chunk that caches should hold, and which clients are known to hold it."""

from dataclasses import dataclass
from enum import IntEnum

from xorcast.chunks import NOWHERE, Chunk, Source
from xorcast.coding.slot import NOBODY

BYTE = 1 << 48  # of a cache, in the unit of weights: fine enough for a share of one byte


class Standing(IntEnum):
    """Whether a chunk is in the tier of whole chunks, and why."""

    BELOW = 0
    TRUSTED = 1
    EARNED = 2
    KEPT = 3  # on an operator's word, and above that tier


@dataclass(slots=True, eq=False)
class Entry:
    """Sets of seats are the bits of an integer. Under another layout it gets another id."""

    id: int
    chunk: Chunk
    source: Source = NOWHERE
    layout: int = 0
    owner: int = NOBODY  # the seat in whose own part it is
    standing: Standing = Standing.BELOW
    weight: int = 0  # what it takes of a cache
    holders: int = 0  # have confirmed their share
    learners: int = 0  # were sent it ahead of all their later slots, and have not answered yet
    filling: int = 0  # were sent it by a path that later slots may overtake

    @property
    def usable(self) -> int:
        """The seats that will hold their share when the next slot reaches them."""
        return self.holders | self.learners
