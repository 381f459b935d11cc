"""Which of a slot's hits are coded together, and which are cheaper or only possible plain.

A seat cancels the other terms of a symbol with its shares of the other askers' chunks. So a group
can be coded only if each member holds a share of all that the group asks for. Finding the largest
such group is finding a largest clique; we drop the seat with the most conflicts until none is
left, which is exact for the usual case of one newcomer. Those dropped get their packets plain.

Coding treats two askers of one chunk as if they wanted different ones. When many ask for the same
few, sending once each packet that any of them lacks is shorter, so both are priced and the
cheaper goes. This is the "whichever is better" of the two deliveries in Maddah-Ali and Niesen,
"Decentralized Coded Caching Attains Order-Optimal Memory-Rate Tradeoff" (2015).
"""

from collections.abc import Sequence

from xorcast.chunks import STRIPES
from xorcast.coding.cost import payload_size
from xorcast.coding.plan import placements_of
from xorcast.coding.slot import CODED, WHOLE, Demand, Named, Route, Slot, is_packed
from xorcast.placement.layout import Placement
from xorcast.theory import decentralized_rate


def choose_routes(
    founding: Placement, demands: Sequence[Demand], holders: Sequence[int], named: Named = ()
) -> tuple[Demand, ...]:
    """Turn CODED demands PLAIN where needed. `holders` are the seats that hold each one's chunk."""
    hits: dict[int, int] = {}
    lengths, common, group, count = {}, -1, 0, 0
    for (seat, _, chunk_id, length, route, _, _, layout), held in zip(
        demands, holders, strict=True
    ):
        if route is CODED:
            hits[seat], lengths[chunk_id] = hits.get(seat, -1) & held, (length, layout)
            common &= held
            group |= 1 << seat
            count += 1
    chosen = _plain(demands, _outsiders(hits)) if group & ~common else tuple(demands)
    if len(lengths) == count:
        return chosen  # with no repeats, a symbol is never longer than its terms together
    size = payload_size(founding, [d for d in chosen if d.route is not WHOLE], named)
    placements = placements_of(founding, named)
    lacked = sum(n - placements[layout].share_size(n) for n, layout in lengths.values())
    if size <= lacked and not is_packed(demands):
        return chosen  # no more than one asker of each chunk lacks
    plain = _plain(demands, set(hits))
    plain_size = payload_size(founding, [d for d in plain if d.route is not WHOLE], named)
    return chosen if size <= plain_size else plain


def _outsiders(hits: dict[int, int]) -> set[int]:
    """Seats to leave out, so that each of the rest holds a share of all that the rest ask for."""
    group = sum(1 << seat for seat in hits)
    outsiders: set[int] = set()
    while gaps := {s: gap for s, held in hits.items() if (gap := group & ~held) and group >> s & 1}:
        conflicts = {
            seat: gaps.get(seat, 0).bit_count() + sum(gap >> seat & 1 for gap in gaps.values())
            for seat in hits
        }
        worst = max(conflicts, key=conflicts.__getitem__)
        outsiders.add(worst)
        group &= ~(1 << worst)
    return outsiders


def _plain(demands: Sequence[Demand], seats: set[int]) -> tuple[Demand, ...]:
    return tuple(
        d._replace(route=Route.PLAIN) if d.seat in seats and d.route is CODED else d
        for d in demands
    )


def ideal_size(founding: Placement, slot: Slot) -> float:
    """The slot's bytes if files were infinite: the paper's Y + R(M, N′, H), at the mean length."""
    missed, askers, hit_bytes = {}, dict[int, int](), dict[int, int]()  # by layout
    for seat, _, chunk_id, length, route, first, last, layout in slot.demands:
        if route is WHOLE:
            missed[chunk_id] = length
        else:
            askers[layout] = askers.get(layout, 0) | 1 << seat
            hit_bytes[layout] = hit_bytes.get(layout, 0) + length * (last - first) // STRIPES
    layouts, coded = dict(slot.layouts) | {0: founding.layout}, 0.0
    for layout, size in hit_bytes.items():
        hits = askers[layout].bit_count()
        coded += decentralized_rate(*layouts[layout].share, hits) * size / hits
    return sum(missed.values()) + coded
