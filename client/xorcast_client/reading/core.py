"""Opens reads, keeps requests standing for what they will probably ask next, and holds what comes.

The client drives it on the real clock, and `xorcast plan` on a made-up one. After any event, here
or at a `Read`, and at the `deadline`, give `Requests` the steps that `advance` returns.
"""

from collections import deque
from collections.abc import Container, Sequence
from math import inf

from xorcast.chunks import count_chunks
from xorcast.wire.messages import Found, Get
from xorcast_client.guesses.guesser import Guesser
from xorcast_client.guesses.span import Span
from xorcast_client.link.ledger import Ledger
from xorcast_client.link.requests import Step, Ticket
from xorcast_client.reading.fetches import Fetch, Fetcher
from xorcast_client.reading.reads import Read
from xorcast_client.reading.timing import Timing
from xorcast_client.reading.trails import MAX_GUESSES, MAX_TRAILS, Trails, is_segment

BUFFER_SIZE = 32 << 20  # bytes of guessed chunks, here or asked for; but at least one chunk
MAX_CHUNKS = 1024
_HURRIED_SIZE = 2 << 20  # the reader's own pace decides about the rest of a long response


class Reading:
    def __init__(self, guesser: Guesser, ledger: Ledger) -> None:
        self.deadline = inf
        self.fetcher = Fetcher(ledger)
        self._guesser = guesser
        self._trails = Trails()
        self._buffer: dict[tuple[str, int], Fetch] = {}  # by name and part
        self._cramped = False  # more would be in it, but for a limit
        # Requests, and when they came, that a manifest which is being parsed may explain.
        self._unexplained: deque[tuple[Span, float]] = deque(maxlen=MAX_TRAILS)

    def welcomed(self, chunk_size: int, looks_ahead: bool) -> None:
        self.fetcher.chunk_size, self.fetcher.looks_ahead = chunk_size, looks_ahead

    def open(self, name: str) -> Read:
        """A read that the look-ahead has no part in."""
        return Read(self.fetcher, name, {})

    def asked(
        self,
        span: Span,
        now: float,
        hints: Sequence[Span] = (),
        parsing: bool = False,
        held: bool = False,
    ) -> Read:
        """A reader wants this now. `parsing` tells that a new manifest is about to be `learned`.

        A file that is `held` whole starts no trail by its number alone: its neighbours are mostly
        held too, and guessing them would take longer than serving it.
        """
        fetcher, size = self.fetcher, self.fetcher.chunk_size
        timing = Timing(rung, now) if (rung := self._guesser.rung(span)) else None
        if not fetcher.looks_ahead:
            return Read(fetcher, span.name, {}, False, self._trails.is_watched(span), timing)
        first, stop = span.start // size, inf if span.stop is None else span.stop
        claimed: dict[int, Fetch] = {}
        for part in sorted(part for name, part in self._buffer if name == span.name):
            if part < first or part * size >= stop:
                continue
            if not (fetch := self._buffer.pop((span.name, part))).version:
                fetcher.end(fetch)  # refused, or waiting for someone to ask in earnest
                continue
            if len(claimed) < max(1, _HURRIED_SIZE // size):
                fetcher.hurry(fetch, now)
            claimed[part] = fetch
        streamed = self._guesser.observe(span) or is_segment(span.name)
        if held and not (streamed or claimed or hints or parsing):
            return self.open(span.name)
        self._follow(span, hints, now, parsing)
        self.deadline = now
        playing, watched = self._trails.is_playing(span), self._trails.is_watched(span)
        return Read(fetcher, span.name, claimed, playing, watched, timing)

    def learned(self, now: float, parsing: bool) -> None:
        """The guesser may have more to say."""
        for span in self._trails.spans:
            self._trails.revise(span, self._guesser.guess(span, MAX_GUESSES, now=now))
        self._trails.strike(lambda span: self._guesser.is_premature(span, now))
        for _ in range(len(self._unexplained)):
            span, when = self._unexplained.popleft()
            self._follow(span, (), when, parsing)
        self.deadline = now

    def heard(self, ticket: Ticket, now: float) -> None:
        """It has been announced, or has its outcome."""
        if isinstance(ticket, Fetch):
            if ticket.outcome:
                self.fetcher.settled(ticket, now)
            file = None if ticket.outcome else ticket.announced
            if ticket.ahead and (self._cramped or (file and file.size > self.fetcher.chunk_size)):
                self.deadline = min(self.deadline, now)

    def forget(self, names: Container[str]) -> None:
        """Keep no byte of these files."""
        for key in [key for key in self._buffer if key[0] in names]:
            self.fetcher.end(self._buffer.pop(key))
        for place in [place for place in self.fetcher.recent if place[0] in names]:
            del self.fetcher.recent[place]

    def close(self, now: float) -> None:
        self._trails, self.deadline = Trails(), now

    def advance(self, now: float) -> list[tuple[Step, Ticket]]:
        while self.deadline <= now:
            self._reconcile(now)
        actions, self.fetcher.actions = self.fetcher.actions, []
        return actions

    def _follow(self, span: Span, hints: Sequence[Span], when: float, parsing: bool) -> None:
        guesses = self._guesser.guess(span, MAX_GUESSES, hints, when)
        if guesses.source in ("", "numbers") and parsing:
            self._unexplained.append((span, when))
        elif not (rung := self._guesser.rung(span)):
            self._trails.asked(span, guesses, when)
        elif rung.seconds:  # an init section does not tell where a player changes rendition
            self._trails.asked(span, guesses, when, rung)

    def _reconcile(self, now: float) -> None:
        """Make the buffer hold only what the trails expect and is not at hand, while it fits."""
        fetcher, size, room = self.fetcher, self.fetcher.chunk_size, BUFFER_SIZE
        before, self._buffer, self._cramped = self._buffer, {}, False
        files = {
            name: found
            for (name, _), one in before.items()
            if (found := one.announced or one.found)
        }
        held = {name for name, _ in before}
        expected = self._trails.expected(now, held)
        for span, due, chance, may_fetch, after, watched, timed in expected:
            if not (ranged := span != Span(span.name)) and fetcher.played(span.name):
                continue
            file = files.get(span.name) or fetcher.recent.get((span.name, span.start // size, True))
            for part in _parts(span, after, file, size):
                if room <= 0 or len(self._buffer) >= MAX_CHUNKS:
                    self._cramped = True
                    break
                if (key := (span.name, part)) in self._buffer or (
                    ranged and (*key, True) in fetcher.recent
                ):
                    continue
                fetch = before.pop(key, None)
                if fetch and not may_fetch and not fetch.outcome:
                    fetcher.end(fetch)
                    fetch = None
                if not fetch and may_fetch and fetcher.may_ask_ahead:
                    version, doubt = file.version if file else b"", round(100 - 100 * chance)
                    peek = max(0, 1 + span.start - part * size) if timed else 0
                    get = Get(0, *key, version, doubt=doubt, playing=watched)
                    get = get._replace(adapts=timed, peek=peek)
                    fetch = fetcher.start(get, now, due - now)
                if not fetch:
                    self._cramped |= may_fetch
                    break
                self._buffer[key] = fetch
                room -= min(size, max(0, file.size - part * size)) if file else size
        for fetch in before.values():
            fetcher.end(fetch)
        self.deadline = self._trails.next_change(now) + 0.01
        if self._cramped and fetcher.may_ask_ahead and room > 0 and len(self._buffer) < MAX_CHUNKS:
            self.deadline = now  # what has just been withdrawn has made room at the origin


def _parts(span: Span, after: Span, file: Found | None, size: int) -> range:
    """The span's chunks; until the file's size is known, only the first.

    A chunk that it shares with the range before it has come with that range.
    """
    first = span.start // size
    if span.name == after.name and after.stop is not None and after.start <= span.start:
        first = max(first, count_chunks(min(after.stop, span.start), size))
    last = count_chunks(file.size, size) if file else first + 1
    return range(first, last if span.stop is None else min(last, count_chunks(span.stop, size)))
