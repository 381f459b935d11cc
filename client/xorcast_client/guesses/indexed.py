"""A track in one file, whose segments only the file's own index knows: a DASH SegmentBase.

We do not read the index. The next ranges start where the last one stopped, and are taken to be as
large. They may pass the end of the file, so in a live presentation they are never ready.
"""

import itertools
from collections.abc import Iterator, Sequence
from math import inf

from xorcast_client.guesses.manifest import Place, Segment, Track
from xorcast_client.guesses.span import STEP_SECONDS, Span

MAX_RANGE_SIZE = 64 << 20  # bytes; a larger range is a download, not a segment


class IndexedTrack(Track):
    """`headers` are the file's init section and index. `bandwidth` is in bit/s; 0 if unknown."""

    has_end = False
    has_ranges = True

    def __init__(
        self, name: str, headers: Sequence[Span], bandwidth: int, init: Segment | None
    ) -> None:
        self.prefix, self.samples = name, [name]
        self.init = init
        self._headers = headers
        self._bandwidth = bandwidth

    def find(self, span: Span) -> Place | None:
        return Place(0.0, self._after(span)) if span.name == self.prefix else None

    def segments(self) -> Iterator[Segment]:
        return iter(())

    def _after(self, span: Span) -> Iterator[Segment]:
        # The size of a header says nothing about a segment's, nor where the player will start.
        if span.stop is None or not span.start:
            return
        ahead = [h.start for h in self._headers if h.stop is None or h.stop > span.start]
        end = min(ahead, default=None)  # WebM may keep its index after the media
        size = span.stop - span.start
        if not 0 < size <= MAX_RANGE_SIZE:
            return
        seconds = size * 8 / self._bandwidth if self._bandwidth else STEP_SECONDS
        for step in itertools.count(1):
            start = span.start + step * size
            stop = start + size if end is None else min(start + size, end)
            if stop <= start:
                return
            yield Segment(Span(span.name, start, stop), step * seconds, inf)
