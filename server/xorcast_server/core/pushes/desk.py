"""The pushes' part of the origin's core."""

from collections import deque
from collections.abc import Iterable, Mapping
from typing import NamedTuple

from xorcast.policy.directory import Directory
from xorcast.policy.entry import Entry, Standing
from xorcast.seats import seats_of
from xorcast.wire.messages import Held
from xorcast.wire.sizes import Firm
from xorcast_server.core.link import Link
from xorcast_server.core.pushes.book import Book
from xorcast_server.core.pushes.model import Push
from xorcast_server.core.pushes.progress import Progress, Seats, Show, pins_of, progress_of, view_of
from xorcast_server.core.pushes.sending import Send, Sending
from xorcast_server.core.sites import Sites

_DROP_STEP = 4096  # chunks in one notice


class Drop(NamedTuple):
    entries: list[Entry]


class Desk:
    def __init__(self, book: Book, directory: Directory, sites: Sites) -> None:
        self.book, self.sending = book, Sending(book, directory)
        self.dropping: deque[Entry] = deque()
        self.progress: Mapping[Push, Progress] = {}  # as of the latest `review`
        self._directory, self._sites = directory, sites
        self._ready = self._gateways = 0

    @property
    def firm(self) -> bool:
        """Whether the caches hold chunks of a pin or an unfinished push."""
        return bool(self.book.room.taken)

    def drop(self, entries: Iterable[Entry]) -> None:
        """They leave every list and cache between two slots."""
        self.dropping += entries

    def next(self, link: Link, ready: int, granted: bool) -> Drop | Send | None:
        """Unless it is `granted`, readers need the link."""
        self._ready, self._gateways = ready, link.gateways
        if dead := self.book.dead:
            find, keeping = self._directory.peek, self._directory.keeping
            digests = (c.digest for c in dead if not (keeping and keeping.is_claimed(c.digest)))
            self.drop(filter(None, map(find, digests)))
            dead.clear()
        if count := min(len(self.dropping), _DROP_STEP):
            self.book.stirred.update(self.book.pushes.values())  # one may have come to need them
            return Drop([self.dropping.popleft() for _ in range(count)])
        return self.sending.next(link, ready, granted)

    def resized(self, seat: int, size: int) -> None:
        """A site that leaves has the origin's size again."""
        self.book.room.fitting.resized(seat, size if size < self.book.room.size else None)
        self.sending.resized(seat)

    def firm_news(self) -> list[tuple[int, Firm]]:
        """For smaller sites, by seat. Ask before `next`."""
        return self.book.room.fitting.news(self.book.files.values(), self.book.stirred)

    def held(self, seat: int, held: Held, now: float) -> None:
        """Before the directory hears of it."""
        fitting = self.book.room.fitting
        for entry in filter(None, map(self._directory.entries.get, held.lost)):
            if entry.standing is Standing.KEPT and not fitting.may_lose(seat, entry.chunk):
                refused = bool((entry.learners | entry.filling) >> seat & 1)
                self.sending.lost(seat, now, refused, held.full)

    def review(self, ready: int, now: float, everything: bool = False) -> None:
        """Count what the sites have confirmed: of unfinished pushes, unless of `everything`."""
        self.sending.forget_records()
        ready &= self._ready  # of a newcomer it is not known yet whether it takes records
        seats = Seats(ready, self.sending.able(ready, now), ready & self._gateways)
        known = {site.seat: identity for identity, site in self._sites.known.items()}
        progress, fitting = {}, self.book.room.fitting
        for push in self.book.pushes.values():
            before = self.progress.get(push)
            settled = not everything and push not in self.book.changing
            if before and before.delivered and before.seats == seats and settled:
                progress[push] = before
                continue
            now_open = self.sending.is_open(push)
            progress[push] = latest = progress_of(push, now_open, self._directory, seats, fitting)
            held = {known[seat]: latest.held[seat] for seat in seats_of(ready) if seat in known}
            earlier = {who: size for who, size in push.held.items() if who in self._sites.known}
            self.book.counted(push, earlier | held, latest.delivered)
            if latest.delivered and push in self.book.changing:
                self.book.arrived(push, everywhere=len(held) == len(self._sites.known))
        self.progress = progress

    def view(self, now: float, show: Show) -> dict[str, object]:
        directory, able = self._directory, self.sending.able(-1, now)
        knowing = directory.audience.knowing(directory.layouts.whole)

        def note(seat: int) -> str | None:
            if not knowing >> seat & 1:
                return "its release cannot keep these files whole"
            if not able >> seat & 1:
                return "its cache cannot be written to"
            if (self._ready & ~self._gateways) >> seat & 1:
                return "it keeps no catalogue, so it holds no small file and needs the origin"
            return None

        pushes = [(push, self.progress.get(push)) for push in self.book.pushes.values()]
        views = [view_of(push, one, self._sites.known, note, show) for push, one in pushes if one]
        return {"pushes": views, "pins": pins_of(self.book, show)}
