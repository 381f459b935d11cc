"""Keeps requests standing for what readers will probably ask next, and holds what arrives."""

import asyncio
from collections import deque
from collections.abc import Iterator, Sequence

from xorcast.chunks import count_chunks
from xorcast.wire.http import Headers
from xorcast.wire.messages import Found, Get
from xorcast_client.guesses.guesser import Guesser
from xorcast_client.guesses.span import Span
from xorcast_client.reading.fetches import Fetch, Fetcher
from xorcast_client.reading.learning import Learner
from xorcast_client.reading.trails import MAX_GUESSES, MAX_TRAILS, Trails
from xorcast_io import runtime

BUFFER_SIZE = 32 << 20  # bytes of guessed chunks, here or asked for; but at least one chunk
MAX_CHUNKS = 1024


class LookAhead:
    def __init__(self, fetcher: Fetcher) -> None:
        self._fetcher = fetcher
        self._guesser = Guesser()
        self._trails = Trails()
        self._fetches: dict[tuple[str, int], Fetch] = {}  # by name and part
        self._learner = Learner(self._guesser, self._learned)
        # Requests, and when they came, that a manifest which is being parsed may explain.
        self._unexplained: deque[tuple[Span, float]] = deque(maxlen=MAX_TRAILS)
        self._timer: asyncio.Handle | None = None

    def asked(self, span: Span, hints: Sequence[Span] = ()) -> dict[int, Fetch]:
        """A reader wants this now. Returns what is at hand of it, by part, for the caller to end.

        Those chunks may be of an older version of the file.
        """
        if not self._fetcher.looks_ahead:
            return {}
        size = self._fetcher.connection.chunk_size
        claimed = {
            part: self._fetches.pop((name, part))
            for name, part in list(self._fetches)
            if name == span.name
            and part >= span.start // size
            and (span.stop is None or part * size < span.stop)
        }
        for part in [part for part, fetch in claimed.items() if not fetch.version]:
            self._fetcher.end(
                claimed.pop(part)
            )  # refused, or waiting for someone to ask in earnest
        # The reader's own pace decides about the rest of a long response.
        for part in sorted(claimed)[: max(1, (2 << 20) // size)]:
            self._fetcher.hurry(claimed[part])
        self._guesser.observe(span)
        self._follow(span, hints, runtime.now())
        self._soon()
        return claimed

    async def learn(self, name: str, version: str, body: bytes, headers: Headers = ()) -> None:
        """A manifest is passing through, with a server's headers. An empty version is unknown."""
        if self._fetcher.looks_ahead:
            await self._learner.learn(name, version, body, headers)

    def close(self) -> None:
        self._learner.close()
        self._trails = Trails()
        self._reconcile()

    def _follow(self, span: Span, hints: Sequence[Span], when: float) -> None:
        guesses = self._guesser.guess(span, MAX_GUESSES, hints, when)
        if guesses.source in ("", "numbers") and self._learner.expects_news:
            self._unexplained.append((span, when))
        else:
            self._trails.asked(span, guesses, when)

    def _learned(self) -> None:
        guesser, now = self._guesser, runtime.now()
        for span in self._trails.spans:
            self._trails.revise(span, guesser.guess(span, MAX_GUESSES, now=now))
        self._trails.strike(lambda span: guesser.is_premature(span, now))
        for _ in range(len(self._unexplained)):
            span, when = self._unexplained.popleft()
            self._follow(span, (), when)
        self._soon()

    def _soon(self, *_: object) -> None:
        if self._timer:
            self._timer.cancel()
        self._timer = asyncio.get_running_loop().call_soon(self._reconcile)

    def _reconcile(self) -> None:
        """Make the buffer hold what the trails expect, as far as it has room, and nothing else."""
        fetcher, now, size = self._fetcher, runtime.now(), self._fetcher.connection.chunk_size
        before, self._fetches, room = self._fetches, {}, BUFFER_SIZE
        files = {name: found for (name, _), one in before.items() if (found := one.announced)}
        for span, due, chance, may_fetch, after in self._trails.expected(now):
            file = files.get(span.name)
            for part in _parts(span, after, file, size):
                if room <= 0 or len(self._fetches) >= MAX_CHUNKS:
                    break
                if (key := (span.name, part)) in self._fetches:
                    continue
                fetch = before.pop(key, None)
                if fetch and not may_fetch and not fetch.task.done():
                    fetcher.end(fetch)
                    fetch = None
                if not fetch and may_fetch and fetcher.may_ask_ahead:
                    version, doubt = file.version if file else b"", round(100 - 100 * chance)
                    fetch = fetcher.start(Get(0, *key, version, doubt=doubt), due - now)
                    fetch.ticket.announced.add_done_callback(self._soon)
                    fetch.task.add_done_callback(self._soon)
                if not fetch:
                    break
                self._fetches[key] = fetch
                room -= min(size, max(0, file.size - part * size)) if file else size
        for fetch in before.values():
            fetcher.end(fetch)
        if self._timer:
            self._timer.cancel()
        if (end := self._trails.next_change(now)) is not None:
            self._timer = asyncio.get_running_loop().call_later(end - now + 0.01, self._reconcile)


def _parts(span: Span, after: Span, file: Found | None, size: int) -> Iterator[int]:
    """The span's chunks; until the file's size is known, only the first.

    A chunk that it shares with the range before it has come with that range.
    """
    first = span.start // size
    if span.name == after.name and after.stop is not None and after.start <= span.start:
        first = max(first, count_chunks(min(after.stop, span.start), size))
    last = count_chunks(file.size, size) if file else first + 1
    return iter(
        range(first, last if span.stop is None else min(last, count_chunks(span.stop, size)))
    )
