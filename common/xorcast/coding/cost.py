"""What a slot's payload will measure, without making its plan. Long simulations live here."""

from collections.abc import Sequence
from functools import lru_cache

from xorcast.chunks import STRIPES
from xorcast.coding.plan import Plan, placements_of
from xorcast.coding.slot import CODED, WHOLE, Demand, Named
from xorcast.placement.families import FixedShape
from xorcast.placement.layout import Placement


def payload_size(founding: Placement, demands: Sequence[Demand], named: Named = ()) -> int:
    """`Plan(founding, demands, named).size`, and sooner if all that is not whole is coded alike."""
    whole, askers, coded_length, coded_layout = {}, 0, 0, 0
    for seat, _, chunk, length, route, first, last, layout in demands:
        if route is WHOLE:
            whole[chunk] = length
        elif route is not CODED or last - first < STRIPES or askers >> seat & 1:
            return Plan(founding, demands, named).size
        elif not askers or (length == coded_length and layout == coded_layout):
            askers |= 1 << seat
            coded_length, coded_layout = length, layout
        else:
            return Plan(founding, demands, named).size
    placement = placements_of(founding, named)[coded_layout] if coded_layout else founding
    coded = _coded_size(placement, askers, coded_length) if askers else 0
    return Plan(founding, demands, named).size if coded is None else coded + sum(whole.values())


@lru_cache(maxsize=64)
def _coded_size(placement: Placement, askers: int, length: int) -> int | None:
    """None if only a plan can tell. Routing asks first, and a simulation then asks the same."""
    size = 0
    for shape, width, _, _ in placement.cut(length):
        if not isinstance(shape, FixedShape) or askers >> placement.seats:
            return None
        size += width * sum(map(shape.symbols_for, _groups(askers, shape.seats)))
    return size


def _groups(askers: int, seats: int) -> list[int]:
    """The n-th group has the seats of the array on which at least n askers fall."""
    groups: list[int] = []
    while askers:
        rest, askers = askers & (1 << seats) - 1, askers >> seats
        for index, group in enumerate(groups):
            groups[index], rest = group | rest, group & rest
        if rest:
            groups.append(rest)
    return groups
