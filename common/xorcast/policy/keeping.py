"""Chunks that every cache keeps whole because an operator has pushed them.

They take their room in the shared list, ahead of the whole tier and the own parts. A chunk that is
*claimed*, by a pin or by a push under way, never leaves. Any other stays for as long as a plain LRU
cache would keep its newest chunk: until a cache's worth of other bytes has come since it was pushed
or last asked for. It is then handed to the tier below, and is still whole until its room is needed.
"""

from collections import Counter, OrderedDict
from collections.abc import Sequence

from xorcast.chunks import Chunk, Source
from xorcast.coding.slot import NOBODY, WHOLE, Demand, Keep, Slot
from xorcast.limits import MAX_LISTED
from xorcast.policy.aiming import Aiming
from xorcast.policy.entry import BYTE, Entry, Standing
from xorcast.policy.holdings import Delivery, Holdings
from xorcast.policy.own import OwnParts
from xorcast.policy.tier import Tier
from xorcast.policy.whole import WholeTier

MAX_KEPT = MAX_LISTED // 2  # the whole tier may hold two fifths of a list


class Keeping:
    """Its caller sees to it that the claims fit into a cache, and into MAX_KEPT."""

    def __init__(self, holdings: Holdings, below: Tier, above: WholeTier, own: OwnParts) -> None:
        self._holdings, self._below, self._above, self._own = holdings, below, above, own
        self._listed, self._budget = below.listed, below.listed.budget
        self._claims = Counter[bytes]()  # by digest
        self._loose = OrderedDict[Entry, float]()  # unclaimed, with `_come` at their last use
        self._come = 0.0  # bytes
        self._count = 0

    def find(self, digest: bytes) -> Entry | None:
        entry = self._below.find(digest)
        return entry if entry and entry.standing is Standing.KEPT else None

    def is_claimed(self, digest: bytes) -> bool:
        return digest in self._claims

    def claim(self, chunk: Chunk) -> None:
        """If the caches have it whole already, it is safe from now on."""
        self._claims[chunk.digest] += 1
        self._secure(chunk.digest)

    def notice(self, deliveries: Sequence[Delivery]) -> None:
        """A reader or an errand may bring a claimed chunk before its push does."""
        for _, slot in deliveries if self._claims else ():
            for keep in slot.keeps:
                if keep.digest in self._claims:
                    self._secure(keep.digest)

    def release(self, chunk: Chunk) -> None:
        self._claims[digest := chunk.digest] -= 1
        if not self._claims[digest]:
            del self._claims[digest]
            if entry := self.find(digest):
                self._loose[entry] = self._come

    def restore(self, entry: Entry) -> None:
        """The claims come afterwards. If not all fit, the last to be restored stay."""
        entry.standing = Standing.BELOW
        if entry.weight <= self._budget:
            self._enter(entry)
            self._loose[entry] = self._come
            self._above.admit([])
            self._below.admit([])

    def touch(self, entry: Entry) -> None:
        if self._loose.pop(entry, None) is not None:
            self._loose[entry] = self._come

    def review(self, deliveries: Sequence[Delivery], clients: int) -> None:
        """Readers' misses press on the chunks. One that a single client gets presses less."""
        self.notice(deliveries)
        for seat, slot in deliveries if self._loose else ():
            missed = {d.chunk_id: d.length for d in slot.demands if d.route is WHOLE}
            self._press(sum(missed.values()) / (1 if seat is None else max(1, clients)))

    def leave(self, entry: Entry) -> None:
        """It becomes a chunk of the tier below like any other."""
        self._loose.pop(entry, None)
        self._listed.kept -= entry.weight
        self._count -= 1
        self._holdings.rank(entry, Standing.BELOW)
        self._below.take_over(entry)
        self._own.regained(entry)

    def send(
        self, source: Source, seat: int | None, listeners: int, aiming: Aiming, request: int
    ) -> list[Delivery]:
        """A chunk that is claimed or kept: to one seat alone, or with None to all listeners.

        A seat that has it in its own part only renames that copy.
        """
        holdings, whole, (digest, length) = self._holdings, self._holdings.layouts.whole, source[3]
        if not (entry := self.find(digest)):
            entry = self._list(source)
        # Even for a chunk that was listed: a new listener's own part may fill its cache.
        self._own.share_out((), aiming.aim.own * (not aiming.pinned), 0, listeners)
        self._above.admit([])
        self._below.admit([], ~aiming.audience.one_layout)
        holdings.found_at(entry, source)
        hearers = (listeners if seat is None else 1 << seat) & aiming.audience.knowing(whole)
        lacking = hearers & ~entry.usable & ~entry.filling
        deliveries = self._own.hand_over(entry, lacking)
        if seat is not None and (drops := self._own.make_room(seat)):
            # Some may be shares that it has yet to be told to cut.
            deliveries += [*holdings.deliver(None, listeners), Delivery(seat, Slot(drops=drops))]
        if not (lacking := lacking & ~entry.filling):
            return deliveries + holdings.deliver(None, listeners)
        holdings.send(entry, lacking, in_order=seat is None)
        demand = Demand(NOBODY, request, entry.id, length, WHOLE)
        keep = Keep(entry.id, digest, whole)
        return deliveries + holdings.deliver(seat, listeners, (demand,), [keep])

    def _secure(self, digest: bytes) -> None:
        if (entry := self._below.find(digest)) and self._holdings.is_whole(entry):
            self._loose.pop(entry, None)
            if entry.standing is not Standing.KEPT:
                self._enter(entry)

    def _list(self, source: Source) -> Entry:
        """The list may then be over its budget."""
        holdings, below, whole = self._holdings, self._below, self._holdings.layouts.whole
        if entry := below.find(source.chunk.digest):
            if not holdings.is_whole(entry):
                below.move(entry, whole)
        else:
            entry = Entry(holdings.new_id(), source.chunk, source, whole)
            entry.weight = source.chunk.length * BYTE
        self._press(source.chunk.length)
        self._enter(entry)
        return entry

    def _enter(self, entry: Entry) -> None:
        listed = self._listed
        while self._loose and (
            listed.kept + entry.weight > self._budget or self._count >= MAX_KEPT
        ):
            self.leave(next(iter(self._loose)))
        self._above.give_up(entry)
        self._holdings.rank(entry, Standing.KEPT)
        self._below.hand_up(entry)
        listed.kept += entry.weight
        self._count += 1

    def _press(self, size: float) -> None:
        self._come += size
        while self._loose and next(iter(self._loose.values())) < self._come - self._budget / BYTE:
            self.leave(next(iter(self._loose)))
