"""Each client's own part: a tier of whole chunks that it has asked for, beside the shared one.

The boundary between the two moves only as chunks need the room, so a change of aim throws nothing
away by itself. A client that no fan-out reaches overhears nothing: all of its cache is its own
part, which makes it a plain LRU cache.
"""

from collections.abc import Iterable

from xorcast.chunks import Want
from xorcast.coding.slot import Own, Shrink, Slot
from xorcast.limits import MAX_LISTED
from xorcast.policy.cachelist import CacheList
from xorcast.policy.entry import BYTE, Entry
from xorcast.policy.eviction import LeastRecent
from xorcast.policy.holdings import SWEEP_STEP, Delivery, Holdings
from xorcast.policy.layouts import OWN_STEPS
from xorcast.policy.leftovers import Leftovers
from xorcast.policy.tier import Tier


class OwnParts:
    """Sizes are sums of weights. All parts together have at most MAX_LISTED chunks in memory."""

    def __init__(self, holdings: Holdings, shared: Tier, enabled: bool) -> None:
        self.enabled = enabled
        self.tiers: dict[int, Tier] = {}  # by seat; none is empty
        self._holdings, self._shared, self._budget = holdings, shared.listed, shared.listed.budget
        self._shared_tier = shared
        self._leftovers: dict[int, Leftovers] = {}
        self._limits: dict[int, int] = {}  # that parts have yet to come down to, by seat

    @property
    def excess(self) -> int:
        """The most that a part has yet to give up."""
        return max((self._size(seat) - limit for seat, limit in self._limits.items()), default=0)

    def find(self, want: Want) -> Entry | None:
        tier = self.tiers.get(want.seat)
        return tier.find(want.chunk.digest) if tier else None

    def restore(self, entry: Entry) -> None:
        if self.enabled and entry.weight <= self._budget:
            self._add(entry, self._budget)

    def count_shelved(self, owners: Iterable[int]) -> None:
        for seat in {*owners, *self.tiers}:
            (tier := self._tier(seat)).count_shelved()
            self.tiers[seat] = tier
            if tier.listed.size > (limit := self._budget * self.enabled):
                self._limits[seat] = limit
            self._close_if_empty(seat)

    def shrink(self) -> bool:
        """One step towards the limits. Returns whether there was any to take."""
        if seat_and_limit := next(iter(self._limits.items()), None):
            self._trim(*seat_and_limit)
        return bool(seat_and_limit)

    def spill(self, working: int) -> int:
        """The part that has the most in memory gives way. Returns how many entries went."""
        if not self.tiers:
            return 0
        lists = [(tier.listed, seat) for seat, tier in self.tiers.items()]
        over = sum(listed.working for listed, _ in lists) - working
        longest = max(lists, key=lambda one: one[0].working)[0]
        went, visitors = 0, working // 8 // len(lists)
        for listed, seat in lists:
            count = min(over, listed.working) * (listed is longest)
            if count > 0 or len(listed.visitors) > visitors:
                went += self.tiers[seat].spill(count, visitors)
                self._close_if_empty(seat)
        return went

    def share_out(
        self, wants: Iterable[Want], steps: int, needed: int, listeners: int
    ) -> list[Own]:
        """The askers keep these in parts of so many steps. The shared list is about to grow."""
        limit = self._room * steps // OWN_STEPS if self.enabled else 0
        for seat in [seat for seat in self._leftovers if listeners >> seat & 1]:
            del self._leftovers[seat]
        taken = [self._take(want, limit) for want in wants] if limit else []
        seats = [seat for seat in self.tiers if listeners >> seat & 1]
        for seat in seats:
            self._trim(seat, max(limit, self._budget - self._shared.size - needed))
        sizes = (self._limits.get(seat, self._size(seat)) for seat in seats)
        self._shared.budget = self._budget - max(sizes, default=0)
        return [own for own in taken if own and own.chunk_id in self._holdings.entries]

    def keep_alone(self, want: Want, complete: bool) -> tuple[list[Own], tuple[int, ...]]:
        """For a seat that is no listener: what it keeps, and the shares that it drops for that."""
        own = self._take(want, self._room) if complete else None
        return [own] if own else [], self._drop_leftovers(want.seat)

    def make_room(self, seat: int) -> tuple[int, ...]:
        """For all that was pushed, at a seat that is no listener. It must drop these shares too."""
        self._trim(seat, self._room)
        return self._drop_leftovers(seat)

    def hand_over(self, entry: Entry, seats: int) -> list[Delivery]:
        """Those of the seats that have confirmed the chunk in their own part take it from there."""
        holdings, deliveries = self._holdings, []
        for seat in [seat for seat in self.tiers if seats >> seat & 1]:
            if (own := self.tiers[seat].find(entry.chunk.digest)) and own.holders:
                holdings.take_from(own.id, seat)
                self.remove(own)
                holdings.hush(own.id)  # a notice on the fan-out could come first
                holdings.send(entry, 1 << seat, in_order=False)
                shrinks, named = (Shrink(own.id, entry.id, own.layout),), [own.layout]
                slot = Slot((), (own.id,), (), holdings.layouts.named(named), shrinks)
                deliveries.append(Delivery(seat, slot))
        return deliveries

    def regained(self, entry: Entry) -> None:
        """It was pushed, and is now a chunk of the shared list like any other."""
        for leftovers in self._leftovers.values():
            leftovers.add(entry)

    def remove(self, entry: Entry) -> None:
        self.tiers[entry.owner].remove(entry)
        self._close_if_empty(entry.owner)

    def make_way(self, seat: int) -> None:
        """The seat is to hold all of the shared list."""
        self.forget(seat)
        self._trim(seat, self._budget - self._shared.size)

    def drop_unconfirmed(self, seat: int) -> None:
        entries = self.tiers[seat].listed.by_digest.values() if seat in self.tiers else ()
        for entry in [entry for entry in entries if not entry.usable][:SWEEP_STEP]:
            self.remove(entry)  # any others leave as their room is needed

    def forget(self, seat: int) -> None:
        self._leftovers.pop(seat, None)

    @property
    def _room(self) -> int:
        return self._budget - self._shared.kept

    def _drop_leftovers(self, seat: int) -> tuple[int, ...]:
        if seat not in self._leftovers:
            self._leftovers[seat] = Leftovers(self._holdings, self._shared_tier, seat)
        drops = self._leftovers[seat].trim(self._room - self._size(seat))
        for chunk_id in drops:
            self._holdings.take_from(chunk_id, seat)
        return drops

    def _size(self, seat: int) -> int:
        return tier.listed.size if (tier := self.tiers.get(seat)) else 0

    def _take(self, want: Want, limit: int) -> Own | None:
        if want.chunk.length * BYTE > limit:
            return None
        tier = self._tier(want.seat)
        self._holdings.send(entry := tier.new(want, tier.layout), 1 << want.seat)
        # A part that is too large shrinks only when the shared list needs the room.
        self._add(entry, max(limit, self._limits.get(want.seat, self._size(want.seat))))
        return Own(want.seat, want.request, entry.id, want.chunk.digest)

    def _tier(self, seat: int) -> Tier:
        tier = self.tiers.get(seat)
        return tier or Tier(self._holdings, CacheList(self._budget, LeastRecent(0)), seat)

    def _add(self, entry: Entry, limit: int) -> None:
        if earlier := self._tier(entry.owner).find(entry.chunk.digest):
            self.remove(earlier)
        self._trim(entry.owner, limit - entry.weight)
        shelf, lists = self._holdings.shelf, (tier.listed for tier in self.tiers.values())
        if not (shelf and shelf.usable) and sum(map(len, lists)) >= MAX_LISTED:
            self.remove(max((tier.listed for tier in self.tiers.values()), key=len).victim())
        self.tiers.setdefault(entry.owner, self._tier(entry.owner)).admit([entry])

    def _trim(self, seat: int, limit: int) -> None:
        self._limits.pop(seat, None)
        if self._size(seat) > (limit := max(0, limit)):
            self.tiers[seat].trim(limit)
            self._close_if_empty(seat)
            if self._size(seat) > limit:
                self._limits[seat] = limit

    def _close_if_empty(self, seat: int) -> None:
        if not self.tiers[seat].listed:
            del self.tiers[seat]
