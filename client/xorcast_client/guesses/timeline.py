"""The numbers and times of a DASH representation's segments. Repeats are never expanded."""

from bisect import bisect_right
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from xorcast_client.guesses.elements import Element
from xorcast_client.guesses.manifest import UnusableError

MAX_DIGITS = 20  # of an unsigned 64-bit number
ENDLESS = 1 << 64


class Stretch(NamedTuple):
    """Segments of one duration, back to back. Times are in the ticks of a timescale."""

    number: int
    time: int
    duration: int
    length: int


class Mark(NamedTuple):
    number: int
    time: int
    end: int


class Timeline:
    def __init__(self, stretches: Sequence[Stretch]) -> None:
        self._stretches = stretches

    def at_number(self, number: int) -> Mark | None:
        index = bisect_right(self._stretches, number, key=lambda s: s.number) - 1
        if index < 0:
            return None
        stretch = self._stretches[index]
        return _mark(stretch, number - stretch.number)

    def at_time(self, time: int) -> Mark | None:
        """The segment that plays at that time."""
        index = bisect_right(self._stretches, time, key=lambda s: s.time) - 1
        if index < 0:
            return None
        stretch = self._stretches[index]
        return _mark(stretch, (time - stretch.time) // stretch.duration)

    def marks(self, first: int = 0) -> Iterator[Mark]:
        """The segments from the number `first` on."""
        start = max(bisect_right(self._stretches, first, key=lambda s: s.number) - 1, 0)
        for index in range(start, len(self._stretches)):
            stretch = self._stretches[index]
            step = max(first - stretch.number, 0)
            while mark := _mark(stretch, step):
                yield mark
                step += 1


def even_timeline(number: int, time: int, duration: int, end: int | None) -> Timeline:
    return Timeline([Stretch(number, time, duration, _length(time, duration, end))])


def written_timeline(entries: Sequence[Element], number: int, end: int | None) -> Timeline:
    """From the S elements of a SegmentTimeline. `end` is the period's, if known."""
    stretches = []
    time = 0
    for index, entry in enumerate(entries):
        number = integer(entry.attributes.get("n"), number)
        time = integer(entry.attributes.get("t"), time)
        duration = integer(entry.attributes.get("d"), 0)
        if not duration:
            raise UnusableError("a segment without a duration")
        if (
            entry.attributes.get("r", "").strip().startswith("-")
        ):  # until the next entry, or the end
            until = entries[index + 1].attributes.get("t") if index + 1 < len(entries) else None
            length = _length(time, duration, end if until is None else integer(until, 0))
        else:
            length = integer(entry.attributes.get("r"), 0) + 1
        if length:
            stretches.append(Stretch(number, time, duration, length))
        number, time = number + length, time + length * duration
    return Timeline(stretches)


def integer(text: str | None, default: int) -> int:
    if text is None:
        return default
    if len(text.strip()) > MAX_DIGITS or (value := int(text)) < 0:
        raise UnusableError("a number out of range")
    return value


def _length(time: int, duration: int, end: int | None) -> int:
    return ENDLESS if end is None else max(-((time - end) // duration), 0)


def _mark(stretch: Stretch, step: int) -> Mark | None:
    if step >= stretch.length:
        return None
    time = stretch.time + step * stretch.duration
    return Mark(stretch.number + step, time, time + stretch.duration)
