"""Shadow lists: how long a list would have had to be for each request to hit.

In a list that evicts the least recent, a request hits exactly if the chunks used since its last
use fit. That sum, its *distance*, answers for lists of every length at once (Mattson and others,
"Evaluation Techniques for Storage Hierarchies", 1970). The same holds for a list that evicts the
least often used, where the distance is the sum of the chunks that have been used more often. The
gated list is neither, but does about as well as the better of the two, so both are followed. A scan
lengthens only the first kind.

At first no distance can be long, since few chunks have been seen, and short lists look better than
they are. So until the shadow is old enough to age, it also estimates the size of all that there is
to ask for, from how many chunks were seen once and twice (Chao,
"Nonparametric Estimation of the Number of Classes in a Population", 1984), and how much their
popularity varies (Chao and Lee, "Estimating the Number of Classes via Sample Coverage", 1992).

To bound time and memory only the chunks whose hash ends in enough zeros are followed, and distances
are scaled up to match (Waldspurger and others, "Efficient MRC Construction with SHARDS", 2015).
"""

from math import inf, sqrt
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from xorcast.chunks import Chunk, digest_of
from xorcast.policy.gate import MOST_COUNT, WINDOW, period

MAX_SHARED_KEYS = 8192
MAX_OWN_KEYS = 65_536  # of all seats together
_LISTED_PART = 4  # counts age as in a gated list of one in so many of the keys
_DOUBT = 2  # standard deviations
OVERREACH = 2  # the longest list is so many times all caches together


class Distances(NamedTuple):
    """In bytes; infinite for a chunk that is not remembered."""

    recent: float  # in a shared list that evicts the least recent
    frequent: float  # in one that has a window, and behind it evicts the least often used
    own: float  # in the asker's own part


class Population(NamedTuple):
    size: float  # in bytes
    spread: float  # of its chunks' popularity: the variance ÷ the square of the mean


class _Stack:
    """Keys by their last use. It holds at most twice what `tidy` left, and 64."""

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
        sampled = {place: key for key, place in self.places.items() if not key & unsampled}
        places = np.array(list(sampled), np.int64)
        places = places[self._within(places, reach)]
        self.places = {sampled[old]: new for new, old in enumerate(places.tolist())}
        self._top = len(places)
        self._gather(places)

    def _within(self, places: NDArray[np.int64], reach: float) -> NDArray[np.bool_]:
        return self._lengths[places][::-1].cumsum()[::-1] <= reach

    def _gather(self, places: NDArray[np.int64]) -> None:
        self._lengths = np.pad(self._lengths[places], (0, len(places) + 64))


