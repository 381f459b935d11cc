"""What every cache holds: the one face of the policy, for the origin and the simulator alike.

It puts a scheme together from a table of who holds what (`holdings.py`), tiers (`tier.py`,
`own.py`), the layout in force (`aiming.py`) and a slot planner (`planner.py`). The scheme
`adaptive` adds a tier of whole chunks (`whole.py`), a gate, an advisor, and room for what is
pushed (`keeping.py`). Given a shelf (`shelf.py`), the lists may be of any length.
Sets of seats are the bits of an integer.
"""

from collections.abc import Iterable, Mapping, Sequence
from fractions import Fraction
from math import inf
from typing import NamedTuple

from xorcast.chunks import STRIPES, Chunk, Source, Want
from xorcast.coding.slot import NOBODY, Demand, Keep, Route
from xorcast.limits import MAX_LISTED
from xorcast.placement.layout import Layout, Placement
from xorcast.policy.advisor import Advisor, Stock
from xorcast.policy.aiming import Aiming
from xorcast.policy.audience import Audience
from xorcast.policy.cachelist import CacheList
from xorcast.policy.entry import BYTE, Entry, Standing
from xorcast.policy.gate import Counts, GatedList
from xorcast.policy.holdings import Delivery, Holdings
from xorcast.policy.keeping import Keeping
from xorcast.policy.layouts import Aim, Layouts
from xorcast.policy.owed import Owed
from xorcast.policy.own import OwnParts
from xorcast.policy.planner import Planner
from xorcast.policy.schemes import Scheme
from xorcast.policy.shelf import WORKING_SET, Shelf
from xorcast.policy.shelving import Shelving
from xorcast.policy.tier import Tier
from xorcast.policy.whole import WholeTier
from xorcast.policy.worth import FIRST_GUESS, Worth


class Start(NamedTuple):
    """What a directory begins with, mostly from before a restart."""

    listed: Iterable[Entry] = ()  # the stalest first
    last_id: int = 0
    layouts: Mapping[int, Layout] = {}
    aim: Aim | None = None  # None for the founding layout
    counts: bytes = b""  # the gate's
    express: bool = False  # a hit that needs no payload may overtake the fan-out
    worth: Sequence[float] = FIRST_GUESS  # of keeping chunks whole
    shelf: Shelf | None = None  # the rest of the lists; only for a scheme with one shared list
    cleared: Mapping[int, int] = {}  # as in `Generations`
    working_set: int = WORKING_SET
    owed: Owed | None = None


_COLD = Start()


