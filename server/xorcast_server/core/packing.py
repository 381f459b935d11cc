"""Filling a slot: which stripes of which wants go into it.

A coded slot is as wide as its widest seat, and each further seat adds less than the one before: of
16 seats that keep a quarter, the first costs 0.75 of a chunk and all together 2.4. So the urgent
wants set a width, and every seat then gives that many bytes from the front of its queue, across
the ends of chunks. Seats with nothing urgent *ride*: they give what their readers will want later.

Riding is not always worth it. The second seat of those 16 adds 0.56, and the last few add nothing,
so riders that trickle into many slots pay several times what they would in a few full ones. Each
rider is therefore valued at what it would cost later, times the chance that it is read: a slot of
its own if it is nearly due, and otherwise a seat in a full one. Viewers start slots about once for
each segment, so "nearly" is within a segment's time. The slot takes as many of the best as saves
the most. A miss costs a whole chunk whenever it is sent, so it never rides.

Merging requests up to their deadlines is from Niesen and Maddah-Ali, "Coded Caching for
Delay-Sensitive Content" (arXiv 1407.4489).
"""

from collections.abc import Mapping, Sequence
from itertools import accumulate, chain, pairwise, takewhile, zip_longest
from math import inf
from typing import NamedTuple, Protocol

from xorcast.chunks import STRIPES, Chunk, Want
from xorcast.limits import MAX_DEMANDS_OF_SEAT
from xorcast.seats import mask_of

Queues = Mapping[int, Sequence[Want]]  # by seat

_NARROWEST = 16 << 10  # below this, a rider's line in the header and its rounding eat the gain
_SLIVER = 64  # a chunk is not cut for so small a part of the width
_NEAR = 1.2  # seconds: a want that is due so soon is near, however short its segment


class Prices(Protocol):
    """What packing needs to know of the caches."""

    def holders(self, want: Want) -> int:
        """The seats that can cancel a want's chunk; none if coding cannot help it."""

    def is_free(self, want: Want) -> bool:
        """Whether its asker holds all of the chunk."""

    @property
    def rates(self) -> Sequence[float]:
        """What a slot costs for each byte of its width, with 0, 1, 2, … seats."""


class Offer(NamedTuple):
    """What is waiting. No queue is empty, and the urgent seats are in the order of their claims."""

    urgent: Queues
    ahead: Queues
    unpacked: int  # seats that understand only one uncut chunk for each seat
    now: float
    brief: int = 0  # bytes that the link carries in no time to speak of
    patient: float = inf  # bytes of misses that a more urgent want may have to wait for
    smaller: int = 0  # seats that lack many shares, and so must not decide who else is coded


def pack(offer: Offer, prices: Prices, widest: int) -> list[Want]:
    heads = {seat: queue[0] for seat, queue in offer.urgent.items()}
    uncut = bool(offer.unpacked & mask_of(heads))
    if uncut and (begun := [want for want in heads.values() if want.first]):
        return begun
    heads = dict(sorted(_admitted(heads, prices, offer.patient).items()))
    offer = offer._replace(urgent={seat: offer.urgent[seat] for seat in heads})
    lines = {seat: [*takewhile(prices.holders, queue)] for seat, queue in offer.urgent.items()}
    lines = {seat: line for seat, line in lines.items() if line}
    lines = {seat: line for seat, line in lines.items() if not offer.smaller >> seat & 1} or lines
    if not (lines or offer.unpacked):
        return _misses(offer.urgent, prices, offer.brief)
    width = min(widest, max((sum(w.size for w in line) for line in lines.values()), default=0))
    if width < _NARROWEST:
        return [*heads.values()]
    ahead = dict(sorted(offer.ahead.items(), key=lambda one: offer.smaller >> one[0] & 1))
    codable = _codable(lines, ahead, prices)
    riding = {seat: _take(line, width) for seat, line in codable.items() if seat not in lines}
    riders = _worthwhile(riding, len(lines), width, prices.rates, offer)
    if uncut:
        whole = [codable[seat][0] for seat in riders if not codable[seat][0].first]
        return [*heads.values(), *whole]
    if len(lines) + len(riders) == 1:
        return [*heads.values()]
    slot = [want for seat, want in heads.items() if seat not in lines]
    for seat, line in lines.items():
        slot += _take([*line, *codable.get(seat, ())], width)
    return slot + [want for seat in riders for want in riding[seat]]


