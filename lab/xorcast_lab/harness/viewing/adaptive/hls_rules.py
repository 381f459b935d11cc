"""How hls.js 1.6 estimates, chooses, gives up and buffers, with its default settings.

It times a segment from the request, less the usual wait for a body's first byte, before which a
browser tells it nothing. It takes the best rendition that fits that rate with a margin, and that
would come before the buffer is empty. It buffers greedily. Left out: timeouts and retries, and the
pause before some of its aborts.
"""

import math

from xorcast_lab.harness.viewing.adaptive import ladder
from xorcast_lab.harness.viewing.adaptive.ladder import BIT_RATES, LEVELS, SEGMENT_TIME
from xorcast_lab.harness.viewing.adaptive.rules import Average, Choice, Download
from xorcast_lab.harness.viewing.adaptive.screen import Screen

_FIRST_RATE, _FIRST_WAIT = 500_000, 0.1
_FAST, _SLOW = 3.0, 9.0  # half-lives, in seconds of downloading
_LEAST_TIME = 0.05  # that a download counts for
_TO_STAY, _TO_RISE = 0.95, 0.7  # the part of the estimate that a rendition may need
_BUFFER_BITS, _MOST_BUFFER = 8 * 60e6, 600.0


class HlsRules:
    def __init__(self) -> None:
        self._start_afresh(_FIRST_RATE)
        self._level = 0  # of the last segment that came whole
        self._tried = {0}  # levels whose playlists it has
        self._forced: int | None = 0  # the next level, whatever the estimate
        self._alarmed = False  # by the download under way, which happens only once

    @property
    def estimate(self) -> float:
        return self._rate.value

    @property
    def room(self) -> float:
        return min(_BUFFER_BITS / BIT_RATES[self._level], _MOST_BUFFER)

    def entry(self, title: int) -> str:
        return ladder.master_name(title)

    def preface(self, title: int, level: int) -> list[str]:
        return [ladder.playlist_name(title, level), ladder.init_name(title, level)]

    def choose(self, following: int, screen: Screen, now: float) -> Choice:
        level, self._forced, self._alarmed = self._forced, None, False
        if level is None:
            buffered = screen.buffered(now)
            # If nothing would come in time, it accepts a stall of one segment's length.
            fitting = self._fitting(buffered) or self._fitting(buffered + SEGMENT_TIME)
            level = max(fitting, default=0)
        self._tried.add(level)
        return Choice(following, level)

    def gives_up(self, download: Download, screen: Screen, now: float) -> bool:
        wait, buffered = self._wait.value, screen.buffered(now)
        if self._alarmed or not download.level or download.seconds <= max(wait, SEGMENT_TIME / 2):
            return False
        bits = SEGMENT_TIME * BIT_RATES[download.level]
        if download.first is not None:
            rate = 8 * download.received / max(download.seconds - download.first, 0.001)
            left = (bits - 8 * download.received) / rate
        else:
            rate = self.estimate
            left = wait + bits / rate
        if left <= buffered:
            return False
        lower, instead = 0, math.inf
        for level in range(download.level - 1, 0, -1):
            instead = self._time_for(level, rate)
            if instead < min(buffered, SEGMENT_TIME + wait):
                lower = level
                break
        if instead >= left or instead > 10 * SEGMENT_TIME:
            return False
        self._alarmed, self._forced = True, 0
        if download.received:
            self._sample_rate(download)
        else:
            self._sample_wait(download.seconds)
        if lower or _TO_RISE * self.estimate > BIT_RATES[0]:
            self._start_afresh(BIT_RATES[0])
        # Where only the lowest rendition would help, it lets this download finish.
        return lower > 0

    def loaded(self, download: Download) -> None:
        self._level, self._forced = download.level, None
        self._sample_wait(download.first or 0.0)
        self._sample_rate(download)

    def _fitting(self, seconds: float) -> list[int]:
        rates = [self.estimate * (_TO_RISE if n > self._level else _TO_STAY) for n in LEVELS]
        return [
            level
            for level, rate in enumerate(rates)
            if rate >= BIT_RATES[level] and self._time_for(level, rate) < seconds
        ]

    def _time_for(self, level: int, rate: float) -> float:
        waits = 1 if level in self._tried else 2
        return waits * self._wait.value + SEGMENT_TIME * BIT_RATES[level] / rate

    def _sample_rate(self, download: Download) -> None:
        seconds = max(download.seconds - min(download.first or 0.0, self._wait.value), _LEAST_TIME)
        self._rate.add(8 * download.received / seconds, seconds)

    def _sample_wait(self, seconds: float) -> None:
        """A long wait has little weight."""
        self._wait.add(max(seconds, 0.005), math.sqrt(2) * math.exp(-(seconds**2) / 2))

    def _start_afresh(self, rate: float) -> None:
        self._rate, self._wait = Average(rate, _FAST, _SLOW), Average(_FIRST_WAIT, _SLOW)
