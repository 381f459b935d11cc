"""The messages by which a client that comes back tells only what has changed.

The client counts the changes to its store; that count is a *serial*. It names each connection by a
random *token*, so that a copy of its cache, or an earlier state of either end, is told apart.
"""

from collections.abc import Iterator, Sequence
from enum import IntEnum
from itertools import accumulate, pairwise
from typing import NamedTuple

from xorcast.errors import PeerError

TOKEN_SIZE = 8
PAGE = 2048  # shares in one Inventory, and ids in one Missed
SHORT_TAG = (
    2  # bytes. It only tells an id from its reuse after a loss of state; hashes do the rest.
)


class Mark(NamedTuple):
    """How far the origin has followed a seat's reports. With no token, not at all."""

    token: bytes = b""
    serial: int = 0  # it knows of all changes up to this one
    floor: int = 0  # it can take back the reports after this serial, or after any later one


class Resume(NamedTuple):
    """The client's first word on what it holds."""

    token: bytes  # a new one
    afresh: bool  # the origin must forget what the seat held
    serial: int  # the last that it has reported under the Mark's token; if afresh, its latest


class Missed(NamedTuple):
    """Shares that were taken from the client while it did not hear."""

    chunks: tuple[int, ...]


class Dropped(NamedTuple):
    """The answer to a Missed."""

    serial: int


class Recite(NamedTuple):
    """Asks for the next pages of the inventory."""

    after: int  # a chunk id


class Then(IntEnum):
    MORE = 0
    PAUSE = 1  # until the next Recite
    END = 2


class Inventory(NamedTuple):
    steps: tuple[int, ...]  # the first id, and then the differences
    tags: bytes
    then: Then

    @classmethod
    def of(cls, shares: Sequence[tuple[int, bytes]], then: Then) -> "Inventory":
        """From ids, in rising order, and their tags."""
        steps = tuple(b - a for a, b in pairwise([0, *(chunk for chunk, _ in shares)]))
        return cls(steps, b"".join(tag[:SHORT_TAG] for _, tag in shares), then)

    def cut(self, count: int) -> tuple["Inventory", "Inventory"]:
        """Its first so many shares, and the others, of which there must be some."""
        steps, tags, at = self.steps, self.tags, SHORT_TAG * count
        rest = sum(steps[: count + 1]), *steps[count + 1 :]
        return Inventory(steps[:count], tags[:at], Then.MORE), Inventory(rest, tags[at:], self.then)

    def shares(self) -> Iterator[tuple[int, bytes]]:
        count = len(self.steps)
        if count > PAGE or len(self.tags) != SHORT_TAG * count or sum(self.steps) >> 63:
            raise PeerError("a malformed Inventory")
        tags = (self.tags[at : at + SHORT_TAG] for at in range(0, len(self.tags), SHORT_TAG))
        return zip(accumulate(self.steps), tags, strict=True)
