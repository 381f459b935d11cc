"""A track whose segments are written out one by one: an HLS playlist, or a DASH SegmentList."""

from bisect import bisect_left, bisect_right
from collections.abc import Iterator, Sequence

from xorcast_client.guesses.manifest import Place, Segment, Track, common_prefix
from xorcast_client.guesses.span import Span

_SAMPLES = 16


class ListedTrack(Track):
    def __init__(self, segments: Sequence[Segment], init: Segment | None) -> None:
        self.init = init
        self._segments = segments
        # Each file's segments, in the order of their bytes. Of repeats, the first counts.
        self._places: dict[str, list[int]] = {}
        seen: set[Span] = set()
        for index in sorted(range(len(segments)), key=self._start):
            span = segments[index].span
            if span not in seen:
                seen.add(span)
                self._places.setdefault(span.name, []).append(index)
        self.has_ranges = any(span != Span(span.name) for span in seen)
        self.prefix = common_prefix(self._places)
        self.samples = [segment.span.name for segment in segments[-_SAMPLES:]]

    def find(self, span: Span) -> Place | None:
        places = self._places.get(span.name)
        if not places:
            return None
        # One request may cover several segments. What follows it follows the last of them.
        first = max(bisect_right(places, span.start, key=self._start) - 1, 0)
        end = len(places) if span.stop is None else bisect_left(places, span.stop, key=self._start)
        if not end:
            return None
        last = places[end - 1]
        stop = self._segments[last].span.stop
        if stop is not None and stop <= span.start:
            return None
        time, ready = self._segments[places[first]].time, self._segments[last].ready
        return Place(time, self._from(last + 1), ready)

    def segments(self) -> Iterator[Segment]:
        return self._from(0)

    def _from(self, first: int) -> Iterator[Segment]:
        return (self._segments[index] for index in range(first, len(self._segments)))

    def _start(self, index: int) -> int:
        return self._segments[index].span.start
