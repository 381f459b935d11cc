"""What is kept of a manifest, whatever its format: tracks, each a sequence of segments."""

import re
from abc import ABC, abstractmethod
from collections.abc import Collection, Iterator, Mapping, Sequence
from itertools import takewhile
from math import inf
from typing import NamedTuple

from xorcast.wire.http import path_of
from xorcast_client.guesses.span import Guess, Rung, Span

MAX_MANIFEST_MEMORY = 32 << 20  # bytes that one parsed manifest may take, as estimated below
# Upper estimates in bytes, without the names. A track's also stands for the time to search it.
SEGMENT_MEMORY = 512
TRACK_MEMORY = 16384

_NUMBER = re.compile("[0-9]+")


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
    ready: float = -inf  # the same, until it is complete if it is made live


class Place(NamedTuple):
    time: float  # of what was asked for
    following: Iterator[Segment]
    ready: float = -inf


class Live(NamedTuple):
    """Of a presentation that is still being made. Times are the server's, in seconds since 1970."""

    folder: str  # of its manifest
    began: float | None = None  # None if what is listed is there; inf if it fails to say
    published: float | None = None
    window: float = inf  # seconds for which it offers a segment, if old ones leave


class Track(ABC):
    """A media playlist, or a representation in one period. It never changes once built."""

    prefix: str  # all of its segments' names start with this
    samples: Sequence[str]  # some of those names, which later ones will be like
    init: Segment | None = None
    has_end = True  # whether its last segment is known, so that a sequel may follow
    has_ranges = False  # whether segments may share a file
    ladder = ""  # which of its manifest's, if that offers it beside other bit rates
    step = 0.0  # seconds that a segment plays at most, if the manifest says

    @abstractmethod
    def find(self, span: Span) -> Place | None:
        """None if the span is in no segment of this track."""

    @abstractmethod
    def segments(self) -> Iterator[Segment]:
        """From the first one, without `init`. May be endless."""


class Manifest:
    """`sequels` says which track of the next period carries a track on.

    A master playlist has no tracks, and names the playlists of its ladder as `variants`.
    A `clock` is the server's time, in seconds since 1970.
    """

    def __init__(
        self,
        source: str,
        tracks: Sequence[Track],
        sequels: Mapping[Track, Track],
        *,
        live: Live | None,
        memory: int,
        variants: Collection[str] = (),
    ) -> None:
        self.variants = variants
        self.has_ladders = any(track.ladder for track in tracks)
        self.source = source
        self.memory = memory
        self.tracks = tracks
        self._sequels = sequels
        self.live = live
        self._shapes = {shape_of(name) for track in tracks if live for name in track.samples}
        inits = [track.init.span.name for track in tracks if track.init]
        self._prefix = common_prefix([track.prefix for track in tracks] + inits)

    def following(self, span: Span, clock: float) -> Iterator[Guess] | None:
        """None if the span is unknown here, which is not the same as having nothing after it."""
        found = self._find(span)
        return found and self._from(*found, self._edge(clock))

    def offers(self, span: Span, clock: float) -> bool:
        found = self._find(span)
        return found is not None and found[1].ready <= self._edge(clock)

    def rung(self, span: Span) -> Rung | None:
        """Its `ladder` is the track's, and so may be empty."""
        if not (found := self._find(span)):
            return None
        track, (time, following, ready) = found
        if track.init and _is_init(span, track.init.span):
            return Rung(track.ladder, time, 0.0)
        after = next(following, None)
        seconds = after.time - time if after else max(track.step, ready - time)
        return Rung(track.ladder, time, seconds if 0 < seconds < inf else 0.0)

    def lifetime(self, name: str) -> float | None:
        """Seconds for which that file may still be asked for, at most. None if it is unknown here.

        A segment leaves within a window, and a viewer that lags may ask for it for as long again
        (RFC 8216, section 6.2.2). An init section stays, and so does a file of many segments.
        """
        if not (found := self._find(Span(name))):
            return None
        track, place = found
        if not self.live or track.has_ranges or (track.init and track.init.span.name == name):
            return inf
        return 2 * (self.live.window + max(0.0, place.ready - place.time))

    def may_add(self, shape: str) -> bool:
        """Whether a segment that is yet to be made could have a name of that shape."""
        if self.live and not self._shapes:
            return shape.startswith(shape_of(self.live.folder))
        return shape in self._shapes

    def _edge(self, clock: float) -> float:
        return inf if not self.live or self.live.began is None else clock - self.live.began

    def _find(self, span: Span) -> tuple[Track, Place] | None:
        if not span.name.startswith(self._prefix):
            return None
        for track in self.tracks:
            if track.init and _is_init(span, track.init.span):
                # Where a player joins a live stream is up to the player.
                rest = iter(()) if self.live else track.segments()
                return track, Place(track.init.time, rest, track.init.ready)
            if span.name.startswith(track.prefix) and (place := track.find(span)):
                return track, place
        return None

    def _from(self, track: Track, place: Place, edge: float) -> Iterator[Guess]:
        seconds, segments = 0.0, self._across_periods(track, place.following)
        for segment in takewhile(lambda one: one.ready <= edge, segments):
            seconds = max(seconds, segment.time - place.time)  # periods may overlap
            yield Guess(segment.span, seconds)

    def _across_periods(self, track: Track, rest: Iterator[Segment]) -> Iterator[Segment]:
        yield from rest
        while track.has_end and (sequel := self._sequels.get(track)):
            if sequel.init and not (track.init and track.init.span == sequel.init.span):
                yield sequel.init
            yield from sequel.segments()
            track = sequel


def shape_of(name: str) -> str:
    """What the names of one sequence have in common."""
    return _NUMBER.sub("0", path_of(name))


def common_prefix(names: Collection[str]) -> str:
    low, high = min(names, default=""), max(names, default="")
    return next((low[:index] for index, char in enumerate(low) if char != high[index]), low)


def _is_init(span: Span, init: Span) -> bool:
    if span.name != init.name or span.start < init.start:
        return False
    return init.stop is None or (span.stop is not None and span.stop <= init.stop)
