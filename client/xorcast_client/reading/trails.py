"""Which guesses are worth fetching, and how far ahead. No sockets and no clock.

A *trail* is one reader's way through one stream, such as a film's video or its audio. A request
for something that a trail had guessed moves that trail on. Any other request with guesses starts a
new trail, and may mean that a reader has left an old one: those fetch no more until they move.
After a rewind, or at a second viewing, several trails have guessed a request. It moves the one that
expected it soonest, and of those the one that moved last. If they took turns, each would keep
fetching the piece that the other has just read.

Each source of guesses is scored by how often its trails move on rather than start. If that chance
is p, the k-th guess is used with a chance of about pᵏ, and is fetched only while that is high
enough. So a viewer who stays gets far ahead, one who zaps gets a segment or none, and a source that
keeps being wrong is off. It is still scored, and so can come back.

A move or a start counts by the pace of the requests, in pieces of play. Rides come with time,
and a download, or the burst that fills a player's buffer, is over before one comes. So those say
little of what a ride would be worth, whether they go on or jump.

A player that picks its own bit rate changes rendition in just such bursts, and then settles. Each
change starts a trail or resumes one, and halts the one that it leaves. In a ladder, a trail that
has moved n times has a p of at most (n + 1) ÷ (n + 2), by Laplace's rule of succession.
"""

from collections.abc import Callable, Container, Iterator
from dataclasses import dataclass
from itertools import takewhile
from math import inf
from typing import NamedTuple

from xorcast.wire.http import path_of
from xorcast_client.guesses.span import Guess, Guesses, Rung, Span

MAX_TRAILS = 32
MAX_GUESSES = 30  # of one trail
HORIZON = 30.0  # seconds of play
LIFETIME = 60.0  # of a trail that has halted
DEEP = 30.0  # seconds of buffer
_SEGMENTS = (".ts", ".m4s", ".aac", ".cmfv", ".cmfa")
_GRACE = 1.0
_LEAST_CHANCE = 0.4
_FIRST_TRUST = 8.0  # a source begins as if it had been right so many times
_FIRST_TRUST_IN_NUMBERS = 2.0  # two files in a row may be chance
_MEMORY = 100  # requests, over which a score fades
_MOST_STEPS = 4  # that one move counts for: a pause proves little
_SHORTEST_STEP = 0.01  # seconds
_PLAYING = 0.5  # of a piece's play time: a reader that asks any sooner is downloading
_SKIP = 3  # a request moves a trail on if it is among so many of its first guesses


class Expected(NamedTuple):
    span: Span
    due: float
    chance: float
    fetch: bool  # or only keep what has come
    after: Span  # what its reader has asked for already
    watched: bool
    timed: bool  # its reader picks a bit rate by how fast it comes


@dataclass(eq=False)
class _Trail:
    span: Span
    guesses: Guesses
    moved_at: float
    pace: float  # the time that its last move took, in pieces of play
    dry_at: float  # when a reader that plays it all runs out
    rung: Rung | None
    run: int  # how often it has moved
    doubted: bool = False

    @property
    def is_watched(self) -> bool:
        """By a player that may stall. Whoever is far ahead of the play time is downloading."""
        streamed = self.guesses.source not in ("", "numbers") or is_segment(self.span.name)
        return streamed and self.dry_at - self.moved_at <= DEEP

    @property
    def halts(self) -> float:
        """When its reader seems to have paused or left."""
        step = self.guesses.following[0].seconds if self.guesses.following else 0.0
        return self.moved_at + 2 * min(step, HORIZON) + _GRACE

    @property
    def ends(self) -> float:
        return self.halts + LIFETIME

    def steps(self, piece: Guess, now: float) -> float:
        """The time since it moved, in such pieces."""
        return max(0.0, now - self.moved_at) / max(piece.seconds, _SHORTEST_STEP)


