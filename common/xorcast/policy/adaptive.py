"""The scheme `adaptive`: the paper's list behind a gate, with a share that follows the requests,
and beside it a part of each cache for the chunks of that client alone.

The boundary between the two parts moves only as chunks need the room, so a change of aim throws
nothing away by itself. A client that no fan-out reaches overhears nothing: all of its cache is its
own part, which makes it a plain LRU cache, and its requests do not steer the others.
"""

from collections.abc import Sequence
from fractions import Fraction

from xorcast.chunks import STRIPES, Want
from xorcast.coding.slot import NOBODY, WHOLE, Demand, Own, Route
from xorcast.placement.layout import Placement
from xorcast.policy.advisor import Advisor, Stock
from xorcast.policy.cachelist import CacheList
from xorcast.policy.directory import Directory, Start
from xorcast.policy.entry import Entry
from xorcast.policy.gate import Counts, GatedList
from xorcast.policy.holdings import SWEEP_STEP, Delivery
from xorcast.policy.layouts import OWN_STEPS, Aim
from xorcast.policy.own import Leftovers, OwnParts
from xorcast.policy.schemes import Scheme


def directory_for(
    scheme: Scheme, founding: Placement, memory: Fraction | int, start: Start | None = None
) -> Directory:
    kind = AdaptiveDirectory if scheme.adaptive else Directory
    return kind(scheme, founding, memory, start or Start())


class AdaptiveDirectory(Directory):
    def __init__(
        self, scheme: Scheme, founding: Placement, memory: Fraction | int, start: Start
    ) -> None:
        listed = list(start.listed)
        self._counts = Counts(start.counts)
        super().__init__(scheme, founding, memory, start._replace(listed=listed))
        self._own = OwnParts(self.holdings, self.layouts.whole, self._budget)
        self._leftovers: dict[int, Leftovers] = {}
        self._advisor = Advisor(self.aim, int(memory), founding.chunk_size)
        for entry in listed:
            if entry.owner != NOBODY and entry.weight <= self._budget:
                self._own.add(entry, self._budget)
        self.holdings.deliver(None, 0)
        self.take_changes()

    def steer(self, aim: Aim, reason: str, urgent: bool = False) -> None:
        super().steer(aim, reason, urgent)
        self._advisor.aimed(aim)

    def serve(self, wants: Sequence[Want], listeners: int, crowd: float = 0) -> list[Delivery]:
        fresh = [w for w in wants if listeners >> w.seat & 1 and not (w.first or w.whole)]
        listed, layouts = self.cache_list(), self.layouts
        for want in fresh:
            if not self._own.find(want):
                self._counts.add(want.chunk.digest, len(listed))
        total = sum(layouts.lengths.values())
        stock = Stock(listed.by_digest, total, total - layouts.lengths[layouts.whole])
        crowd = max(crowd, len({want.seat for want in wants if listeners >> want.seat & 1}))
        if advice := self._advisor.observe(fresh, crowd, stock):
            moving = self._moving or advice.aim.share != self.aim.share
            self.steer(*advice, urgent=moving)
        return super().serve(wants, listeners)

    def fillable(self, seats: int, listeners: int) -> int:
        return seats & ~sum(1 << seat for seat in self._own.parts if not listeners >> seat & 1)

    def fill(self, entry: Entry, seat: int, listeners: int) -> list[Delivery]:
        self._leftovers.pop(seat, None)
        self._own.trim(seat, self._budget - self.cache_list().size)
        return super().fill(entry, seat, listeners)

    def inventory_ended(self, seat: int) -> None:
        part = self._own.parts.get(seat)
        lost = [entry for entry in part.by_digest.values() if not entry.holders] if part else []
        for entry in lost[:SWEEP_STEP]:  # any others leave as their room is needed
            self._own.remove(entry)

    def forget(self, seat: int) -> None:
        super().forget(seat)
        self._leftovers.pop(seat, None)
        self._advisor.forget(seat)

    def counts(self) -> bytes:
        return self._counts.stored()

    def _new_list(self) -> CacheList:
        return GatedList(self._budget, self.scheme.eviction(0), self._counts)

    def _held(self, want: Want) -> Entry | None:
        entry = self._own.find(want)
        return entry if entry and entry.usable and not want.whole else super()._held(want)

    def _touch(self, entry: Entry, want: Want, listeners: int) -> None:
        if entry.owner != NOBODY:
            self._own.parts[entry.owner].touch(entry)
        elif listeners >> want.seat & 1:
            super()._touch(entry, want, listeners)

    def _serve_alone(self, want: Want, listeners: int) -> list[Delivery]:
        seat, length = want.seat, want.chunk.length
        if self.old >> seat & 1:
            return super()._serve_alone(want, listeners)
        if entry := self._held(want):
            stripes = (want.first, want.last, entry.layout)
            demand = Demand(seat, want.request, entry.id, length, Route.PLAIN, *stripes)
        else:
            demand = Demand(seat, want.request, self.holdings.new_id(), length, WHOLE)
        own = self._own.take(want, self._budget) if demand.last == STRIPES else None
        if seat not in self._leftovers:
            self._leftovers[seat] = Leftovers(self.cache_list(), seat)
        spare = self._leftovers[seat].trim(self._budget - self._own.size(seat))
        drops = tuple(entry.id for entry in spare if self.entries.get(entry.id) is entry)
        for chunk_id in drops:
            self.confirm(chunk_id, 1 << seat, held=False)
        (_, slot), *notices = self.holdings.deliver(
            seat, listeners, (demand,), (), [own] if own else []
        )
        return [Delivery(seat, slot._replace(drops=slot.drops + drops)), *notices]

    def _share_out(
        self, wants: Sequence[Want], demands: Sequence[Demand], new: Sequence[Entry], listeners: int
    ) -> list[Own]:
        listed, own = self.cache_list(), self._own
        limit = 0 if self._pinned else self._budget * self.aim.own // OWN_STEPS
        for seat in [seat for seat in self._leftovers if listeners >> seat & 1]:
            del self._leftovers[seat]
        taken = [
            own.take(want, limit)
            for want, demand in zip(wants, demands, strict=True)
            if limit and demand.last == STRIPES and (listeners & ~self.old) >> want.seat & 1
        ]
        unused = self._budget - listed.size - sum(entry.weight for entry in new)
        seats = [seat for seat in own.parts if listeners >> seat & 1]
        for seat in seats:
            own.trim(seat, max(limit, unused))
        listed.budget = self._budget - max(map(own.size, seats), default=0)
        return [kept for kept in taken if kept and kept.chunk_id in self.entries]
