"""Where a client keeps its shares."""

import heapq
import os
import sys
from collections.abc import Iterable, Mapping
from typing import NamedTuple

from xorcast.buffers import Bytes

EXTRA = 1 << 60  # ids from here on are the caller's own, for whole chunks of the lowest ranks


class Share(NamedTuple):
    tag: bytes
    size: int
    checksum: int = 0
    whole: bool = False  # it is known to be all of its chunk
    rank: int = 0  # the caller's order of worth; 64 bits with a sign
    offset: int = -1  # in its pack, if it lies in one


class Work(NamedTuple):
    """What a store does in the background."""

    task: str
    done: int  # steps
    left: int | None  # if that is known


class Store:
    """Shares in memory, by chunk id.

    A store may hold more than memory can list. Look `shares` up, or take their number, but go
    through them only by `page`.
    """

    def __init__(self, identity: bytes | None = None) -> None:
        self.identity = identity or os.urandom(16)
        self._shares: dict[int, Share] = {}
        self._size = self._losses = self._last = 0
        self.room = sys.maxsize  # the largest `size` that the disk allows for now
        self.note = b""  # the caller's. It is saved with the shares, and is empty if in doubt.
        self._ids: dict[bytes, tuple[int, ...]] = {}  # by tag
        self._owner = ""
        self._data: dict[int, bytes] = {}

    @property
    def shares(self) -> Mapping[int, Share]:
        return self._shares

    @property
    def size(self) -> int:
        return self._size

    @property
    def losses(self) -> int:
        """It changes whenever a share leaves."""
        return self._losses

    @property
    def last(self) -> int:
        """No share has a higher id. Neighbouring ids are the cheapest to store."""
        return self._last

    @property
    def complete(self) -> bool:
        """False while it may still find shares that it does not list."""
        return True

    @property
    def disk_bytes(self) -> int:
        return 0

    @property
    def work(self) -> Work | None:
        return None

    def page(self, after: int, most: int) -> list[tuple[int, Share]]:
        """The next shares in order of id. There are no more only if it is empty."""
        ids = heapq.nsmallest(most, (chunk for chunk in self._shares if chunk > after))
        return [(chunk, self._shares[chunk]) for chunk in ids]

    def lowest(self, most: int) -> list[tuple[int, Share]]:
        """The first shares in order of rank, and then of id."""
        return heapq.nsmallest(most, self._shares.items(), key=lambda one: (one[1].rank, one[0]))

    def highest(self, below: int) -> int | None:
        """The highest rank that is lower than that."""
        return max((one.rank for one in self._shares.values() if one.rank < below), default=None)

    def rank(self, chunk: int, rank: int) -> None:
        """A crash may undo it."""
        if share := self._shares.get(chunk):
            self._shares[chunk] = share._replace(rank=rank)

    def rename(self, chunk: int, new: int, rank: int) -> None:
        """To an id that is not in use. If that fails, the share is dropped."""
        share, data = self.shares[chunk], self.get(chunk)
        self.drop([chunk])
        if data is not None:
            self.put(new, share.tag, bytes(data), rank, share.whole)

    def surprises(self) -> list[int] | None:
        """The ids that have come or gone by themselves since the last call, as after a crash.

        None if they were too many to keep: then all must be listed anew.
        """
        return []

    def change_identity(self) -> None:
        self.identity = os.urandom(16)

    def load(self) -> None:
        """Take up what an earlier process has stored, before any origin is asked. It may block."""

    def adopt(self, owner: str, former: str = "") -> None:
        """Shares fit one seat in one epoch of one origin. Drop them if this names another.

        Stored shares may lie under the same owner's `former` name.
        """
        if owner != self._owner:
            self.drop(list(self.shares))
            self._owner, self.note = owner, b""

    def find(self, tag: bytes, size: int) -> int:
        """The id of such a share, or 0."""
        for chunk in self._ids.get(tag, ()):
            if (share := self.shares.get(chunk)) and share[:2] == (tag, size):
                return chunk
        return 0

    def tagged(self, tag: bytes) -> list[int]:
        return sorted(set(self._ids.get(tag, ())))

    def get(self, chunk: int) -> Bytes | None:
        return self._data.get(chunk)

    def put(self, chunk: int, tag: bytes, data: bytes, rank: int = 0, whole: bool = False) -> bool:
        """False if the share could not be stored."""
        self._data[chunk] = data
        self._index(chunk, Share(tag, len(data), 0, whole, rank))
        return True

    def drop(self, chunks: Iterable[int]) -> None:
        for chunk in chunks:
            if share := self._shares.pop(chunk, None):
                self._size -= share.size
                self._losses += 1
                if others := tuple(one for one in self._ids.pop(share.tag, ()) if one != chunk):
                    self._ids[share.tag] = others
                self._erase(chunk, share)

    def damaged(self, chunks: Iterable[int]) -> list[int]:
        """Those of the shares that are provably not as they were stored."""
        return []

    async def run(self) -> None:
        """Do what is to be done in the background, until cancelled."""

    async def erased(self) -> None:
        """Until no byte is left of what has been dropped."""

    def close(self) -> None:
        """Let another process use the store."""

    def _index(self, chunk: int, share: Share) -> None:
        self._shares[chunk], self._last = share, max(chunk, self._last)
        self._ids[share.tag] = (*self._ids.get(share.tag, ()), chunk)
        self._size += share.size

    def _erase(self, chunk: int, share: Share) -> None:
        del self._data[chunk]