class _CountedStack(_Stack):
    """Also ranks its keys by counts like the gate's, and equal ones by their last use."""

    def __init__(self) -> None:
        super().__init__()
        self.is_young = True  # it has neither aged nor forgotten
        self._counts = np.zeros(64, np.uint8)  # by place
        self._sums = [0] * (MOST_COUNT + 1)  # the lengths of the keys with each count
        self._repeats = 0

    def rank_and_use(self, key: int, length: int) -> tuple[float, float]:
        """The distances by count and by last use."""
        rank, count = inf, 0
        if (place := self.places.get(key)) is not None:
            count, since = int(self._counts[place]), slice(place, self._top)
            equals = self._lengths[since] @ (self._counts[since] == count)
            rank = sum(self._sums[count + 1 :]) + int(equals)
            self._sums[count] -= int(self._lengths[place])
            self._repeats += 1
        self._counts[self._top] = count = min(MOST_COUNT, count + 1)
        self._sums[count] += length
        distance = self.use(key, length)
        if self._repeats >= period(len(self.places) // _LISTED_PART):
            self._repeats, self.is_young = 0, False
            self._counts >>= 1
            self._add_up()
        return rank, distance

    def remove(self, key: int) -> None:
        if (place := self.places.pop(key, None)) is not None:
            self._sums[self._counts[place]] -= int(self._lengths[place])
            self._lengths[place] = 0

    def census(self) -> tuple[int, float, float]:
        """The bytes of its keys, those that are probably yet to come, and their spread."""
        if not (seen := sum(self._sums)):
            return 0, 0, 0
        keys = np.array(self._sums) * len(self.places) / seen  # by count
        counts = np.arange(len(keys))
        requests, pairs = keys @ counts, keys @ (counts * (counts - 1))
        once, twice = keys[1:3]
        unseen, spread = once * once / (2 * (twice + 1)), 0.0
        if pairs:
            # Were all equally popular, `pairs` would be requests² ÷ keys, give or take its root.
            covered = 1 - once / requests
            sure = pairs - _DOUBT * sqrt(2 * pairs)
            spread = max(0, len(self.places) / covered * sure / requests**2 - 1)
        return seen, unseen * seen / len(self.places), spread

    def _within(self, places: NDArray[np.int64], reach: float) -> NDArray[np.bool_]:
        within = super()._within(places, reach)
        by_count = np.argsort(self._counts[places], kind="stable")
        within[by_count] |= super()._within(places[by_count], reach)
        self.is_young &= bool(within.all())
        return within

    def _gather(self, places: NDArray[np.int64]) -> None:
        super()._gather(places)
        self._counts = np.pad(self._counts[places], (0, len(places) + 64))
        self._add_up()

    def _add_up(self) -> None:
        sums = np.bincount(self._counts, self._lengths, MOST_COUNT + 1)
        self._sums = sums.astype(np.int64).tolist()


class Shadows:
    """One for the shared list, and one for each seat's own part."""

    def __init__(self, memory: int) -> None:
        self.scale = 1  # one chunk in so many is followed
        self._memory = memory
        self._shared = _CountedStack()
        self._own: dict[int, _Stack] = {}

    def __len__(self) -> int:
        """The keys held."""
        return sum(len(stack.places) for stack in (self._shared, *self._own.values()))

    @property
    def seats(self) -> int:
        """How many have asked."""
        return len(self._own)

    @property
    def are_young(self) -> bool:
        return self._shared.is_young

    def distances(self, seat: int, chunk: Chunk, seats: int) -> Distances | None:
        """Of a request that has just come. None if the chunk is not followed."""
        if (key := _key(chunk)) & self.scale - 1:
            return None
        if (own := self._own.get(seat)) is None:
            own = self._own[seat] = _Stack()
        rank, recent = self._shared.rank_and_use(key, chunk.length)
        frequent = min(recent * WINDOW, rank * WINDOW / (WINDOW - 1))
        stretch = self._stretch
        found = Distances(
            recent * stretch, frequent * stretch, own.use(key, chunk.length) * stretch
        )
        self._tidy(self._shared, OVERREACH * self._memory * seats, MAX_SHARED_KEYS)
        self._tidy(own, self._memory, min(MAX_SHARED_KEYS, MAX_OWN_KEYS // len(self._own)))
        return found

    def population(self, new: float) -> Population | None:
        """All that there is to ask for, given that the latest batch had `new` bytes of it.

        None if the shadow is too old to tell; or if those are more than seem to be left, for then
        new chunks keep coming, and no list would hold them.
        """
        seen, unseen, spread = self._shared.census()
        closed = self._shared.is_young and new <= unseen * self.scale
        return Population((seen + unseen) * self._stretch, spread) if closed else None

    @property
    def _stretch(self) -> float:
        """A sample errs by about its root, and a list that is a little short costs far more than
        one that is a little long."""
        return self.scale * (1 + 2 / sqrt(MAX_SHARED_KEYS / 2) if self.scale > 1 else 1)

    def remove(self, chunk: Chunk) -> None:
        """No list would hold it."""
        self._shared.remove(_key(chunk))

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


def _key(chunk: Chunk) -> int:
    return int.from_bytes(digest_of(chunk.digest)[-8:])
