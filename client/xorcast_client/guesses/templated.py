"""A track whose names come from a DASH SegmentTemplate, by $Number$ or $Time$."""

import re
from collections.abc import Iterator, Mapping
from typing import NamedTuple

from xorcast.wire.http import is_target
from xorcast_client.guesses.manifest import Place, Segment, Track
from xorcast_client.guesses.span import Span
from xorcast_client.guesses.timeline import MAX_DIGITS, Mark, Timeline
from xorcast_client.guesses.uris import resolve_file
from xorcast_client.links.linker import OWN

MAX_IDENTIFIERS = 16  # in one template

_IDENTIFIER = re.compile(r"(RepresentationID|Bandwidth|Number|Time)(?:%0?([0-9]{1,2})?[diu])?")
# While its URI is resolved, a counter is held between two characters that Unicode never assigns.
_COUNTER = re.compile("\ufdd0(Number|Time)([0-9]{1,2})\ufdd1")
_DIGITS = re.compile(f"[0-9]{{0,{MAX_DIGITS}}}")


class Scale(NamedTuple):
    """From a representation's ticks to the presentation's seconds."""

    period_start: float
    offset: int
    timescale: int
    delay: float = 0.0  # inf in a period that has no time yet

    def seconds(self, ticks: int) -> float:
        return self.period_start + (ticks - self.offset) / self.timescale

    def ready(self, mark: Mark) -> float:
        return self.seconds(mark.end) + self.delay


def fill(base: str | None, template: str, representation: Mapping[str, str]) -> str | None:
    """The name that a template gives, with its counters still open."""
    of_a_server = is_target(base or "") or template.startswith(OWN)
    parts = (template if of_a_server else template.partition("?")[0]).split("$")
    if len(parts) % 2 == 0 or len(parts) // 2 > MAX_IDENTIFIERS:
        return None
    for index in range(1, len(parts), 2):
        match = _IDENTIFIER.fullmatch(parts[index])
        if not parts[index]:
            parts[index] = "$"
        elif not match or (width := int(match[2] or 1)) > MAX_DIGITS:
            return None
        elif match[1] in ("Number", "Time"):
            parts[index] = f"\ufdd0{match[1]}{width}\ufdd1"
        else:
            value = representation.get("bandwidth" if match[1] == "Bandwidth" else "id")
            if not value:
                return None
            parts[index] = value.zfill(width)
    return resolve_file(base, "".join(parts))


def has_counter(name: str) -> bool:
    return _COUNTER.search(name) is not None


class TemplatedTrack(Track):
    """`pattern` comes from fill(), and has a counter. `last` is the highest number in use."""

    def __init__(
        self, pattern: str, timeline: Timeline, scale: Scale, last: int, init: Segment | None
    ) -> None:
        self.init = init
        self.prefix, *rest = _COUNTER.split(pattern)
        # The kind and the width of each counter, and the text after it.
        self._counters = list(zip(rest[::3], map(int, rest[1::3]), rest[2::3], strict=True))
        self._timeline = timeline
        self._scale = scale
        self._last = last
        self.samples = [self._name(Mark(0, 0, 0))]

    def find(self, span: Span) -> Place | None:
        kind, width, text = self._counters[0]
        match = _DIGITS.match(span.name, len(self.prefix))
        if not match or not span.name.endswith(self._counters[-1][2]):
            return None
        at = self._timeline.at_number if kind == "Number" else self._timeline.at_time
        open_ended = text[0].isdigit() if text else len(self._counters) > 1
        shortest = width if open_ended else len(match[0])
        # More digits may follow the counter's. The right length is the one that gives the name.
        for length in range(len(match[0]), max(shortest, 1) - 1, -1):
            mark = at(int(match[0][:length]))
            if mark and mark.number <= self._last and self._name(mark) == span.name:
                rest = self._from(mark.number + 1)
                return Place(self._scale.seconds(mark.time), rest, self._scale.ready(mark))
        return None

    def segments(self) -> Iterator[Segment]:
        return self._from(0)

    def _from(self, number: int) -> Iterator[Segment]:
        for mark in self._timeline.marks(number):
            if mark.number > self._last:
                return
            span = Span(self._name(mark))
            yield Segment(span, self._scale.seconds(mark.time), self._scale.ready(mark))

    def _name(self, mark: Mark) -> str:
        return self.prefix + "".join(
            str(mark.number if kind == "Number" else mark.time).zfill(width) + text
            for kind, width, text in self._counters
        )
