"""What the origin sends that nobody asked for, and when."""

from collections import deque
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

from xorcast.chunks import Chunk, Source
from xorcast.policy.directory import Directory
from xorcast.policy.entry import Entry, Standing
from xorcast.policy.holdings import Delivery
from xorcast_server.core.catchup import REST_TIME, CatchUp
from xorcast_server.core.link import Link
from xorcast_server.core.scheduler import Lockstep, Scheduler

MAX_OFFERS = 4
_IDLE_TIME = 0.3  # without a slot, before the link counts as idle
_GATHERING_TIME = 3.0
_JOINING_TIME = 10.0


class Fill(NamedTuple):
    """A seat lacks its share of a listed chunk."""

    source: Source
    entry: Entry
    seat: int
    able: int  # the seats that can take shares now


class Place(NamedTuple):
    """List a chunk, and send it whole."""

    source: Source
    foreseen: bool = False  # by the offline scheme


class Move(NamedTuple):
    """Send a listed chunk whole, to bring it into the layout in force."""

    source: Source


class Retire(NamedTuple):
    chunks: Sequence[Chunk]


Errand = Fill | Place | Move | Retire


class Errands:
    """None at all. The core asks `next` before every slot, and tells the rest as it happens."""

    def __init__(self) -> None:
        self.offers: deque[Source] = deque(maxlen=MAX_OFFERS)
        self.dead: dict[bytes, Source] = {}  # by digest: give way to offers, unless found since
        self._declined: set[str] = set()
        self.searching = False  # `next` found nothing, but has not looked everywhere yet

    def next(self, link: Link, ready: int, draining: bool) -> Errand | None:
        return None

    def offer(self, source: Source) -> None:
        self.offers.append(source)

    def found_dead(self, dead: Mapping[bytes, Source]) -> None:
        """All that the library no longer has, in the order in which they should leave."""
        self.dead = dict(reversed([*dead.items()]))

    def take_declined(self) -> set[str]:
        """The files of which an offer has found no room since the last call."""
        declined, self._declined = self._declined, set()
        return declined

    def review(self, deliveries: Sequence[Delivery]) -> None:
        """These are about to be sent."""

    def served(self, now: float) -> None:
        """A slot has been handed to the link."""

    def changed(self, seat: int, now: float, rest: bool = False) -> None:
        """A client has arrived, or lacks shares. With `rest`, sending it any is futile for now."""

    def failed(self, errand: Fill | Move, now: float, missing: bool) -> None:
        """Its chunk cannot be read for now: its file is `missing`, or else the disk has failed."""


class Upkeep(Errands):
    """A service's: catching clients up, and with `prefetch` filling the caches in idle time."""

    def __init__(self, directory: Directory, scheduler: Scheduler, prefetch: bool) -> None:
        super().__init__()
        self._directory = directory
        self._scheduler = scheduler
        self._prefetch = prefetch
        self._catch_up = CatchUp(directory, wholes=prefetch)
        self._changed_at = self._served_at = self._moves_from = float("-inf")

    def offer(self, source: Source) -> None:
        directory = self._directory
        if entry := directory.peek(digest := source.chunk.digest):
            # Its file has a new name.
            if self.dead.pop(digest, None) and (entry := directory.recall(entry.id)):
                directory.holdings.found_at(entry, source)
        elif directory.placement.share_size(source.chunk.length):
            super().offer(source)

    def review(self, deliveries: Sequence[Delivery]) -> None:
        self._catch_up.review(deliveries)

    def served(self, now: float) -> None:
        self._served_at = now

    def changed(self, seat: int, now: float, rest: bool = False) -> None:
        self._catch_up.changed(1 << seat)
        self._changed_at = now
        if rest:
            self._catch_up.rest(seat, now)

    def failed(self, errand: Fill | Move, now: float, missing: bool) -> None:
        if isinstance(errand, Move):
            self._directory.postpone(errand.source.chunk)
            self._moves_from = now + (_IDLE_TIME if missing else REST_TIME)
        elif missing:
            self._catch_up.skip(errand.source.name, now)
        else:
            self.changed(errand.seat, now, rest=True)

    def next(self, link: Link, ready: int, draining: bool) -> Errand | None:
        now, directory = link.now, self._directory
        self.searching = False
        self._catch_up.forget_absent(ready)
        able = self._catch_up.able(ready & ~directory.audience.full, now)
        able = directory.fillable(able, link.listeners)
        free = able & ~link.occupied
        if gap := self._catch_up.next_urgent(free):
            return Fill(gap[0].source, *gap, able)
        if now - self._served_at < _IDLE_TIME or link.quiet_since is None or draining:
            return None
        if self._scheduler.askers & ~link.congested:
            return None
        if link.joining and now - self._changed_at < _JOINING_TIME:
            return None  # on a long link that takes seconds, and then one copy may do for all
        # A client that arrives after a chunk was sent to all has to be sent its share alone.
        seated = ready.bit_count() >= directory.aim.seats
        gathered = free and (seated or now - self._changed_at > _GATHERING_TIME)
        moves = self._prefetch and link.listeners and now >= self._moves_from
        if moves and gathered and (stale := directory.stale_entry()):
            return Move(stale.source)
        # Unless asked to fill every cache, spare those served alone the others' traffic.
        if gap := self._catch_up.next_idle(free if self._prefetch else free & link.listeners, now):
            return Fill(gap[0].source, *gap, able)
        self.searching = self._catch_up.searching
        while gathered and self.offers:
            if not directory.has_room(self.offers[0].chunk.length) and (dead := self._next_dead()):
                return Retire([dead.chunk])
            if directory.would_list((source := self.offers.popleft()).chunk):
                self._catch_up.changed(~link.listeners)
                return Place(source)
            if not directory.peek(source.chunk.digest):
                self._declined.add(source.name)
        return None

    def _next_dead(self) -> Entry | None:
        while self.dead:
            digest, source = self.dead.popitem()
            entry = self._directory.peek(digest)
            if entry and entry.standing is not Standing.KEPT and entry.source == source:
                return entry
        return None


class Change(NamedTuple):
    """Before this turn, some files become popular and others cease to be."""

    turn: int
    arrivals: Sequence[Source]
    leavers: Sequence[Source]


class Foresight(Errands):
    """The offline scheme's: it is told the popular files, and places them outside the slots."""

    def __init__(self, scheduler: Lockstep, changes: Iterable[Change]) -> None:
        super().__init__()
        self._scheduler = scheduler
        self._changes = deque(changes)
        self._arrivals: deque[Source] = deque()

    def next(self, link: Link, ready: int, draining: bool) -> Errand | None:
        if (turn := self._scheduler.next_turn) is None or not link.has_room:
            return None
        if self._arrivals:
            return Place(self._arrivals.popleft(), foreseen=True)
        if self._changes and self._changes[0].turn <= turn:
            _, arrivals, leavers = self._changes.popleft()
            self._arrivals += arrivals
            return Retire([source.chunk for source in leavers])
        return None
