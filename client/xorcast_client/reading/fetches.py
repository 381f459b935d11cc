"""Chunks on their way or at hand: those that a reader waits for, and those that it may want."""

from dataclasses import dataclass

from cachetools import FIFOCache

from xorcast.chunks import count_chunks
from xorcast.limits import MAX_AHEAD, MAX_DUE
from xorcast.wire.messages import Found, Get
from xorcast_client.cache.answers import Local
from xorcast_client.link.ledger import Ledger
from xorcast_client.link.requests import Step, Ticket

_SHORTEST_LEAD = 0.25
_RECENT_SIZE = 8 << 20  # players ask for several ranges within one chunk, and viewers rewind
MOST_RECENT = 64  # chunks


@dataclass(eq=False, slots=True)
class Fetch(Ticket):
    """For one chunk."""

    ahead: bool = False  # as it began
    urgent_since: float | None = None
    settled_at: float = 0.0

    @property
    def found(self) -> Found | None:
        """With the chunk, once that is here."""
        return self.outcome if isinstance(self.outcome, Found) else None

    @property
    def version(self) -> bytes:
        """Of the chunk that it brings. Empty if it has failed, or if the origin has yet to say."""
        known = self.outcome or self.announced or self.asked
        return known.version if isinstance(known, Found | Get) else b""


class Fetcher:
    """What all reads and the look-ahead share. Whoever starts a fetch ends it, once."""

    def __init__(self, ledger: Ledger) -> None:
        self.ledger = ledger
        self.actions: list[tuple[Step, Ticket]] = []
        self.chunk_size = 1
        self.looks_ahead = False
        self.readers = 0  # that have a window
        # By name, part, and whether a range was read.
        self.recent = FIFOCache[tuple[str, int, bool], Found](_RECENT_SIZE, _room_for)
        self.reread = 0  # bytes taken from those, which the origin has not been told of
        self._standing: set[Fetch] = set()  # ahead, and waiting at the origin for a ride
        self._unused: dict[Fetch, int] = {}  # ahead, and here: their sizes
        self._latency = 0.0

    @property
    def may_ask_ahead(self) -> bool:
        return self.looks_ahead and len(self._standing) < MAX_AHEAD

    @property
    def held(self) -> int:
        """Bytes that came ahead of time, and still wait for their reader."""
        return sum(self._unused.values())

    @property
    def lead(self) -> float:
        """How many seconds before a reader needs a chunk it should become urgent."""
        return max(_SHORTEST_LEAD, 2 * self._latency)

    def played(self, name: str) -> list[Found]:
        """All chunks of a file that was just read from end to end, or none.

        The origin notices a change that leaves a file's times alone only when it reads a chunk
        again. So a whole read never joins chunks from here to new ones.
        """
        first = self.recent.get((name, 0, False))
        count = count_chunks(first.size, self.chunk_size) if first else 0
        kept = (self.recent.get((name, part, False)) for part in range(min(count, MOST_RECENT)))
        chunks = [one for one in kept if one and first and one.version == first.version]
        return chunks if len(chunks) == count else []

    def start(self, get: Get, now: float, due: float | None = None) -> Fetch:
        """With `due`, in seconds from now, it is only sent if it can ride along."""
        if due is None:
            fetch = Fetch(get, urgent_since=now)
        else:
            fetch = Fetch(get._replace(due=min(MAX_DUE, max(1, round(1000 * due)))), ahead=True)
            self._standing.add(fetch)
        self.actions.append((Step.ASK, fetch))
        return fetch

    def hurry(self, fetch: Fetch, now: float) -> None:
        if fetch in self._standing:
            self._standing.remove(fetch)
            fetch.urgent_since = now
            self.actions.append((Step.HURRY, fetch))

    def end(self, fetch: Fetch, taken: int = 0) -> None:
        """A reader has taken so many bytes of it. With none, it is withdrawn."""
        self._standing.discard(fetch)
        self._unused.pop(fetch, None)
        self.actions.append((Step.END, fetch))
        if fetch.ahead and (found := fetch.found):
            self.ledger.requested += taken
            if not taken:
                self.ledger.ahead_wasted += len(found.data)
                if isinstance(fetch.asked, Get) and fetch.asked.adapts:
                    self.ledger.unread.append(found.digest)
            elif fetch.urgent_since is None:
                self.ledger.ahead_used += len(found.data)

    def settled(self, fetch: Fetch, now: float) -> None:
        fetch.settled_at = now
        if (
            (found := fetch.found)
            and fetch.urgent_since is not None
            and not isinstance(found, Local)
        ):
            self._latency += (now - fetch.urgent_since - self._latency) / 4
        elif found and fetch in self._standing:
            self._unused[fetch] = len(found.data)
        self._standing.discard(fetch)


def _room_for(found: Found) -> int:
    return min(_RECENT_SIZE, max(len(found.data), _RECENT_SIZE // MOST_RECENT))
