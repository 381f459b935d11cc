"""Guesses from a counter in the names: after `a-09.ts` and `a-10.ts` comes `a-11.ts`.

Only the recent names are kept. A number is a counter if the name with that number less one is
among them, so any mix of patterns, and of readers at different places in one, needs no more state.
Random requests among numbered files also find such a neighbour, so it must have come just before,
or end a longer run. Of several such numbers, the one that has counted for longest wins, and then
the last in the name.
"""

import itertools
import re
from collections.abc import Iterator

from cachetools import FIFOCache

from xorcast_client.guesses.span import STEP_SECONDS, Guess, Span
from xorcast_client.guesses.uris import MAX_GUESSED_NAME_SIZE

MAX_RECENT_NAMES = 1024
MAX_NUMBERS = 8  # the last of a name are tried
MAX_DIGITS = 18
MAX_STREAK = 8  # steps that a counter is followed back
JUST_BEFORE = 4  # requests
LONG_RUN = 4  # steps

_NUMBER = re.compile(r"[0-9]+")
_EXTENSION = re.compile(r"\.(?![0-9]+\Z)[A-Za-z0-9]{1,4}\Z")  # .mp4 and .3gp, but not .001


class NumberedNames:
    def __init__(self) -> None:
        self._recent = FIFOCache[str, None](MAX_RECENT_NAMES)

    def observe(self, span: Span) -> None:
        if _numbers(span.name):
            self._recent.pop(span.name, None)  # so that it is listed last
            self._recent[span.name] = None

    def following(self, span: Span) -> Iterator[Guess]:
        """Endless, if anything. Who reads only the head of each file is guessed only heads."""
        if span.start:
            return
        parts = [(span.name[: m.start()], m[0], span.name[m.end() :]) for m in _numbers(span.name)]
        best = max(reversed(parts), key=lambda part: self._streak(*part), default=None)
        if best is None or not self._streak(*best):
            return
        head, digits, tail = best
        for step in itertools.count(1):
            name = f"{head}{int(digits) + step:0{len(digits)}}{tail}"
            yield Guess(Span(name, 0, span.stop), step * STEP_SECONDS)

    def _streak(self, head: str, digits: str, tail: str) -> int:
        if not (run := self._run(head, digits, tail)):
            return 0
        before = str(int(digits) - 1)
        neighbours = {head + number + tail for number in (before, before.zfill(len(digits)))}
        latest = [*self._recent][-1 - JUST_BEFORE :]
        return run if run >= LONG_RUN or not neighbours.isdisjoint(latest) else 0

    def _run(self, head: str, digits: str, tail: str) -> int:
        for streak in range(MAX_STREAK):
            before = str(int(digits) - 1)
            padded = before.zfill(len(digits))
            if before == "-1":
                return streak
            if head + padded + tail in self._recent:
                digits = padded
            elif digits[0] != "0" and head + before + tail in self._recent:
                digits = before
            else:
                return streak
        return MAX_STREAK


def _numbers(name: str) -> list[re.Match[str]]:
    if len(name.encode(errors="replace")) > MAX_GUESSED_NAME_SIZE:
        return []
    numbers = _NUMBER.finditer(_EXTENSION.sub("", name))
    return [number for number in numbers if len(number[0]) <= MAX_DIGITS][-MAX_NUMBERS:]
