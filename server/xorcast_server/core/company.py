"""Whether a slot should wait for clients that are likely to ask in a moment.

Readers that download back to back ask again one round trip after each file, and coding them
together saves far more than that wait costs. Anyone else is not worth waiting for. So a slot waits
only for a client of the slot before that has shown both signs of such a reader: it was asking
while another client was, and last time it came back promptly. Whoever sets
`max_wait` prefers company to speed, and then a slot waits for every client of the slot before.

A player already pays a round trip for each segment. Over a satellite, a second one spent in waiting
makes it fetch more slowly than it plays, so while one is asking the wait is short.

Readers whose files end in different slots make the link idle for each in turn. If a few of them are
left behind once, their next files end later, and so they fall into step with the rest. Where files
differ in length that never lasts, so it is rationed.
"""

from collections.abc import Mapping
from math import inf

from xorcast.seats import mask_of, seats_of
from xorcast_server.core.link import Link

PATIENCE = 0.1  # seconds beyond the round trip, for a reader to turn round
_RATION = 64  # seats served, for each client that may be left behind; that empties about two


class Company:
    """`max_wait` is in place of the round trip and PATIENCE. Sets of seats are bits."""

    def __init__(self, max_wait: float | None) -> None:
        self._max_wait = max_wait
        self._served = 0  # by the last slot
        self._going_on = 0  # of those, with more queued
        self._opened = 0  # had a file's first chunk in it, so more may be on its way
        self._ration = inf  # clients that may be left behind; at most one for each listener
        self._sociable = 0  # have asked beside another, and let no slot down since
        self._tardy = 0  # were slow to come back last time
        self._ended: dict[int, float] = {}  # when each one's last slot left; inf until then
        self._seen = 0  # are asking, and have been judged
        self._returned = 0
        self._returned_at = 0.0  # when one of them last asked while the slot was waiting

    @property
    def expected(self) -> int:
        if self._max_wait is not None:
            return self._served
        return self._served & self._sociable & ~self._tardy

    def observe(self, asked_at: Mapping[int, float], link: Link) -> None:
        """Call it whenever the link or the askers may have changed."""
        quiet_since = inf if link.quiet_since is None else link.quiet_since
        self._end_slot(quiet_since)
        askers = mask_of(asked_at)
        for seat in seats_of(askers & ~self._seen):
            bit, pause = 1 << seat, asked_at[seat] - self._ended.get(seat, inf)
            self._tardy = self._tardy | bit if pause > self._window(link) else self._tardy & ~bit
            # Asked so soon, it cannot be an answer to the last slot's arrival.
            overlaps = asked_at[seat] < quiet_since + 0.8 * link.round_trip
            if others := (askers | (self._served if overlaps else 0)) & ~bit:
                self._sociable |= bit | others
        self._seen = askers

    def wait_until(self, askers: int, missing: int, link: Link, players: int = 0) -> float:
        """Each expected client that turns up starts the wait again."""
        if askers & players:
            link = link._replace(round_trip=min(link.round_trip, PATIENCE))
        if link.quiet_since is None:
            return inf
        if link.now >= max(link.quiet_since, self._returned_at) + self._window(link):
            self._sociable &= ~missing
            return link.now
        if self.expected & askers & ~self._returned:
            self._returned, self._returned_at = self._returned | askers, link.now
        return max(link.quiet_since, self._returned_at) + self._window(link)

    def leaves_behind(self, missing: int, slot_size: float, link: Link) -> bool:
        """Whether the slot goes now. Not if a wait is short beside the time of a slot."""
        count, ration = missing.bit_count(), min(self._ration, link.listeners.bit_count())
        if (
            self._max_wait is not None
            or missing & self._opened
            or slot_size >= link.rate * self._window(link)
            or count > min(ration, (self._going_on & self._seen).bit_count())
        ):
            return False
        self._ration = ration - count
        return True

    def served(self, seats: int, done: int, now: float, opened: int = 0) -> None:
        """A slot goes. The seats in `done` have nothing more queued."""
        self._end_slot(now)
        self._served, self._returned, self._seen = seats, 0, self._seen & ~done
        self._going_on, self._opened = seats & ~done, opened
        self._ration += seats.bit_count() / _RATION
        self._ended |= dict.fromkeys(seats_of(seats), inf)

    def forget(self, seat: int) -> None:
        self._served &= ~(1 << seat)

    def _end_slot(self, when: float) -> None:
        for seat in seats_of(self._served):
            self._ended[seat] = min(self._ended[seat], when)

    def _window(self, link: Link) -> float:
        return link.round_trip + PATIENCE if self._max_wait is None else self._max_wait