class Directory:
    """`memory` is the size of one cache, in bytes."""

    def __init__(
        self, scheme: Scheme, founding: Placement, memory: Fraction | int, start: Start = _COLD
    ) -> None:
        self.scheme, self.express = scheme, start.express
        self.layouts = Layouts(founding, start.layouts)
        self.holdings = Holdings(
            self.layouts, start.last_id, start.owed, start.shelf, start.cleared
        )
        self.entries: Mapping[int, Entry] = self.holdings.entries  # those in memory
        aim = start.aim or Aim(founding.seats, founding.share)
        self._budget = int(memory * BYTE)
        self._counts = Counts(start.counts) if scheme.adaptive else None
        reach = founding.chunk_size, inf if start.shelf else MAX_LISTED
        self._advisor = Advisor(aim, int(memory), *reach) if self._counts else None
        self._postponed = False
        self._tiers: dict[int, Tier] = {}
        self._shared = self._tier(0)
        self._above: WholeTier | None = None
        if self._counts:
            worth = Worth(int(memory), start.worth)
            self._above = WholeTier(self.holdings, self._shared, self._counts, worth)
        self._own = OwnParts(self.holdings, self._shared, scheme.adaptive)
        self.keeping: Keeping | None = None
        if self._above:
            self.keeping = Keeping(self.holdings, self._shared, self._above, self._own)
        for entry in sorted(start.listed, key=lambda entry: entry.owner != NOBODY):
            self._restore(entry)
            if not self.holdings.has(entry):
                self.holdings.owed.add(entry.id, entry.holders)
        self.shelving = Shelving(self.holdings, self._shared, self._own, start.working_set)
        self._aiming = Aiming(self.layouts, aim)
        tiers = self._own, self._tier, self._above, self.keeping
        self._planner = Planner(self.holdings, self._aiming, *tiers)
        self.holdings.deliver(None, 0)
        self.holdings.take_changes()
        self.holdings.take_holders()

    @property
    def aim(self) -> Aim:
        return self._aiming.aim

    @property
    def placement(self) -> Placement:
        return self._aiming.placement

    @property
    def rates(self) -> Sequence[float]:
        return self._aiming.rates

    @property
    def audience(self) -> Audience:
        return self._aiming.audience

    @property
    def moved(self) -> int:
        return self._planner.moved

    @property
    def largest_own(self) -> tuple[int, int]:
        """The weight of the largest own part, and how many chunks it has."""
        lists = (tier.listed for tier in self._own.tiers.values())
        return max(((listed.size, len(listed)) for listed in lists), default=(0, 0))

    @property
    def frugal(self) -> bool:
        """Whether a fan-out that sends each listener its own copy should be left unused."""
        return self._own.enabled and self.express

    def steer(self, aim: Aim, reason: str, urgent: bool = False) -> None:
        """With `urgent`, chunks in other layouts move as soon as they are asked for."""
        self._aiming.steer(aim, reason, urgent)
        if self._advisor:
            self._advisor.aimed(aim)

    def seated(self, audience: Audience) -> None:
        self._aiming.seated(audience)

    def take_reasons(self) -> list[str]:
        """Why the aim or the layout in force has changed since the last call, if it has."""
        reasons, self._aiming.reasons = self._aiming.reasons, []
        return reasons

    def cache_list(self, seat: int = 0) -> CacheList:
        return self._tier(seat).listed

    def recall(self, chunk_id: int) -> Entry | None:
        """It is in memory afterwards, at least until the next `Shelving.tidy`."""
        return self.entries.get(chunk_id) or self.shelving.recall(chunk_id)

    def peek(self, digest: bytes) -> Entry | None:
        """Its entry in the shared list; a copy, if that is on the shelf."""
        return self._shared.peek(digest)

    def serve(self, wants: Sequence[Want], listeners: int, crowd: float = 0) -> list[Delivery]:
        """Plan one slot. Seats that are no listeners are served alone.

        `crowd` is how many seats could have been in it, had every want been worth coding.
        """
        if self.scheme.adaptive:
            heard = (want for want in wants if listeners >> want.seat & 1)
            self._learn([want for want in heard if not (want.first or want.whole)], crowd)
        sent = self._planner.serve(wants, listeners if self.scheme.shared else 0, self.express)
        if self.keeping:
            self.keeping.review(sent, self.audience.size)
        return sent

    def unread(self, digest: bytes) -> None:
        """A guess that was served was no request after all."""
        if self._counts and self.peek(digest):
            self._counts.take_back(digest)

    def lacked(self, want: Want) -> int:
        """The bytes of the want that its asker does not hold."""
        length, entry = want.chunk.length, self._planner.held(want)
        kept = self.layouts.placements[entry.layout].share_size(length) if entry else 0
        return (length - kept) * (want.last - want.first) // STRIPES

    def is_free(self, want: Want) -> bool:
        """Whether its asker has confirmed that it holds all of the chunk."""
        entry = self._planner.held(want)
        return bool(entry and self.holdings.is_whole(entry) and entry.holders >> want.seat & 1)

    def holders(self, want: Want) -> int:
        """The seats that could be coded with this want. None, if coding cannot help it."""
        if not (entry := self._planner.held(want)) or self.holdings.is_whole(entry):
            return 0
        return 0 if self._aiming.moving and entry.layout != self.layouts.current else entry.usable

    def whole(self, chunk: Chunk) -> Entry | None:
        """Its entry in the shared list, if that is kept whole and is in memory.

        Pushes ask this of all their chunks at once, for which the shelf is too slow.
        """
        entry = self._shared.listed.by_digest.get(chunk.digest)
        return entry if entry and self.holdings.is_whole(entry) else None

    def lacking(self, entry: Entry, seats: int) -> int:
        """Those of the seats that should be sent their share of it. A push sends its own."""
        if not self.holdings.has(entry) or entry.owner != NOBODY or entry.standing is Standing.KEPT:
            return 0
        return seats & ~entry.usable & ~entry.filling & self.audience.knowing(entry.layout)

    def may_hold(self, entry: Entry, seat: int) -> bool:
        """A client that has gone back to protocol 1 may still have what it cannot use."""
        if self.audience.one_layout >> seat & 1:
            return not entry.layout and entry.owner == NOBODY
        return entry.owner in (NOBODY, seat)

    def fillable(self, seats: int, listeners: int) -> int:
        """Those of the seats whose caches have room for every listed share."""
        return seats & ~sum(1 << seat for seat in self._own.tiers if not listeners >> seat & 1)

    def has_room(self, length: int) -> bool:
        """For a chunk of that length, if the whole ones that have cooled are cut down."""
        layouts, tier = self.layouts, self._above
        above, peak = (tier.size, int(tier.peak)) if tier else (0, 0)
        whole = layouts.lengths[layouts.whole] - above - self.cache_list().kept // BYTE
        needed = layouts.weight(layouts.current, length + whole) + (peak - above - whole) * BYTE
        return self.cache_list().has_room(needed) and not self.shelving.full

    def would_list(self, chunk: Chunk) -> bool:
        """Whether the chunk is new, and worth a place that is free."""
        new = not self.peek(chunk.digest)
        return new and self.has_room(chunk.length) and self.placement.share_size(chunk.length) > 0

    def was_asked(self, chunk: Chunk) -> bool:
        """Whether a reader may have asked for it lately."""
        return not self._counts or bool(self._counts.of(chunk.digest))

    def stale_entry(self) -> Entry | None:
        """The next to be sent again, to bring it into the layout in force."""
        postponed, self._postponed = self._postponed, False
        if postponed or not self.layouts.stale_entry():
            self.shelving.recall_stale()
        return self.layouts.stale_entry()

    def postpone(self, chunk: Chunk) -> None:
        """Let `stale_entry` name the others of its layout first."""
        self._postponed = True
        if entry := self._shared.find(chunk.digest):
            self.layouts.members[entry.layout].move_to_end(entry, last=False)

    def place(self, source: Source, listeners: int) -> list[Delivery]:
        """List a chunk that nobody asked for, and send it whole so that the listeners learn it."""
        want = Want(NOBODY, 0, source.chunk, True, source)
        sent = self._planner.slot([want], None, listeners)[0 if listeners else 1 :]
        if self.keeping:
            self.keeping.notice(sent)
        return sent

    def fill(self, entry: Entry, seat: int, listeners: int) -> list[Delivery]:
        """Send one seat just its share of a listed chunk."""
        self._own.make_way(seat)
        self.holdings.send(entry, 1 << seat, in_order=False)
        demand = Demand(seat, 0, entry.id, entry.chunk.length, Route.SHARE, layout=entry.layout)
        keep = Keep(entry.id, entry.chunk.digest, entry.layout)
        return self.holdings.deliver(seat, listeners, (demand,), [keep])

    def retire(self, chunks: Iterable[Chunk], listeners: int) -> list[Delivery]:
        """Take chunks off the shared list, and tell whoever holds them."""
        return self.drop(filter(None, (self._shared.find(c.digest) for c in chunks)), listeners)

    def drop(self, entries: Iterable[Entry], listeners: int) -> list[Delivery]:
        """The same for entries of the shared list or of own parts, which may have left since."""
        for entry in filter(None, map(self.shelving.current, entries)):
            self._remove(entry)
        return self.holdings.deliver(None, listeners)

    def push(self, sources: Sequence[Source], seat: int | None, listeners: int) -> list[Delivery]:
        """Send those that are claimed or kept whole. Their demands have their places as numbers."""
        keeping, sent = self.keeping, list[Delivery]()
        for number, source in enumerate(sources):
            digest = source.chunk.digest
            if keeping and (keeping.is_claimed(digest) or keeping.find(digest)):
                sent += keeping.send(source, seat, listeners, self._aiming, number)
        return sent

    def inventory_ended(self, seat: int) -> None:
        """What the seat has not confirmed by now, it does not hold."""
        self.holdings.finish_sweep(1 << seat)
        self._own.drop_unconfirmed(seat)
        self._own.forget(seat)

    def leave(self, seat: int) -> None:
        self.holdings.leave(seat)
        self._own.forget(seat)
        if self._advisor:
            self._advisor.forget(seat)

    def counts(self) -> bytes:
        """What `Start.counts` should be after a restart."""
        return self._counts.stored() if self._counts else b""

    def worth(self) -> tuple[float, ...]:
        """What `Start.worth` should be after a restart."""
        return self._above.worth.learned if self._above else FIRST_GUESS

    def _learn(self, wants: Sequence[Want], crowd: float) -> None:
        if not (self._counts and self._advisor and self._above):
            return
        listed, lengths, above = self._shared.listed, self.layouts.lengths, self._above
        for want in wants:
            if not self._own.find(want):
                self._counts.add(want.chunk.digest, len(listed))
        self._advisor.bury(above.take_dead())
        self._advisor.note(want for want in wants if above.has(want.chunk))
        wants, total = [want for want in wants if not above.has(want.chunk)], sum(lengths.values())
        taken = above.size + listed.kept // BYTE
        stock = Stock(self._shared, total - taken, total - lengths[self.layouts.whole], taken)
        crowd = max(crowd, len({want.seat for want in wants}))
        if advice := self._advisor.observe(wants, crowd, stock):
            self.steer(*advice, self._aiming.moving or advice.aim.share != self.aim.share)

    def _remove(self, entry: Entry) -> None:
        if self.keeping and entry.standing is Standing.KEPT:
            self.keeping.leave(entry)
        tier = self._own if entry.owner != NOBODY else self._above or self._shared
        tier.remove(entry)

    def _restore(self, entry: Entry) -> None:
        entry.weight = self.layouts.weight(entry.layout, entry.chunk.length)
        if not (self._above and entry.owner == NOBODY and self.holdings.is_whole(entry)):
            entry.standing = Standing.BELOW
        if entry.owner != NOBODY:
            return self._own.restore(entry)
        if older := self._shared.find(entry.chunk.digest):  # a failed write may have left it
            self._remove(older)
        if self.keeping and entry.standing is Standing.KEPT:
            return self.keeping.restore(entry)
        if self._above and entry.standing:
            self._above.restore(entry)
            return self._shared.admit([])
        return self._shared.admit([entry])

    def _tier(self, seat: int) -> Tier:
        if (key := 0 if self.scheme.shared else seat) not in self._tiers:
            order = self.scheme.eviction(self.layouts.founding.layout.seed)
            ours = self._budget, order
            listed = GatedList(*ours, self._counts) if self._counts else CacheList(*ours)
            self._tiers[key] = Tier(self.holdings, listed)
        return self._tiers[key]
