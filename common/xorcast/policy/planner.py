"""From one slot's wants to what is sent, and to what each tier then holds."""

from collections.abc import Callable, Iterable, Sequence

from xorcast.chunks import STRIPES, Want
from xorcast.coding.routing import choose_routes
from xorcast.coding.slot import CODED, NOBODY, WHOLE, Demand, Keep, Route, Slot, is_packed
from xorcast.policy.aiming import Aiming
from xorcast.policy.entry import BYTE, Entry, Standing
from xorcast.policy.holdings import Delivery, Holdings
from xorcast.policy.keeping import Keeping
from xorcast.policy.own import OwnParts
from xorcast.policy.tier import Tier
from xorcast.policy.whole import WholeTier


class Planner:
    """`tier_of` gives a seat's tier, apart from its own part."""

    def __init__(
        self,
        holdings: Holdings,
        aiming: Aiming,
        own: OwnParts,
        tier_of: Callable[[int], Tier],
        above: WholeTier | None,
        keeping: Keeping | None,
    ) -> None:
        self.moved = 0  # bytes that were sent only to bring chunks into another layout
        self._holdings, self._layouts = holdings, holdings.layouts
        self._aiming, self._own, self._tier_of, self._above = aiming, own, tier_of, above
        self._keeping = keeping

    def held(self, want: Want) -> Entry | None:
        """What its asker has of the chunk."""
        if want.whole:
            return None
        if (entry := self._own.find(want)) and entry.usable:
            return entry
        entry = self._tier_of(want.seat).find(want.chunk.digest)
        return entry if entry and entry.usable >> want.seat & 1 else None

    def serve(self, wants: Sequence[Want], listeners: int, express: bool) -> list[Delivery]:
        """With `express`, a hit that needs no payload may overtake the fan-out."""
        deliveries: list[Delivery] = []
        if self._own.tiers or self._layouts.count(self._layouts.whole):
            wants, deliveries = self._serve_free(wants, listeners, express)
        together = [want for want in wants if listeners >> want.seat & 1]
        for group in self._groups(together):
            deliveries += self.slot(group, None, listeners)
        for want in wants if len(together) < len(wants) else ():
            if not listeners >> want.seat & 1:
                deliveries += self._serve_alone(want, listeners)
        return deliveries

    def slot(self, wants: Sequence[Want], seat: int | None, listeners: int) -> list[Delivery]:
        """For one seat alone, or with None for all listeners."""
        holdings, layouts, aiming = self._holdings, self._layouts, self._aiming
        tier, audience = self._tier_of(seat or 0), aiming.audience
        # Old clients' requests do not take chunks out of the one layout that they can use.
        may_move = seat is None and any(audience.knowing(tier.layout) >> w.seat & 1 for w in wants)
        found, whole, missed = self._look_up(wants, tier, may_move and aiming.moving)
        raised = self._raise(wants, found, whole, tier) if may_move else []
        for entry in whole if may_move else ():
            if entry.layout != tier.layout and holdings.has(entry) and not entry.standing:
                tier.move(entry, tier.layout)
        wishes = [
            Demand(w.seat, w.request, e.id, w.chunk.length, WHOLE)
            if e in whole
            else Demand(w.seat, w.request, e.id, w.chunk.length, CODED, w.first, w.last, e.layout)
            for w, e in zip(wants, found, strict=True)
        ]
        named = layouts.named([wish.layout for wish in wishes])
        demands = choose_routes(layouts.founding, wishes, [e.usable for e in found], named)
        if not (whole or self._own.enabled or named or tier.layout):  # no cache changes
            return [Delivery(seat, Slot(demands))]
        if seat is None:
            aiming.weigh(demands, named)
        carried = {entry.id: entry for entry in whole}
        new = [e for e in missed if layouts.placements[e.layout].share_size(e.chunk.length)]
        able = listeners & ~audience.one_layout
        done = (w for w, d in zip(wants, demands, strict=True) if d.last == STRIPES)
        steps, needed = aiming.aim.own * (not aiming.pinned), sum(entry.weight for entry in new)
        owns = self._own.share_out(
            (w for w in done if able >> w.seat & 1), steps, needed, listeners
        )
        new = [entry for entry in new if entry not in raised]
        if self._above:
            self._above.admit(raised, sum(entry.weight for entry in new))
        tier.admit(new, ~audience.one_layout, unsent=raised)
        keeps, hearers = [], listeners if seat is None else 1 << seat
        if audience.one_layout and is_packed([d for d in demands if d.route is WHOLE]):
            hearers &= ~audience.one_layout  # they may be unable to read the frame
        for chunk_id, entry in carried.items():
            lacking = hearers & audience.knowing(entry.layout) & ~entry.usable
            if lacking and chunk_id in holdings.entries:
                holdings.send(entry, lacking)
                keeps.append(Keep(chunk_id, entry.chunk.digest, entry.layout))
        return holdings.deliver(seat, listeners, demands, keeps, owns)

    def _look_up(
        self, wants: Sequence[Want], tier: Tier, moving: bool
    ) -> tuple[list[Entry], dict[Entry, None], Iterable[Entry]]:
        """Each want's entry; those that must go whole; and those of them that are new."""
        found, whole, missed = [], dict[Entry, None](), dict[bytes, Entry]()
        current, knowing = tier.layout, self._aiming.audience.knowing(tier.layout)
        for want in wants:
            asker, _, chunk, distrusted = want[:4]
            if entry := tier.find(chunk.digest):
                if asker != NOBODY:  # catching up says nothing of what is popular
                    self._touch(tier, entry, want)
            elif not (entry := missed.get(chunk.digest)):
                entry = missed[chunk.digest] = tier.new(want, current * (knowing >> asker & 1))
            found.append(entry)
            if distrusted or not entry.usable >> asker & 1:
                whole[entry] = None
            elif moving and entry.layout != current and entry not in whole and not want.first:
                self.moved += self._layouts.placements[entry.layout].share_size(chunk.length)
                whole[entry] = None
        return found, whole, missed.values()

    def _touch(self, tier: Tier, entry: Entry, want: Want) -> None:
        tier.touch(entry, want)
        if self._keeping and entry.standing is Standing.KEPT:
            self._keeping.touch(entry)
        elif self._above and entry.standing:
            self._above.touch(entry, want.seat, self._aiming.audience.size)

    def _raise(
        self, wants: Sequence[Want], found: Sequence[Entry], whole: dict[Entry, None], tier: Tier
    ) -> list[Entry]:
        """The chunks that everyone is now to keep whole, under new ids. They join `whole`."""
        aiming, layouts = self._aiming, self._layouts
        if not self._above or aiming.pinned or wants[0].seat == NOBODY:
            return []
        old, pairs = aiming.audience.one_layout, zip(wants, found, strict=True)
        asked = [(want, entry) for want, entry in pairs if not old >> want.seat & 1]
        # What a smaller cache has had no room for must not change what the others keep.
        small, has = aiming.audience.smaller, self._holdings.has
        asked = [(want, e) for want, e in asked if not (small >> want.seat & 1 and has(e))]
        # A guess at a rendition that its player may leave earns no more room.
        asked = [(want, entry) for want, entry in asked if want.due is None or not want.adapts]
        raised = self._above.choose(asked, whole, aiming.rates)
        for entry in raised:
            whole[entry] = None
            if self._holdings.has(entry):
                tier.move(entry, layouts.whole)
            else:
                entry.layout, entry.weight = layouts.whole, entry.chunk.length * BYTE
        return raised

    def _serve_free(
        self, wants: Sequence[Want], listeners: int, express: bool
    ) -> tuple[list[Want], list[Delivery]]:
        """The other wants, and slots for those who hold all of their chunk."""
        rest, free, whole = [], dict[int | None, list[Demand]](), self._layouts.whole
        for want in wants:
            if not ((entry := self.held(want)) and self._holdings.is_whole(entry)):
                rest.append(want)
                continue
            if entry.owner != NOBODY:
                self._own.tiers[entry.owner].touch(entry, want)
            elif listeners >> want.seat & 1 or not self._own.enabled:
                self._touch(self._tier_of(want.seat), entry, want)
            else:  # a plain cache's requests do not steer the others
                self._holdings.found_at(entry, want.source)
            # Until the seat has confirmed the chunk, the frame that brings it may be on its way.
            shared = listeners & ~(entry.holders if express else 0)
            demand = Demand(*want[:2], entry.id, want.chunk.length, CODED, layout=whole)
            free.setdefault(None if shared >> want.seat & 1 else want.seat, []).append(demand)
        named = self._layouts.named([whole])
        return rest, [Delivery(to, Slot(tuple(hits), layouts=named)) for to, hits in free.items()]

    def _groups(self, wants: list[Want]) -> list[list[Want]]:
        """Old clients cannot read a slot that codes with a layout which they do not know."""
        old = self._aiming.audience.one_layout
        if old and any((entry := self.held(want)) and entry.layout for want in wants):
            groups = [[want for want in wants if old >> want.seat & 1 == bit] for bit in (1, 0)]
            return [group for group in groups if group]
        return [wants] if wants else []

    def _serve_alone(self, want: Want, listeners: int) -> list[Delivery]:
        seat, asked = want.seat, (want.seat, want.request)
        if not self._own.enabled or self._aiming.audience.one_layout >> seat & 1:
            return self.slot([want], seat, listeners)
        if entry := self.held(want):
            stripes = (want.first, want.last, entry.layout)
            demand = Demand(*asked, entry.id, want.chunk.length, Route.PLAIN, *stripes)
        else:
            demand = Demand(*asked, self._holdings.new_id(), want.chunk.length, WHOLE)
        owns, drops = self._own.keep_alone(want, demand.last == STRIPES)
        (_, slot), *notices = self._holdings.deliver(seat, listeners, (demand,), (), owns)
        return [Delivery(seat, slot._replace(drops=slot.drops + drops)), *notices]
