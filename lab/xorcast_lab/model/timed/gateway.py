"""A client's requests for chunks, on a made-up clock: `reading/files.py` and `reading/ahead.py`
without their tasks, around the same trails. Its readers take bytes as fast as they come."""

from collections import OrderedDict, deque
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import count

from xorcast.chunks import Chunk, Source, Want, count_chunks
from xorcast.limits import MAX_AHEAD, MAX_REQUESTS
from xorcast_client.guesses.span import Span
from xorcast_client.link.places import shared_places
from xorcast_client.reading.ahead import BUFFER_SIZE
from xorcast_client.reading.files import READ_AHEAD, SHARED_READ_AHEAD
from xorcast_client.reading.trails import MAX_GUESSES, Trails
from xorcast_lab.model.timed.log import Log
from xorcast_lab.model.timed.streams import Guesser, Streams
from xorcast_server.core.origin import Origin

_RECENT_SIZE = 8 << 20
_RESPONSES = 128  # that a gateway has open
_SHARED = shared_places(MAX_REQUESTS)
_FEW_GUESSES = 3  # keep the score of a source that is off, in a tenth of the time


class Library:
    """The chunks of a log's files."""

    def __init__(self, log: Log, chunk_size: int, streams: Streams) -> None:
        self.chunk_size = chunk_size
        self.streams = streams
        self.names = log.names
        self.sizes = log.sizes.data

    def source(self, file: int, part: int) -> Source:
        start = part * self.chunk_size
        chunk = Chunk(b"%d+%d" % (file, part), min(self.chunk_size, self.sizes[file] - start))
        return Source(self.names[file], b"", start, chunk)

    def parts(self, file: int, span: Span) -> range:
        stop = self.sizes[file] if span.stop is None else min(span.stop, self.sizes[file])
        last = count_chunks(stop, self.chunk_size) if span.start < stop else 0
        return range(span.start // self.chunk_size, last)


@dataclass(slots=True, eq=False)
class _Response:
    row: int
    file: int
    parts: Iterator[int]  # that are yet to be asked for
    open: int = 0


@dataclass(slots=True, eq=False)
class Fetch:
    request: int
    row: int  # the request of the log that brought it about
    response: _Response | None  # None while it is ahead
    unsent: int  # bytes


class Gateway:
    def __init__(self, seat: int, origin: Origin, library: Library) -> None:
        self.open: dict[int, Fetch] = {}  # by request
        self._seat, self._origin, self._library = seat, origin, library
        self._requests = count(1)
        self._depth = max(2, READ_AHEAD // library.chunk_size)
        self._room = min(_SHARED, SHARED_READ_AHEAD // library.chunk_size)  # for read-ahead
        self._line: deque[_Response] = deque()  # not yet open
        self._responses = 0  # that are
        self._waiting: OrderedDict[_Response, None] = OrderedDict()  # could read further ahead
        self._recent: OrderedDict[tuple[int, int], None] = OrderedDict()
        self._guesser, self._trails = Guesser(library.streams, seat), Trails()
        self._guessed: dict[tuple[int, int], Fetch] = {}  # by file and part
        self._standing = 0  # those of them that are open
        self._guesses = MAX_GUESSES
        self._cramped = False  # more would have been asked for ahead
        self._row = 0

    def asked(self, row: int, file: int, start: int, length: int, now: float) -> None:
        library, self._row = self._library, row
        whole = length == library.sizes[file]
        span = Span(library.names[file], start, None if whole else start + length)
        parts = library.parts(file, span)
        response = _Response(row, file, iter(parts))
        have = set() if whole else self._reread(file, parts)
        for key in [key for key in self._guessed if key[0] == file and key[1] in parts]:
            fetch = self._guessed.pop(key)
            have.add(key[1])
            if fetch.request in self.open:
                fetch.response, response.open = response, response.open + 1
                self._standing -= 1
                self._origin.hurried(self._seat, fetch.request, now)
        if have:
            response.parts = (part for part in parts if part not in have)
        if response.open:
            self._responses += 1
            self._waiting[response] = None
        else:
            self._line.append(response)
        self._read(now)
        guesses = self._guesser.asked(span, now, self._guesses)
        self._trails.asked(span, guesses, now)
        if guesses.source:
            self._guesses = MAX_GUESSES if self.reconcile(now) else _FEW_GUESSES
        elif self._guessed:
            self.reconcile(now)

    def arrived(self, requests: list[int], now: float) -> None:
        for request in requests:
            if not (fetch := self.open.pop(request, None)):
                continue
            if response := fetch.response:
                response.open -= 1
                if not (response.open or self._ask_next(response, now)):
                    self._responses -= 1
                    self._waiting.pop(response, None)
                elif response.open < self._depth:
                    self._waiting[response] = None
            else:
                self._standing -= 1
        self._read(now)
        if self._cramped and self._standing <= MAX_AHEAD * 3 // 4:
            self.reconcile(now)

    def next_change(self, now: float) -> float | None:
        """When `reconcile` is due, even if nothing happens."""
        return self._trails.next_change(now) if self._guessed else None

    def reconcile(self, now: float) -> bool:
        """Hold what the trails expect, and nothing else. Returns whether they would fetch any."""
        library, expected = self._library, self._trails.expected(now)
        before, self._guessed, self._cramped = self._guessed, {}, False
        room = max(1, BUFFER_SIZE // library.chunk_size)
        for span, due, chance, may_fetch, _ in expected:
            # A file that the log never names is in no cache, so it would never ride.
            if not (may_fetch or before) or len(self._guessed) >= room:
                break
            if (file := library.streams.numbers.get(span.name)) is None:
                continue
            for part in library.parts(file, span)[: room - len(self._guessed)]:
                if (key := (file, part)) in self._guessed or key in self._recent:
                    continue
                fetch = before.pop(key, None)
                if fetch and not may_fetch and fetch.request in self.open:
                    self._withdraw(fetch)
                    fetch = None
                if not fetch and may_fetch:
                    if self._standing < MAX_AHEAD and len(self.open) < _SHARED:
                        fetch = self._start(file, part, None, now, max(due, now + 0.001), chance)
                        self._standing += 1
                    else:
                        self._cramped = True
                if not fetch:
                    break
                self._guessed[key] = fetch
        for fetch in before.values():
            self._withdraw(fetch)
        return bool(expected and expected[0].fetch)

    def _read(self, now: float) -> None:
        """Each open response has a request open, and they take turns for the read-ahead."""
        while self._line and self._responses < _RESPONSES:
            if self._ask_next(response := self._line.popleft(), now):
                self._responses += 1
                self._waiting[response] = None
        while self._waiting and len(self.open) - self._standing < self._room:
            response, _ = self._waiting.popitem(last=False)
            if response.open < self._depth and self._ask_next(response, now):
                self._waiting[response] = None

    def _ask_next(self, response: _Response, now: float) -> bool:
        if (part := next(response.parts, None)) is not None:
            self._start(response.file, part, response, now)
            response.open += 1
        return part is not None

    def _reread(self, file: int, parts: range) -> set[int]:
        """The chunks of a range that are still at hand from earlier ones."""
        recent, most = self._recent, _RECENT_SIZE // self._library.chunk_size
        found = {part for part in parts[:most] if (file, part) in recent}
        recent.update(dict.fromkeys((file, part) for part in parts[-most:]))
        while len(recent) > most:
            recent.popitem(last=False)
        return found

    def _start(
        self,
        file: int,
        part: int,
        response: _Response | None,
        now: float,
        due: float | None = None,
        chance: float = 1.0,
    ) -> Fetch:
        source, request = self._library.source(file, part), next(self._requests)
        wish = (self._seat, request, source.chunk, False, source)
        self._origin.asked(Want(*wish, 0, now, 0, due, chance))
        row = response.row if response else self._row
        fetch = self.open[request] = Fetch(request, row, response, source.chunk.length)
        return fetch

    def _withdraw(self, fetch: Fetch) -> None:
        if self.open.pop(fetch.request, None):
            self._standing -= 1
            self._origin.cancelled(self._seat, fetch.request)