class Trails:
    def __init__(self) -> None:
        self._trails: list[_Trail] = []  # the one that moved last is last
        self._scores: dict[str, tuple[float, float]] = {}  # moves and starts, by source

    def next_change(self, now: float) -> float:
        """When `expected` will differ even if nothing is asked."""
        return min((t.halts if t.halts > now else t.ends for t in self._trails), default=inf)

    @property
    def spans(self) -> list[Span]:
        return [trail.span for trail in self._trails]

    def is_playing(self, span: Span) -> bool:
        """Whether its reader takes the time to play what it asks for, as no download does."""
        return any(trail.span == span and trail.pace >= _PLAYING for trail in self._trails)

    def is_watched(self, span: Span) -> bool:
        trail = next((one for one in reversed(self._trails) if one.span == span), None)
        return trail.is_watched if trail else is_segment(span.name)

    def asked(self, span: Span, guesses: Guesses, now: float, rung: Rung | None = None) -> None:
        met = (
            (trail, guess)
            for place in range(_SKIP)
            for trail in reversed(self._trails)
            for guess in trail.guesses.following[place : place + 1]
            if _meets(span, guess.span)
        )
        if best := next(met, None):
            trail, guess = best
            pace, dry_at = trail.steps(guess, now), max(now, trail.dry_at + guess.seconds)
            run = trail.run + 1
            self._score(trail.guesses.source, moves=min(pace, _MOST_STEPS))
            self._trails.remove(trail)
            for other in self._trails:  # it may have come back from another rendition
                other.doubted |= bool(rung and other.rung and rung.follows(other.rung))
        else:
            if not guesses.source or span in self.spans:
                return
            gaps = (max(t.pace, t.steps(guesses.following[0], now)) for t in self._trails[-1:])
            self._score(guesses.source, starts=min(1, next(gaps, 1)))
            pace, dry_at, run = 0.0, now, 0
            for trail in self._trails:
                trail.doubted = True
        self._trails.append(_Trail(span, guesses, now, pace, dry_at, rung, run))
        del self._trails[:-MAX_TRAILS]

    def revise(self, span: Span, guesses: Guesses) -> None:
        """A manifest has changed. One that has slid past the span says nothing new of it."""
        for trail in self._trails:
            if trail.span == span and guesses.following:
                trail.guesses = guesses

    def strike(self, is_premature: Callable[[Span], bool]) -> None:
        """Hints and numbers may have run past the edge of a stream that was not yet known."""
        for trail in self._trails:
            if trail.guesses.source in ("hint", "numbers"):
                left = takewhile(lambda one: not is_premature(one.span), trail.guesses.following)
                trail.guesses = trail.guesses._replace(following=list(left))

    def expected(self, now: float, held: Container[str]) -> list[Expected]:
        """The most deserving first. What is only to be kept is listed if its file is `held`."""
        self._trails = [trail for trail in self._trails if trail.ends > now]
        found = (one for trail in self._trails for one in self._expected(trail, now, held))
        return sorted(found, key=lambda one: (not one.fetch, one.due))

    def _expected(self, trail: _Trail, now: float, held: Container[str]) -> Iterator[Expected]:
        moves, starts = self._score_of(trail.guesses.source)
        watched = trail.is_watched
        goes_on = moves / (moves + starts)
        if trail.rung:
            goes_on = min(goes_on, (trail.run + 1) / (trail.run + 2))
        moving = not trail.doubted and now < trail.halts
        for place, (span, seconds) in enumerate(trail.guesses.following):
            chance = goes_on ** (place + 1)
            fetch = moving and chance >= _LEAST_CHANCE and (seconds <= HORIZON or not place)
            if fetch or span.name in held:
                due = trail.moved_at + seconds
                yield Expected(span, due, chance, fetch, trail.span, watched, bool(trail.rung))

    def _score_of(self, source: str) -> tuple[float, float]:
        first = _FIRST_TRUST_IN_NUMBERS if source == "numbers" else _FIRST_TRUST
        return self._scores.get(source, (first, 0.0))

    def _score(self, source: str, moves: float = 0, starts: float = 0) -> None:
        moved, started = self._score_of(source)
        fade = (1 - 1 / _MEMORY) ** (moves + starts)
        self._scores[source] = (moved * fade + moves, started * fade + starts)


def is_segment(name: str) -> bool:
    return path_of(name).lower().endswith(_SEGMENTS)


def _meets(asked: Span, guessed: Span) -> bool:
    """A guessed range may be only about right."""
    inside = guessed.stop is None or asked.start < guessed.stop
    return asked.name == guessed.name and guessed.start <= asked.start and inside
