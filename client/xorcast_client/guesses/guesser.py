"""Guesses what a reader asks for next: from its hints, else a manifest, else numbered names.

Nothing is guessed that a live manifest has yet to make available: it may be half written, or a
cache upstream may learn that it is missing. A `now` is in seconds on any steady clock.
"""

import codecs
import sys
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from math import ceil, inf

from cachetools import FIFOCache

from xorcast.limits import MAX_LIFETIME
from xorcast.text import marked_encoding
from xorcast.wire.http import path_of
from xorcast_client.guesses.hints import MAX_HINTS
from xorcast_client.guesses.manifest import Manifest, shape_of
from xorcast_client.guesses.numbered import NumberedNames
from xorcast_client.guesses.span import STEP_SECONDS, Guess, Guesses, Rung, Span, is_probe

__all__ = ["MAX_MANIFEST_SIZE", "Guesser", "Manifest", "is_manifest", "parse_manifest"]

MAX_MANIFEST_SIZE = 4 << 20  # bytes
MAX_MANIFESTS = 256
MAX_MEMORY = 64 << 20  # bytes of all parsed manifests, by their own estimates
MAX_GUESSES = 256  # whatever the caller's limit


def is_manifest(name: str) -> bool:
    return path_of(name).lower().endswith((".m3u8", ".m3u", ".mpd"))


def parse_manifest(name: str, body: bytes) -> Manifest | None:
    """None if it is unusable. Never raises, and shares no state, so any thread may call it."""
    if not is_manifest(name) or len(body) > MAX_MANIFEST_SIZE:
        return None
    # Each parser is imported when it is needed: the first viewer waits for that.
    try:
        if path_of(name).lower().endswith(".mpd"):
            from xorcast_client.guesses.dash import parse_dash

            return parse_dash(name, body.removeprefix(codecs.BOM_UTF8).lstrip())
        from xorcast_client.guesses.hls import parse_hls

        if encoding := marked_encoding(body):
            body = body.decode(encoding).encode()
        return parse_hls(name, body.removeprefix(codecs.BOM_UTF8).lstrip())
    except Exception:  # the parsers do not say what they raise on bad input
        return None


@dataclass
class _Known:
    manifest: Manifest
    version: str
    skew: float  # the server's clock is at least so far ahead of `now`

    def room(self) -> int:
        return min(MAX_MEMORY, max(self.manifest.memory, MAX_MEMORY // MAX_MANIFESTS))


class Guesser:
    """For one thread. Call observe() for each request, and then guess() as often as needed."""

    def __init__(self) -> None:
        # One that is used is taken out and put back, so that it is listed last and leaves last.
        self._manifests = FIFOCache[str, _Known](MAX_MEMORY, _Known.room)
        self._numbered = NumberedNames()

    def __contains__(self, name: str) -> bool:
        return name in self._manifests

    def learn(
        self, name: str, manifest: Manifest | None, version: str = "", skew: float = 0.0
    ) -> None:
        """Replaces what that name said before. With None, it says nothing."""
        self._manifests.pop(name, None)
        manifest = manifest or Manifest("", [], {}, live=None, memory=sys.getsizeof(name))
        self._manifests[name] = _Known(manifest, version, skew)

    def confirm(self, name: str, version: str, skew: float) -> bool:
        """A manifest has passed again. Returns whether that version is known."""
        if not (known := self._manifests.get(name)) or known.version != version:
            return False
        known.skew = max(known.skew, skew)
        self._manifests[name] = self._manifests.pop(name)
        return True

    def is_premature(self, span: Span, now: float) -> bool:
        """Whether it looks like a live stream's segment, and no manifest has made it available."""
        shape, known = shape_of(span.name), self._manifests.values()
        return any(one.manifest.may_add(shape) for one in known) and not any(
            one.manifest.offers(span, now + one.skew) for one in known
        )

    def lifetime(self, name: str) -> int:
        """For a `Get`. The manifest that offers the file longest decides."""
        said = (known.manifest.lifetime(name) for known in self._manifests.values())
        seconds = max((one for one in said if one is not None), default=inf)
        return ceil(seconds) if seconds <= MAX_LIFETIME else 0

    def rung(self, span: Span) -> Rung | None:
        """None unless a player could have chosen another bit rate in its place."""
        known = self._manifests
        if is_probe(span) or not any(
            one.manifest.variants or one.manifest.has_ladders for one in known.values()
        ):
            return None
        for name in reversed([*known]):
            if rung := known[name].manifest.rung(span):
                if rung.ladder:
                    return rung._replace(ladder=path_of(name) + rung.ladder)
                master = self._master_of(name)
                return rung._replace(ladder=path_of(master)) if master else None
        return None

    def observe(self, span: Span) -> bool:
        """Returns whether a manifest knows of it."""
        if is_probe(span):
            return False
        if not is_manifest(span.name):  # numbered playlists are renditions, not a sequence
            self._numbered.observe(span)
        if known := next(self._knowing(span, 0.0), None):
            for name in filter(None, (self._master_of(known[0]), known[0])):
                self._manifests[name] = self._manifests.pop(name)
        return bool(known)

    def guess(
        self, span: Span, limit: int, hints: Sequence[Span] = (), now: float = 0.0
    ) -> Guesses:
        """At most `limit` spans, soonest first. They need not exist. Changes nothing."""
        limit = max(min(limit, MAX_GUESSES), 0)
        hinted = [hint for hint in dict.fromkeys(hints[:MAX_HINTS]) if hint != span]
        hinted = [hint for hint in hinted if not self.is_premature(hint, now)][:limit]
        known = False
        for name, following in self._knowing(span, now):
            known = True
            guesses = _first(following, span, limit + 1)
            if guesses and _agree(hinted, guesses):
                return _guesses(self._manifests[name].manifest.source, guesses[:limit])
        if hinted:
            return _guesses("hint", [Guess(h, i * STEP_SECONDS) for i, h in enumerate(hinted, 1)])
        # Where a manifest ends, the next number is no file, or not yet one.
        if known or is_probe(span) or self.is_premature(span, now):
            return _guesses("", [])
        return _guesses("numbers", _first(self._numbered.following(span), span, limit))

    def _master_of(self, playlist: str) -> str:
        path, known = path_of(playlist), self._manifests
        return next((name for name in known if path in known[name].manifest.variants), "")

    def _knowing(self, span: Span, now: float) -> Iterator[tuple[str, Iterator[Guess]]]:
        if is_probe(span):
            return
        for name in reversed([*self._manifests]):
            known = self._manifests[name]
            if (following := known.manifest.following(span, now + known.skew)) is not None:
                yield name, following


def _first(following: Iterable[Guess], asked: Span, limit: int) -> list[Guess]:
    """Each span once. A list may repeat itself for ever, so only so much of it is read."""
    guesses: dict[Span, Guess] = {}
    for guess in islice(following, 4 * limit):
        if guess.span != asked:
            guesses.setdefault(guess.span, guess)
        if len(guesses) == limit:
            break
    return list(guesses.values())


def _agree(hints: Sequence[Span], guesses: Sequence[Guess]) -> bool:
    """Hints leave out an init section, and know better than an estimate where a range stops."""
    soonest = {(guess.span.name, guess.span.start) for guess in guesses[: len(hints) + 1]}
    return all((hint.name, hint.start) in soonest for hint in hints)


def _guesses(source: str, following: list[Guess]) -> Guesses:
    return Guesses(source if following else "", following)
