"""What a gateway would guess, as far as a log can tell.

A log has no manifest's text. So a client that has fetched one is taken to know that a segment is
followed by the next number, or a range by the next range, and how long each plays. Any other client
guesses from the names, with the gateway's own code.
"""

import re
import statistics
from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from xorcast_client.guesses.guesser import Guesser, is_manifest
from xorcast_client.guesses.span import STEP_SECONDS, Guess, Guesses, Span, is_probe
from xorcast_client.reading.trails import HORIZON
from xorcast_lab.model.timed.log import Log

_LAST_NUMBER = re.compile(r"(?<![0-9])([0-9]{1,18})([^0-9]*?(?:\.[A-Za-z0-9]{1,4})?)\Z")
_PACE_ROWS = 20_000


class Streams:
    """The files of a log by name, and which follows which."""

    def __init__(self, log: Log) -> None:
        self.numbers = {name: file for file, name in enumerate(log.names)}
        self.after = lru_cache(maxsize=1 << 16)(self._after)
        self.listed = lru_cache(maxsize=1 << 11)(self._listed)
        manifests = [file for name, file in self.numbers.items() if is_manifest(name)]
        asked = log.rows(np.isin(log.files, manifests))
        seats, firsts = np.unique(asked.seats, return_index=True)
        # When each seat first fetched a manifest.
        self.informed: dict[int, float] = dict(
            zip(seats.tolist(), asked.times[firsts].tolist(), strict=True)
        )
        self._step = self._play_time(log) if manifests else STEP_SECONDS

    def _listed(self, span: Span, limit: int) -> Sequence[Guess]:
        """What a manifest would name next."""
        size, guesses = (span.stop or 0) - span.start, []
        for place in range(1, limit + 1):
            if span.stop is not None:
                span = Span(span.name, span.stop, span.stop + size)
            elif name := self.after(span.name):
                span = Span(name)
            else:
                break
            guesses.append(Guess(span, place * self._step))
        return guesses

    def _after(self, name: str) -> str | None:
        if not (match := _LAST_NUMBER.search(name, name.partition("?")[0].rfind("/") + 1)):
            return None
        following = f"{name[: match.start()]}{int(match[1]) + 1:0{len(match[1])}}{match[2]}"
        return following if following in self.numbers else None

    def _play_time(self, log: Log) -> float:
        """The usual gap between a client's requests for one piece and the next."""
        part, gaps = log.rows(slice(-_PACE_ROWS, None)), []
        expected: dict[tuple[int, str | None, int], float] = {}
        columns = (part.times, part.seats, part.files, part.offsets, part.lengths)
        for time, seat, file, start, length in zip(*(c.tolist() for c in columns), strict=True):
            name, whole = log.names[file], length == log.sizes[file]
            if (before := expected.pop((seat, name, start), None)) is not None:
                gaps.append(time - before)
            expected[(seat, self.after(name), 0) if whole else (seat, name, start + length)] = time
        # Shorter gaps fill a player's buffer, and longer ones are pauses.
        paced = [gap for gap in gaps if STEP_SECONDS / 2 <= gap <= HORIZON]
        return statistics.median(paced) if paced else STEP_SECONDS


class LogGuesser(Guesser):
    """One client's."""

    def __init__(self, streams: Streams, seat: int) -> None:
        super().__init__()
        self._streams = streams
        self._informed = streams.informed.get(seat, float("inf"))

    def guess(
        self, span: Span, limit: int, hints: Sequence[Span] = (), now: float = 0.0
    ) -> Guesses:
        if now < self._informed or is_probe(span) or is_manifest(span.name):
            return super().guess(span, limit, hints, now)
        guesses = self._streams.listed(span, limit)
        return Guesses("manifest" if guesses else "", guesses)
