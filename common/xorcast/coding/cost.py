"""What a slot's payload will measure, without making its plan. Long simulations live here."""

from collections.abc import Sequence
from functools import lru_cache

from xorcast.chunks import STRIPES
from xorcast.coding.plan import Plan
from xorcast.coding.slot import CODED, WHOLE, Demand
from xorcast.placement.families import FixedShape
from xorcast.placement.layout import Placement


def payload_size(placement: Placement, demands: Sequence[Demand]) -> int:
    """`Plan(placement, demands).size`, and sooner if all that is not whole is coded alike."""
    whole, askers, coded_length = {}, 0, 0
    for seat, _, chunk, length, route, first, last in demands:
        if route is WHOLE:
            whole[chunk] = length
        elif last - first < STRIPES or askers >> seat & 1:
            return Plan(placement, demands).size
        elif route is CODED and (length == coded_length or not askers):
            askers |= 1 << seat
            coded_length = length
        else:
            return Plan(placement, demands).size
    coded = _coded_size(placement, askers, coded_length) if askers else 0
    return Plan(placement, demands).size if coded is None else coded + sum(whole.values())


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