def _admitted(heads: Mapping[int, Want], prices: Prices, room: float) -> dict[int, Want]:
    """Misses gain nothing from each other's company, unless they are of one chunk."""
    misses = set[Chunk]()
    for chunk in dict.fromkeys(want.chunk for want in heads.values() if not prices.holders(want)):
        if (room := room - chunk.length) < 0 and misses:
            break
        misses.add(chunk)
    return {s: want for s, want in heads.items() if want.chunk in misses or prices.holders(want)}


def _misses(urgent: Queues, prices: Prices, room: int) -> list[Want]:
    """Each seat's first, and more in turns while they fit: on a fast link, slots cost the time."""
    slot = [queue[0] for queue in urgent.values()]
    room -= sum(want.size for want in slot)
    runs = (
        takewhile(lambda want: not prices.holders(want), queue[1:MAX_DEMANDS_OF_SEAT])
        for queue in urgent.values()
    )
    for want in filter(None, chain.from_iterable(zip_longest(*runs))):
        if (room := room - want.size) < 0:
            break
        slot.append(want)
    return slot


def _codable(lines: Queues, ahead: Queues, prices: Prices) -> dict[int, list[Want]]:
    """The ahead wants that keep everyone able to cancel everyone else's chunks."""
    group, common, codable = mask_of(lines), -1, dict[int, list[Want]]()
    for line in lines.values():
        common &= prices.holders(line[0])
    for seat, queue in ahead.items():
        if common >> seat & 1:
            for want in queue[:MAX_DEMANDS_OF_SEAT]:
                if not (group | 1 << seat) & ~(held := prices.holders(want)):
                    codable.setdefault(seat, []).append(want)
                    group, common = group | 1 << seat, common & held
    return codable


def _worthwhile(
    riding: Queues, seated: int, width: int, rates: Sequence[float], offer: Offer
) -> list[int]:
    """The riders that save the most beyond what they add, if any do."""
    most, now = len(rates) - 1, offer.now
    later = rates[most] / most
    nears = {seat: max(_NEAR, _segment_time(offer.ahead[seat])) for seat in riding}

    def saving(want: Want) -> float:
        left, near = max(0.0, (want.due or 0.0) - now), nears[want.seat]
        # A wrong guess is withdrawn, so one that still stands has grown likelier with time.
        chance = want.chance ** min(1.0, (left + near) / (left + near + now - want.asked_at))
        return float((rates[1] if left < near else later) * chance * want.size / width)

    savings = {seat: sum(map(saving, wants)) for seat, wants in riding.items()}
    best = sorted(savings, key=savings.__getitem__, reverse=True)
    totals = accumulate(map(savings.__getitem__, best), initial=0.0)
    gains = [total - rates[min(most, seated + count)] for count, total in enumerate(totals)]
    return best[: gains.index(max(gains))]


def _segment_time(queue: Sequence[Want]) -> float:
    """The widest gap between the times of a seat's ahead wants: a segment's are due together."""
    return max((b - a for a, b in pairwise(want.due or 0.0 for want in queue)), default=0.0)


def _take(line: Sequence[Want], width: int) -> list[Want]:
    taken, room, sliver = [], width, width // _SLIVER
    for want in line[:MAX_DEMANDS_OF_SEAT]:
        if want.size > room + sliver:
            if room > sliver and (stripes := room * STRIPES // want.chunk.length):
                taken.append(want._replace(last=want.first + stripes))
            break
        taken.append(want)
        room -= want.size
    return taken
