"""A piece of a file, and guesses at the pieces that follow it."""

import re
from collections.abc import Sequence
from typing import NamedTuple

MAX_PROBE_SIZE = 64  # bytes; a range this small only tests whether ranges work
STEP_SECONDS = 1.0  # the play time of a piece of which nothing is known

_RANGE = re.compile(r"([0-9]{1,18})-([0-9]{0,18})")


class Span(NamedTuple):
    name: str  # in the library: decoded, with no leading slash and no query
    start: int = 0
    stop: int | None = None  # None: to the end


class Guess(NamedTuple):
    span: Span
    seconds: float  # of play, from the start of the span that was asked for to this one's


class Rung(NamedTuple):
    """A segment's place in a *ladder*: the renditions of one stream, of which a player picks."""

    ladder: str
    time: float  # seconds of play before it, the same in each rendition
    seconds: float  # that it plays; 0 for an init section, or if that is not known

    def follows(self, other: "Rung") -> bool:
        """Whether it plays right after the other, in whichever rendition."""
        gap = self.time - other.time - other.seconds
        return self.ladder == other.ladder and abs(gap) < self.seconds / 2


class Guesses(NamedTuple):
    source: str  # "hint", "hls", "dash" or "numbers"; "" if nothing follows
    following: Sequence[Guess]


def is_probe(span: Span) -> bool:
    return span.stop is not None and span.stop - span.start <= MAX_PROBE_SIZE


def span_of(name: str | None, byte_range: str | None) -> Span | None:
    """The bytes "first-last" or "first-" of a file, or all of it. None for any other range."""
    if name is None:
        return None
    if byte_range is None:
        return Span(name)
    match = _RANGE.fullmatch(byte_range.strip())
    if not match:
        return None
    start, stop = int(match[1]), int(match[2]) + 1 if match[2] else None
    return Span(name, start, stop) if stop is None or start < stop else None
