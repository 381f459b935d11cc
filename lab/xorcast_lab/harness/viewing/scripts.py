"""What viewers do, drawn from a seed.

A script fixes the requests and leaves their times to the playback, so that every server under
test is asked for exactly the same bytes.
"""

import bisect
import itertools
import random
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

from xorcast_lab.harness.viewing.titles import (
    LOW,
    MAIN,
    Titles,
    master_name,
    playlist_name,
    segment_name,
)

_SEEK = _PAUSE = _SWITCH_DOWN = 1 / 80  # chances at each segment
_SWITCH_UP = 1 / 8
_LEAVERS = 8  # one viewer in this many leaves, somewhere in the second half
_SEEK_SEGMENTS = (3, 10)  # forwards or back
_PAUSE_SECONDS = (1.0, 5.0)
_ZAP_SEGMENTS = (4, 7)  # fetched from one title, of which the last three are never played


class Step(NamedTuple):
    names: tuple[str, ...]  # any playlists that are needed first, and then one segment
    jump: bool = False  # the viewer wants another place or title, so the buffer is thrown away
    pause: float = 0.0  # seconds for which the viewer pauses before this step


class Script(NamedTuple):
    start: float
    steps: list[Step]

    @property
    def names(self) -> list[str]:
        return [name for step in self.steps for name in step.names]


@dataclass(frozen=True)
class Demand:
    """Which titles are watched, and when."""

    titles: int
    skew: float = 0.0  # Zipf's exponent
    spread: float = 10.0  # seconds within which all viewers start

    def title_at(self, quantile: float) -> int:
        sums = list(itertools.accumulate(rank**-self.skew for rank in range(1, self.titles + 1)))
        return min(bisect.bisect(sums, quantile * sums[-1]), self.titles - 1)

    def draw(self, rng: random.Random) -> int:
        return self.title_at(rng.random())

    def arrivals(self, viewers: int) -> list[tuple[float, int]]:
        """Each viewer's start and title.

        The titles lie at even quantiles. A few independent draws could be far from the
        distribution, and would put more viewers on one title than a large library does.
        """
        rng = random.Random("arrivals")
        starts = [rng.uniform(0, self.spread) for _ in range(viewers)]
        return [(at, self.title_at((i + 0.5) / viewers)) for i, at in enumerate(starts)]


@dataclass(frozen=True)
class Habits:
    titles: Titles
    demand: Demand
    zapping: bool = False
    steady: bool = False  # every viewer watches one title from start to end

    def scripts(self, viewers: int) -> list[Script]:
        scripts = []
        for viewer, (start, title) in enumerate(self.demand.arrivals(viewers)):
            rng, leaves = random.Random(f"viewer {viewer}"), viewer % _LEAVERS == _LEAVERS // 2
            scripts.append(Script(start, self._steps(rng, title, leaves)))
        return scripts

    def earlier_viewing(self, rng: random.Random) -> list[str]:
        return Script(0, self._steps(rng, self.demand.draw(rng), not rng.randrange(_LEAVERS))).names

    def _steps(self, rng: random.Random, title: int, leaves: bool) -> list[Step]:
        most = self.titles.length
        if self.steady:
            first, *rest = (segment_name(title, MAIN, number) for number in range(most))
            return [Step((*_opening(title), first)), *(Step((name,)) for name in rest)]
        if leaves:
            most = rng.randint(-(-most // 2), most)
        steps = self._zap(rng, title) if self.zapping else self._watch(rng, title)
        return list(itertools.islice(steps, most))

    def _watch(self, rng: random.Random, title: int) -> Iterator[Step]:
        rendition, number = MAIN, 0
        yield Step((*_opening(title), segment_name(title, rendition, number)))
        while (number := number + 1) < self.titles.length:
            playlists: tuple[str, ...] = ()
            if jump := rng.random() < _SEEK:
                number += rng.choice((-1, 1)) * rng.randint(*_SEEK_SEGMENTS)
                number = min(max(number, 0), self.titles.length - 1)
            if rng.random() < (_SWITCH_DOWN if rendition == MAIN else _SWITCH_UP):
                rendition = LOW if rendition == MAIN else MAIN
                playlists = (playlist_name(title, rendition),)
            pause = rng.uniform(*_PAUSE_SECONDS) if rng.random() < _PAUSE else 0.0
            yield Step((*playlists, segment_name(title, rendition, number)), jump, pause)

    def _zap(self, rng: random.Random, title: int) -> Iterator[Step]:
        """Like changing channels: each title is joined somewhere in the middle."""
        for zaps in itertools.count():
            stay = min(rng.randint(*_ZAP_SEGMENTS), self.titles.length)
            first = rng.randint(0, self.titles.length - stay)
            yield Step((*_opening(title), segment_name(title, MAIN, first)), jump=zaps > 0)
            for number in range(first + 1, first + stay):
                yield Step((segment_name(title, MAIN, number),))
            title = self.demand.draw(rng)


def _opening(title: int) -> tuple[str, str]:
    return master_name(title), playlist_name(title, MAIN)
