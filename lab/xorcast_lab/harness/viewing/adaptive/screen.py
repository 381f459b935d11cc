"""What a viewer saw, and the buffer that decides it. No sockets, and no clock."""

import statistics
from dataclasses import dataclass, field

from xorcast_lab.harness.viewing.adaptive.ladder import BIT_RATES, SEGMENT_TIME

LEAST_STALL = 0.15  # seconds; the picture stands for 0.1 s between any two frames


@dataclass(frozen=True)
class Load:
    """A segment that came whole."""

    at: float
    number: int
    level: int
    wait: float  # from the request to the first byte
    seconds: float  # and to the last
    buffered: float  # afterwards
    estimate: float | None  # the player's, in bits a second


@dataclass
class Seen:
    """One viewing. Times count from when the viewer pressed play."""

    first_frame: float | None = None
    stalls: list[float] = field(default_factory=list)  # the seconds of each
    levels: list[int] = field(default_factory=list)  # of each segment, as it was played
    loads: list[Load] = field(default_factory=list)
    abandoned: int = 0  # downloads that the player gave up
    failure: str | None = None

    @property
    def bit_rate(self) -> float:
        return statistics.fmean([BIT_RATES[level] for level in self.levels] or [0])


class Screen:
    """Plays from the first segment on, and stands still while the buffer is empty."""

    def __init__(self) -> None:
        self.seen = Seen()
        self._dry_at = 0.0  # when the buffer runs out, or ran out

    def buffered(self, now: float) -> float:
        return max(0.0, self._dry_at - now)

    def position(self, now: float) -> float:
        return len(self.seen.levels) * SEGMENT_TIME - self.buffered(now)

    def add(self, number: int, level: int, now: float) -> None:
        """The next segment, or another rendition of one that is there. That may come too late."""
        levels = self.seen.levels
        if number < len(levels):
            if self.position(now) <= number * SEGMENT_TIME:
                levels[number] = level
            return
        if not levels:
            self.seen.first_frame = now
        elif now - self._dry_at >= LEAST_STALL:
            self.seen.stalls.append(now - self._dry_at)
        self._dry_at = max(self._dry_at, now) + SEGMENT_TIME
        levels.append(level)
