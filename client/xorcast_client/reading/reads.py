"""One reader's way through a file or a range of it: a window of chunks that are asked for early."""

import itertools
from collections import deque
from typing import NamedTuple

from xorcast.errors import ChangedError, NotFoundError, UnavailableError
from xorcast.limits import MAX_NAME_SIZE, MAX_WANTED
from xorcast.wire.http import Headers
from xorcast.wire.messages import Found, Get, Relayed, Stat, counted, plain_bytes
from xorcast_client.link.requests import Step, Ticket
from xorcast_client.reading.fetches import Fetch, Fetcher
from xorcast_client.reading.timing import Timing

READ_AHEAD = 4 << 20  # bytes that one reader may have asked for and not taken, or two chunks
SHARED_READ_AHEAD = 32 << 20  # split between all readers, but each may have one chunk
_FIRST_READ_AHEAD = 1 << 20
_MOST_AHEAD = 16  # chunks


class FileInfo(NamedTuple):
    size: int
    modified: int  # seconds since 1970
    version: str  # changes whenever the content may have


class _Part(NamedTuple):
    """A chunk that a read will need."""

    number: int
    wanted: int  # bytes of it
    source: Fetch | Found  # on its way, or kept from an earlier read


class Read:
    """`find` the file unless it is known, `select` bytes of it, `take` until `done`, and close."""

    def __init__(
        self,
        fetcher: Fetcher,
        name: str,
        guessed: dict[int, Fetch],
        playing: bool = False,
        streamed: bool = False,
        timing: Timing | None = None,
    ) -> None:
        """`guessed` has chunks of any version, by part. A reader who is `playing` may rewind."""
        self._fetcher, self._name, self._guessed, self._playing = fetcher, name, guessed, playing
        self.watched = streamed  # its reader stalls if a chunk is late
        self.timing = timing
        self._early = {fetch for fetch in guessed.values() if fetch.outcome}
        self._crossed = False
        self._stat: Ticket | None = None
        self._info = FileInfo(0, 0, "")
        self._start = self._stop = 0  # the bytes that are yet to be taken
        self._size = 1  # of a chunk: a version holds for one size only
        self._ranged = False
        self._played: list[Found] = []
        self._parts = range(0)  # that are yet to enter the window
        self._window: deque[_Part] = deque()
        self._depth = 0  # the window's; 0 until there is one
        self._pace = 0.0  # seconds that the reader takes for a chunk
        self._given_at: float | None = None

    @property
    def done(self) -> bool:
        return self._start >= self._stop

    @property
    def crossed(self) -> bool:
        """Whether payload has come over the link for it since it was opened."""
        return self._crossed or any(self._is_late(part.source) for part in self._window)

    @property
    def due(self) -> list[int]:
        """The selected chunks that are not here yet."""
        here = {part for part, fetch in self._guessed.items() if self._has_come(fetch)}
        here.update(part for part, one in enumerate(self._played) if _is_of(one, self._info))
        waited = [part.number for part in self._window if not self._has_come(part.source)]
        return waited + [part for part in self._parts if part not in here]

    def find(
        self, everything: bool, now: float, headers: Headers = (), head: bool = False
    ) -> Ticket:
        """It announces the file, or has an outcome. For `everything` it brings the first chunk."""
        if everything and not self._guessed and not self._fetcher.played(self._name):
            get = Get(0, checked(self._name), 0, headers=headers)
            self._guessed[0] = self._fetcher.start(self._marked(get), now)
            return self._guessed[0]
        self._stat = Ticket(Stat(0, checked(self._name), headers, head))
        self._fetcher.actions.append((Step.ASK, self._stat))
        return self._stat

    def select(self, info: FileInfo, start: int, stop: int | None, now: float) -> None:
        self._info, self._ranged = info, bool(start) or stop is not None
        self._start, self._stop = start, info.size if stop is None else min(stop, info.size)
        if not self.done:
            self._size = size = self._fetcher.chunk_size
            self._parts = range(start // size, -(-self._stop // size))
            self._depth = 1 if self._ranged else max(2, _FIRST_READ_AHEAD // size)
            self._played = [] if self._ranged else self._fetcher.played(self._name)
            self._fetcher.readers += 1
            self._fill(now)

    def take(self, now: float) -> bytes | Fetch:
        """The next verified piece, or what to wait for before trying again.

        Raises ChangedError rather than go on with another version.
        """
        if self._given_at is not None:
            self._pace += (now - self._given_at - self._pace) / 2
            self._given_at = None
            self._fill(now)
        part, size, start = self._window[0].number, self._size, self._start
        if isinstance(found := self._next(now), Fetch):
            self._fetcher.actions.append((Step.INSIST, found))
            # Never the only byte: if its chunk belies it, the response must still end short.
            if self.timing and self._stop - start > 1:
                return self.timing.opening(found, self._info.version, start % size) or found
            return found
        length = min(size, self._info.size - part * size)
        if len(data := plain_bytes(found, length)) != length:
            raise UnavailableError(f"the origin sent another part of {self._name!r}")
        if self._ranged or self._playing:
            self._fetcher.recent[self._name, part, self._ranged] = found
        piece = data[start % size :][: self._stop - start]
        self._fetcher.ledger.read(found.digest, start % size, counted(found, len(piece)))
        self._start += len(piece)
        self._depth *= 2  # a player that seeks hangs up early, so it began small
        self._given_at = now
        return self.timing.rest_of(piece) if self.timing else piece

    def close(self) -> None:
        """Withdraws whatever is still open."""
        self._fetcher.readers -= bool(self._depth)
        if self._stat:
            self._fetcher.actions.append((Step.END, self._stat))
        for coming in (*self._guessed.values(), *(part.source for part in self._window)):
            if isinstance(coming, Fetch):
                self._fetcher.end(coming)

    def _is_late(self, source: Fetch | Found) -> bool:
        return isinstance(source, Fetch) and source.crossed and source not in self._early

    def _has_come(self, source: Fetch | Found) -> bool:
        found = source.found if isinstance(source, Fetch) else source
        return bool(found and _is_of(found, self._info)) and not self._is_late(source)

    def _marked(self, get: Get) -> Get:
        """With what the origin should know of its reader."""
        first, offset = divmod(self._start, self._size)
        peek = self.timing.peek(offset) if self.timing and get.part == first else 0
        return get._replace(playing=self.watched, adapts=bool(self.timing), peek=peek)

    def _fill(self, now: float) -> None:
        fetcher, window, size, pace = self._fetcher, self._window, self._size, self._pace
        most = max(2, min(_MOST_AHEAD, READ_AHEAD // size))
        self._depth = max(1, min(self._depth, most, SHARED_READ_AHEAD // size // fetcher.readers))
        # Chunks that the reader will not reach for a while wait for a ride.
        urgent = 1 + int(min(most, fetcher.lead / pace)) if pace and fetcher.looks_ahead else most
        while self._parts and len(window) < self._depth:
            due = None if len(window) < urgent else len(window) * pace
            if due is not None and not fetcher.may_ask_ahead:
                break
            part, self._parts = self._parts[0], self._parts[1:]
            wanted = min(self._stop, part * size + size) - max(self._start, part * size)
            source = self._at_hand(part) or self._ask(part, wanted, now, due)
            window.append(_Part(part, wanted, source))
        for _, _, coming in itertools.islice(window, urgent):
            if isinstance(coming, Fetch):
                fetcher.hurry(coming, now)

    def _at_hand(self, part: int) -> Fetch | Found | None:
        """No reader waits for a guess that may bring another version, or never be answered."""
        recent, version = self._fetcher.recent, self._info.version
        found = recent.get((self._name, part, True)) if self._ranged else None
        if found := self._played[part] if part < len(self._played) else found:
            if _is_of(found, self._info):
                return found
            recent.pop((self._name, part, self._ranged), None)
        fetch = self._guessed.pop(part, None)
        if fetch and fetch.ahead and fetch.version.hex() != version:
            self._fetcher.end(fetch)
            return None
        return fetch

    def _ask(self, part: int, wanted: int, now: float, due: float | None = None) -> Fetch:
        fetcher = self._fetcher
        if due is None:
            wanted, fetcher.reread = min(wanted + fetcher.reread, MAX_WANTED), 0
        get = Get(0, self._name, part, bytes.fromhex(self._info.version), wanted=wanted)
        return fetcher.start(self._marked(get), now, due)

    def _next(self, now: float) -> Found | Fetch:
        """Take the first chunk out of the window, if it is here."""
        fetcher, (part, wanted, source) = self._fetcher, self._window[0]
        if isinstance(source, Found):
            fetcher.reread += counted(source, wanted)
            self._window.popleft()
            return source
        if not source.outcome:
            return source
        if not ((found := source.found) and _is_of(found, self._info)):
            if not source.ahead and isinstance(source.outcome, Relayed):
                raise ChangedError(f"{self._name!r} can no longer be shared")
            if not source.ahead:
                source.result()  # raises, if it has failed
                raise ChangedError(f"{self._name!r} has changed")
            fetcher.end(source)  # it was asked for long ago
            self._window[0] = _Part(part, wanted, source := self._ask(part, wanted, now))
            return source
        self._window.popleft()
        wanted = counted(found, wanted)
        self._crossed |= self._is_late(source)
        self._early.discard(source)
        if self.timing and self._is_late(source):
            self.timing.crossed(source, wanted)
        if source.ahead:
            wanted, fetcher.reread = wanted + fetcher.reread, 0
        fetcher.end(source, wanted)
        return found


def info_of(found: Found) -> FileInfo:
    return FileInfo(found.size, found.modified, found.version.hex())


def checked(name: str) -> str:
    try:
        if len(name.encode()) <= MAX_NAME_SIZE:
            return name
    except UnicodeEncodeError:
        pass
    raise NotFoundError(f"no such file: {name[:200]!r}")


def _is_of(found: Found, info: FileInfo) -> bool:
    """A web server may give the same version a new date."""
    return (found.size, found.version.hex()) == (info.size, info.version)
