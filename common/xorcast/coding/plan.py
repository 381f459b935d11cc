"""A plan says which symbol of a payload carries each packet. Both ends derive it from a header."""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from xorcast.coding.slot import Demand, Route
from xorcast.placement.arrays import Array, Common
from xorcast.placement.families import Shape
from xorcast.placement.layout import Layer, Placement


class Section(NamedTuple):
    """Layers of one shape that are XORed together. The first four fields run in parallel.

    Symbols that nobody needs are left out, and each is as wide as its widest term. They are sent
    widest first, and by number within one width.
    """

    demands: Sequence[Demand]
    layers: Sequence[Layer]
    rows: Sequence[int]  # of the array
    takers: Sequence[Demand]  # who decodes from it
    array: Array
    runs: Sequence[tuple[int, int]]  # a width, and how many symbols have it
    start: int  # in the payload


class Plan:
    """The payload holds coded sections, then plain ones, then whole chunks and shares."""

    def __init__(self, placement: Placement, demands: Iterable[Demand]) -> None:
        self.placement = placement
        self.sections: list[Section] = []
        self.verbatim: dict[int, tuple[Demand, slice]] = {}  # by chunk
        self.size = 0
        coded, verbatim = [], []
        plain: dict[int, list[Demand]] = {}
        for demand in demands:
            if demand.route == Route.CODED:
                coded.append(demand)
            elif demand.route == Route.PLAIN:
                plain.setdefault(demand.chunk_id, []).append(demand)
            else:
                verbatim.append(demand)
        self._add_coded(coded)
        for askers in plain.values():
            if len(askers) == 1:
                self._add_coded(askers)  # coded with nobody, a symbol is one packet
            else:
                self._add_common(askers)
        for demand in verbatim:
            self._add_verbatim(demand)

    def _add_coded(self, demands: Sequence[Demand]) -> None:
        placement = self.placement
        by_length: dict[int, list[Demand]] = {}
        for demand in demands:
            by_length.setdefault(demand.length, []).append(demand)
        by_shape: dict[Shape, tuple[list[Demand], list[Layer]]] = {}
        for length, alike in by_length.items():
            for layer in placement.cut(length):
                if layer.shape.kept < layer.shape.packets:
                    askers, layers = by_shape.setdefault(layer.shape, ([], []))
                    askers += alike
                    layers += [layer] * len(alike)
        seed, total = placement.layout.seed, placement.seats
        for shape, (askers, layers) in by_shape.items():
            seats = [demand.seat % total % shape.seats for demand in askers]
            for group, group_layers, group_seats in _groups(askers, layers, seats):
                array, rows = shape.array(seed, [demand.chunk_id for demand in group], group_seats)
                self._add_section(group, group_layers, rows, group, array)

    def _add_common(self, askers: Sequence[Demand]) -> None:
        """Send once each packet that any asker of one chunk lacks."""
        first = askers[0]
        for layer in self.placement.cut(first.length):
            array = Common(
                [self.placement.keeping(layer.shape, d.chunk_id, d.seat) for d in askers]
            )
            if array.symbols:
                self._add_section([first], [layer], [0], askers, array)

    def _add_section(
        self,
        demands: Sequence[Demand],
        layers: Sequence[Layer],
        rows: Sequence[int],
        takers: Sequence[Demand],
        array: Array,
    ) -> None:
        if layers.count(layers[0]) == len(layers):
            runs = [(layers[0].width, array.count([rows])[0])]
        else:
            by_width: dict[int, list[int]] = {}
            for layer, row in zip(layers, rows, strict=True):
                by_width.setdefault(layer.width, []).append(row)
            widths = sorted(by_width, reverse=True)
            runs = list(zip(widths, array.count(by_width[w] for w in widths), strict=True))
        self.sections.append(Section(demands, layers, rows, takers, array, runs, self.size))
        for width, count in runs:
            self.size += width * count

    def _add_verbatim(self, demand: Demand) -> None:
        if demand.chunk_id not in self.verbatim:
            whole = demand.route == Route.WHOLE
            size = demand.length if whole else self.placement.share_size(demand.length)
            self.verbatim[demand.chunk_id] = (demand, slice(self.size, self.size + size))
            self.size += size


def _groups(
    demands: list[Demand], layers: list[Layer], seats: list[int]
) -> Iterator[tuple[list[Demand], list[Layer], list[int]]]:
    """Askers in one seat of an array keep the same packets, so they go into different groups."""
    if len(set(seats)) == len(seats):
        yield demands, layers, seats
        return
    groups: list[dict[int, int]] = [{}]  # from a seat to its asker's index
    for index, seat in enumerate(seats):
        for group in groups:
            if seat not in group:
                group[seat] = index
                break
        else:
            groups.append({seat: index})
    for group in groups:
        members = group.values()
        yield [*map(demands.__getitem__, members)], [*map(layers.__getitem__, members)], [*group]
