"""How dash.js 5.3 estimates, chooses, gives up and buffers, with its default settings.

It times only a response's body. With a short buffer it follows that rate, and with a long one the
buffer's level, by BOLA (Spiteri, Urgaonkar and Sitaraman, 2016). When it goes up, it fetches the
buffered segments again. Left out: timeouts and retries, and BOLA's allowance for time spent idle.
"""

import math
from collections import deque

from xorcast_lab.harness.viewing.adaptive import ladder
from xorcast_lab.harness.viewing.adaptive.ladder import BIT_RATES, LEVELS, SEGMENT_TIME
from xorcast_lab.harness.viewing.adaptive.rules import Average, Choice, Download
from xorcast_lab.harness.viewing.adaptive.screen import Screen

_FIRST_RATE = 1_000_000
_FAST, _SLOW = 3 / 1.5, 8 / 1.5  # half-lives, in seconds of downloading
_LEAST_TIME = 0.001
_SAFE, _SAFER = 0.9, 0.7  # parts of the estimate: for a rendition, and for one segment in time
_BUFFER, _TOP_BUFFER, _BOLA_FLOOR = 18.0, 30.0, 10.0
_BOLA_ON, _BOLA_OFF = 12.0, 6.0
_TRUSTED = 2  # segments, before a short buffer counts
_SLOW_DOWNLOAD = 1.8 * SEGMENT_TIME
_WATCHED_TIME, _WATCHED_PIECES = 0.5, 6  # of a body, before it may be given up
_PENALTY = 10.0  # seconds without a rise, after that
_REMEMBERED = 8  # choices
_REPLACED_FROM = 1.5 * SEGMENT_TIME  # ahead of the picture


def _best(rate: float) -> int:
    return max((level for level in LEVELS if BIT_RATES[level] <= rate), default=0)


def bola(buffered: float) -> int:
    """A rendition's worth grows with its logarithm, from the floor's seconds to the buffer's."""
    span = (_BUFFER - _BOLA_FLOOR) / math.log(BIT_RATES[-1] / BIT_RATES[0])
    worths = [_BOLA_FLOOR + span * math.log(rate / BIT_RATES[0]) for rate in BIT_RATES]
    return max(LEVELS, key=lambda level: (worths[level] - buffered) / BIT_RATES[level])


class DashRules:
    def __init__(self) -> None:
        self._rate = Average(_FIRST_RATE, _FAST, _SLOW)
        self._level = _best(_FIRST_RATE)
        self._by_buffer = False
        self._wary_until = 0.0
        self._retrying = False
        self._history = deque[tuple[int, bool]](maxlen=_REMEMBERED)  # a level, and if it dropped
        self._pieces: set[int] = set()  # the sizes at which the download under way was seen

    @property
    def estimate(self) -> float:
        return self._rate.value

    @property
    def room(self) -> float:
        return (_TOP_BUFFER if self._level == LEVELS[-1] else _BUFFER) - SEGMENT_TIME

    def entry(self, title: int) -> str:
        return ladder.mpd_name(title)

    def preface(self, title: int, level: int) -> list[str]:
        return [ladder.init_name(title, level)]

    def choose(self, following: int, screen: Screen, now: float) -> Choice:
        was, levels, buffered = self._level, screen.seen.levels, screen.buffered(now)
        retrying, self._retrying, self._pieces = self._retrying, False, set()
        if retrying or not levels:
            return Choice(following, was)
        self._by_buffer = buffered >= (_BOLA_OFF if self._by_buffer else _BOLA_ON)
        level = _best(_SAFE * self.estimate)
        if self._by_buffer:
            level = min(bola(buffered), max(level, was))
        if now < self._wary_until:
            level = min(level, was) if self._by_buffer else was
        if len(levels) >= _TRUSTED:
            level = min(level, _best(_SAFER * self.estimate * buffered / SEGMENT_TIME))
        self._level = level = min(level, self._steadiest())
        self._history.append((was, level < was))
        if level > was and buffered > _REPLACED_FROM:
            soon = int((screen.position(now) + _REPLACED_FROM) / SEGMENT_TIME)
            if levels[soon] < level:
                return Choice(soon, level)
        return Choice(following, level)

    def gives_up(self, download: Download, screen: Screen, now: float) -> bool:
        if download.head is None or not download.received:
            return False
        self._pieces.add(download.received)
        seconds = download.seconds - download.head
        if seconds <= _WATCHED_TIME or len(self._pieces) < _WATCHED_PIECES:
            return False
        rate = 8 * download.received / seconds
        if screen.buffered(now) > _BUFFER or 8 * download.size / rate < _SLOW_DOWNLOAD:
            return False
        level = _best(rate)
        instead = download.size * BIT_RATES[level] / BIT_RATES[download.level]
        if download.size - download.received <= instead:
            return False
        self._level, self._retrying, self._wary_until = level, True, now + _PENALTY
        self._history.clear()
        return True

    def loaded(self, download: Download) -> None:
        seconds = max(download.seconds - (download.head or 0.0), _LEAST_TIME)
        self._rate.add(8 * download.size / seconds, seconds)

    def _steadiest(self) -> int:
        """Soon after a drop, it goes no higher than it has lately managed to stay."""
        if len(self._history) < _REMEMBERED or not any(dropped for _, dropped in self._history):
            return LEVELS[-1]
        highest, dropped = max(self._history)
        return highest - 1 if dropped else highest
