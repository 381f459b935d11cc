"""How fast a player that picks its own bit rate is handed what is already here. No clock.

Such a player times each segment, and picks the next rendition by that. A hit takes no time, so a
run of hits tells it of a link that is not there, and its next miss, at the top rendition, stalls
it. So bytes that are at hand are handed over at the rate at which the same stream's other bytes
have lately crossed the link while a player waited. Whatever it measures, its misses can keep up.

A stream of which nothing has had to cross for a while has no such rate, and goes at full speed:
a title that is held, for one. And only time that the player can spare is spent. Its buffer is at
least what it was handed since it started or sought, less the time that has passed. A segment is
held for at most half of what that exceeds two segments by, and never for longer than it plays.
With a deep buffer a player survives its own mistakes, and nothing is held.

Over a long round trip, a guess that is under way when it is asked for misleads as a hit does. A
player keeps that head start while it stays in its rendition. One that changes pays round trips for
a playlist, an init section and a miss. So until its buffer can bear those, all bytes are paced.
"""

from collections import deque
from dataclasses import dataclass
from typing import NamedTuple

from cachetools import LRUCache

from xorcast_client.guesses.span import Rung

MAX_VIEWINGS = 256  # and as many ladders; the least recently used is forgotten
MEMORY = 60.0  # seconds for which a rate holds without a new miss
DEEP = 30.0  # seconds of buffer
_HALF_LIFE = 8.0  # seconds, of a miss's weight; players smooth over about as long
_RESERVE = 2  # segments: some players begin to play only with their third
_TRIPS = 10  # a buffer of so many round trips is short: a change of rendition and back may empty it
_PART = 0.75  # of a short buffer and of the play time, so that the buffer still grows


class Spare(NamedTuple):
    """The seconds from its request that a segment's bytes may be made to take."""

    at_hand: float
    under_way: float


class _Misses(NamedTuple):
    size: float
    seconds: float
    when: float


@dataclass(eq=False)
class _Viewing:
    reader: str
    ladder: str
    time: float  # of play, at which its next segment begins
    dry_at: float  # when its buffer runs out, at the earliest


class Pacer:
    """A `reader` is an address. Several players at one are told apart by where they are."""

    def __init__(self) -> None:
        self._misses = LRUCache[str, _Misses](MAX_VIEWINGS)
        self._viewings: deque[_Viewing] = deque(maxlen=MAX_VIEWINGS)

    def rate(self, ladder: str, now: float) -> float | None:
        """Bytes a second."""
        misses = self._misses.get(ladder)
        return misses.size / misses.seconds if misses and now - misses.when < MEMORY else None

    def spare(self, reader: str, rung: Rung, asked_at: float, round_trip: float) -> Spare:
        viewing = self._viewing(reader, rung)
        buffer = max(0.0, viewing.dry_at - asked_at) if viewing else 0.0
        if buffer > DEEP:
            return Spare(0.0, 0.0)
        if buffer <= _TRIPS * round_trip:
            seconds = _PART * min(buffer, rung.seconds)
            return Spare(seconds, seconds)
        return Spare(max(0.0, min(rung.seconds, (buffer - _RESERVE * rung.seconds) / 2)), 0.0)

    def crossed(self, ladder: str, size: int, seconds: float, now: float) -> None:
        """A player has waited so long for so many bytes from the link."""
        if size > 0 and seconds > 0:
            before = self._misses.get(ladder) or _Misses(0, 0, now)
            fade = 0.5 ** ((now - before.when) / _HALF_LIFE)
            size, seconds = size + round(fade * before.size), seconds + fade * before.seconds
            self._misses[ladder] = _Misses(size, seconds, now)

    def handed(self, reader: str, rung: Rung, now: float) -> None:
        """The reader has all of a segment."""
        if not rung.seconds:
            return
        if viewing := self._viewing(reader, rung):
            self._viewings.remove(viewing)
        dry_at = max(now, viewing.dry_at if viewing else now) + rung.seconds
        self._viewings.append(_Viewing(reader, rung.ladder, rung.time + rung.seconds, dry_at))

    def _viewing(self, reader: str, rung: Rung) -> _Viewing | None:
        """The one that it carries on; in doubt, the one with the least to spare."""
        met = (
            one
            for one in self._viewings
            if (one.reader, one.ladder) == (reader, rung.ladder)
            and abs(one.time - rung.time) < rung.seconds / 2
        )
        return min(met, key=lambda one: one.dry_at, default=None)
