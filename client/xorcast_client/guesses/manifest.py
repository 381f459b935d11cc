"""What is kept of a manifest, whatever its format: tracks, each a sequence of segments."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import NamedTuple

from xorcast_client.guesses.span import Guess, Span

MAX_MANIFEST_MEMORY = 32 << 20  # bytes that one parsed manifest may take, as estimated below
# Upper estimates in bytes, without the names. A track's also stands for the time to search it.
SEGMENT_MEMORY = 512
TRACK_MEMORY = 16384


class UnusableError(ValueError):
    """The manifest is malformed, or over a limit."""


class Budget:
    """Parsers pay before they build, so that inheritance cannot multiply a small manifest."""

    def __init__(self) -> None:
        self.spent = 0

    def spend(self, memory: int) -> None:
        self.spent += memory
        if self.spent > MAX_MANIFEST_MEMORY:
            raise UnusableError("too many segments or tracks")


class Segment(NamedTuple):
    span: Span
    time: float  # seconds from the start of the presentation


class Place(NamedTuple):
    time: float  # of what was asked for
    following: Iterator[Segment]


class Track(ABC):
    """A media playlist, or a representation in one period. It never changes once built."""

    prefix: str  # all of its segments' names start with this
    init: Segment | None = None
    has_end = True  # whether its last segment is known, so that a sequel may follow

    @abstractmethod
    def find(self, span: Span) -> Place | None:
        """None if the span is in no segment of this track."""

    @abstractmethod
    def segments(self) -> Iterator[Segment]:
        """From the first one, without `init`. May be endless."""


class Manifest:
    """`sequels` says which track of the next period carries a track on."""

    def __init__(
        self,
        source: str,
        tracks: Sequence[Track],
        sequels: Mapping[Track, Track],
        *,
        live: bool,
        memory: int,
    ) -> None:
        self.source = source
        self.memory = memory
        self._tracks = tracks
        self._sequels = sequels
        self._live = live
        inits = [track.init.span.name for track in tracks if track.init]
        self._prefix = common_prefix([track.prefix for track in tracks] + inits)

    def following(self, span: Span) -> Iterator[Guess] | None:
        """None if the span is unknown here, which is not the same as having nothing after it."""
        if not span.name.startswith(self._prefix):
            return None
        for track in self._tracks:
            if track.init and _is_init(span, track.init.span):
                # Where a player joins a live stream is up to the player.
                start = Place(track.init.time, track.segments())
                return iter(()) if self._live else self._from(track, start)
            if span.name.startswith(track.prefix) and (place := track.find(span)):
                return self._from(track, place)
        return None

    def _from(self, track: Track, place: Place) -> Iterator[Guess]:
        seconds = 0.0
        for segment in self._across_periods(track, place.following):
            seconds = max(seconds, segment.time - place.time)  # periods may overlap
            yield Guess(segment.span, seconds)

    def _across_periods(self, track: Track, rest: Iterator[Segment]) -> Iterator[Segment]:
        yield from rest
        while track.has_end and (sequel := self._sequels.get(track)):
            if sequel.init and not (track.init and track.init.span == sequel.init.span):
                yield sequel.init
            yield from sequel.segments()
            track = sequel


def common_prefix(names: Collection[str]) -> str:
    low, high = min(names, default=""), max(names, default="")
    return next((low[:index] for index, char in enumerate(low) if char != high[index]), low)


def _is_init(span: Span, init: Span) -> bool:
    if span.name != init.name or span.start < init.start:
        return False
    return init.stop is None or (span.stop is not None and span.stop <= init.stop)
