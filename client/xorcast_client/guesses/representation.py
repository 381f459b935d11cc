"""Makes a track of one DASH representation, with all that it inherits from above."""

import sys
from collections import ChainMap
from collections.abc import Sequence
from itertools import count
from typing import NamedTuple

from xorcast_client.guesses.elements import Element
from xorcast_client.guesses.indexed import IndexedTrack
from xorcast_client.guesses.listed import ListedTrack
from xorcast_client.guesses.manifest import SEGMENT_MEMORY, TRACK_MEMORY, Budget, Segment, Track
from xorcast_client.guesses.span import STEP_SECONDS, Span, span_of
from xorcast_client.guesses.templated import Scale, TemplatedTrack, fill, has_counter
from xorcast_client.guesses.timeline import (
    ENDLESS,
    Timeline,
    even_timeline,
    integer,
    written_timeline,
)
from xorcast_client.guesses.uris import resolve_file

STRETCH_MEMORY = 256  # bytes for each entry of a timeline
URI_COST = 8  # for each character: the time to resolve an inherited URI again and again

_KINDS = ("SegmentTemplate", "SegmentList", "SegmentBase")


class Period(NamedTuple):
    start: float  # seconds
    duration: float | None
    delay: float  # inf if its start is only our estimate, and otherwise 0


class _Addressing:
    """The nearest SegmentTemplate, SegmentList or SegmentBase, filled in from those above it."""

    def __init__(self, levels: Sequence[Element]) -> None:
        kinds = (kind for level in levels for kind in _KINDS if level.first(kind))
        self.kind = next(kinds, "SegmentBase")
        self._elements = [found for level in levels if (found := level.first(self.kind))]
        self.attributes = ChainMap(*(element.attributes for element in self._elements))

    def all(self, tag: str) -> list[Element]:
        return next((found for element in self._elements if (found := element.all(tag))), [])

    def integer(self, attribute: str, default: int) -> int:
        return integer(self.attributes.get(attribute), default)


class TrackMaker:
    """One for each period, whose representations often share a timeline."""

    def __init__(self, period: Period, budget: Budget) -> None:
        self._period = period
        self._budget = budget
        self._timelines: dict[tuple[Element, int, int | None], Timeline] = {}

    def make(self, base: str | None, levels: Sequence[Element]) -> Track | None:
        """`levels` are the representation, its adaptation set and its period."""
        self._budget.spend(TRACK_MEMORY)
        own = levels[0].attributes
        addressing = _Addressing(levels)
        if template := addressing.attributes.get("initialization"):
            name = self._fill(base, template, own)
            header = Span(name) if name and not has_counter(name) else None
        elif found := addressing.all("Initialization"):
            header = self._span(base, found[0], "sourceURL", "range")
        else:
            header = None
        start, _, delay = self._period
        init = Segment(header, start, start + delay) if header else None
        if addressing.kind == "SegmentBase":
            return _indexed(base, addressing, integer(own.get("bandwidth"), 0), init)

        offset = addressing.integer("presentationTimeOffset", 0)
        scale = Scale(start, offset, addressing.integer("timescale", 1) or 1, delay)
        timeline = self._timeline(addressing, scale)
        if addressing.kind == "SegmentList":
            times = ((time, start + delay) for time in count(start, STEP_SECONDS))
            if timeline:
                times = ((scale.seconds(mark.time), scale.ready(mark)) for mark in timeline.marks())
            spans = (
                self._span(base, u, "media", "mediaRange") for u in addressing.all("SegmentURL")
            )
            segments = [Segment(s, *t) for s, t in zip(spans, times, strict=False) if s]
            return ListedTrack(segments, init) if segments else None
        pattern = self._fill(base, addressing.attributes.get("media", ""), own)
        if not pattern or not has_counter(pattern) or not timeline:
            return None
        last = addressing.integer("endNumber", ENDLESS)
        return TemplatedTrack(pattern, timeline, scale, last, init)

    def _timeline(self, addressing: _Addressing, scale: Scale) -> Timeline | None:
        number = addressing.integer("startNumber", 1)
        end = None
        if self._period.duration is not None:
            end = scale.offset + round(self._period.duration * scale.timescale)
        if written := addressing.all("SegmentTimeline"):
            key = (written[0], number, end)
            if key not in self._timelines:
                entries = written[0].all("S")
                self._budget.spend(STRETCH_MEMORY * len(entries))
                self._timelines[key] = written_timeline(entries, number, end)
            return self._timelines[key]
        if duration := addressing.integer("duration", 0):
            # A list says itself where it ends.
            end = None if addressing.kind == "SegmentList" else end
            return even_timeline(number, scale.offset, duration, end)
        return None

    def _fill(self, base: str | None, template: str, own: dict[str, str]) -> str | None:
        longest = len(template) + template.count("$") // 2 * len(own.get("id", ""))
        self._budget.spend(URI_COST * longest)
        return fill(base, template, own)

    def _span(self, base: str | None, element: Element, uri: str, byte_range: str) -> Span | None:
        reference = element.attributes.get(uri, "")
        name = resolve_file(base, reference)
        self._budget.spend(SEGMENT_MEMORY + sys.getsizeof(name or base) + URI_COST * len(reference))
        return span_of(name, element.attributes.get(byte_range))


def _indexed(
    base: str | None, addressing: _Addressing, bandwidth: int, init: Segment | None
) -> Track | None:
    name = resolve_file(base, "")
    if name is None:
        return None
    index = span_of(name, addressing.attributes.get("indexRange", ""))
    headers = [span for span in (index, init.span if init else None) if span and span.name == name]
    return IndexedTrack(name, headers, bandwidth, init)
