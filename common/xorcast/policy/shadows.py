"""Shadow lists: how long a list would have had to be for each request to hit.

In a list that evicts the least recent, a request hits exactly if the chunks used since its last
use fit. That sum, its *distance*, answers for lists of every length at once (Mattson and others,
"Evaluation Techniques for Storage Hierarchies", 1970). To bound time and memory only the chunks
whose hash ends in enough zeros are followed, and distances are scaled up to match (Waldspurger and
others, "Efficient MRC Construction with SHARDS", 2015).
"""

from math import inf, sqrt

import numpy as np

from xorcast.chunks import Chunk, digest_of

MAX_SHARED_KEYS = 8192
MAX_OWN_KEYS = 65_536  # of all seats together


class _Stack:
    """Keys by their last use, as far back as `reach` bytes."""

    def __init__(self) -> None:
        self.places: dict[int, int] = {}  # the least recent first
        self._lengths = np.zeros(64, np.int64)  # by place; 0 where a key has moved on
        self._top = 0

    def use(self, key: int, length: int) -> float:
        distance = inf
        if (place := self.places.pop(key, None)) is not None:
            distance = int(self._lengths[place : self._top].sum())
            self._lengths[place] = 0
        self.places[key], self._lengths[self._top] = self._top, length
        self._top += 1
        return distance

    @property
    def is_full(self) -> bool:
        return self._top == len(self._lengths)

    def tidy(self, reach: float, unsampled: int) -> None:
        """Close the gaps, and forget what lies beyond `reach` or is no longer sampled."""
        kept = [(key, place) for key, place in self.places.items() if not key & unsampled]
        lengths = self._lengths[[place for _, place in kept]]
        first = len(kept) - int((lengths[::-1].cumsum() <= reach).sum())
        self.places = {key: place for place, (key, _) in enumerate(kept[first:])}
        self._top = len(self.places)
        self._lengths = np.zeros(2 * self._top + 64, np.int64)
        self._lengths[: self._top] = lengths[first:]


class Shadows:
    """One for the shared list, and one for each seat's own part."""

    def __init__(self, memory: int) -> None:
        self.scale = 1  # one chunk in so many is followed
        self._memory = memory
        self._shared = _Stack()
        self._own: dict[int, _Stack] = {}

    def distances(self, seat: int, chunk: Chunk, seats: int) -> tuple[float, float] | None:
        """In the shared list and in the seat's own; None if the chunk is not followed."""
        key = int.from_bytes(digest_of(chunk.digest)[-8:])
        if key & self.scale - 1:
            return None
        if (own := self._own.get(seat)) is None:
            own = self._own[seat] = _Stack()
        # A sample errs by about its root, and a list that is a little short costs far more than
        # one that is a little long.
        stretch = self.scale * (1 + 2 / sqrt(MAX_SHARED_KEYS / 2) if self.scale > 1 else 1)
        found = self._shared.use(key, chunk.length) * stretch, own.use(key, chunk.length) * stretch
        self._tidy(self._shared, self._memory * seats, MAX_SHARED_KEYS)
        self._tidy(own, self._memory, min(MAX_SHARED_KEYS, MAX_OWN_KEYS // len(self._own)))
        return found

    def forget(self, seat: int) -> None:
        self._own.pop(seat, None)

    def _tidy(self, stack: _Stack, reach: int, most: int) -> None:
        if stack.is_full:
            stack.tidy(reach / self.scale, self.scale - 1)
            if len(stack.places) > most:
                self.scale *= 2
                self._shared.tidy(inf, self.scale - 1)
                for own in self._own.values():
                    own.tidy(inf, self.scale - 1)
