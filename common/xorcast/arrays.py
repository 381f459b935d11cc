"""Placement delivery arrays: which seat keeps each packet, and which symbol brings the rest."""

from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property, reduce
from operator import and_

import numpy as np
from numpy.typing import NDArray

KEPT = -1

Cells = NDArray[np.int32]
Indices = NDArray[np.intp]


class Array:
    """A table of seats × packets, in which each cell is KEPT or the number of a symbol.

    It is valid when two cells that name one symbol lie in different seats and packets, and the
    cells that complete their rectangle are KEPT. Each seat can then cancel the others' terms.
    """

    def __init__(self, cells: Cells) -> None:
        self.cells = cells
        self.seats: int = cells.shape[0]
        self.packets: int = cells.shape[1]
        self.symbols = int(cells.max()) + 1

    def build(self, terms: bool) -> None:
        """Fill the tables that are otherwise made on first use."""
        _ = self._needs, terms and self.terms

    @cached_property
    def terms(self) -> tuple[NDArray[np.int16], NDArray[np.int32]]:
        """The seat and the packet of every term, as two tables of terms × symbols.

        A symbol with fewer terms than the longest is filled up with seat number `self.seats`.
        """
        shape = (int(np.bincount(self.cells[self.cells != KEPT]).max()), self.symbols)
        seats = np.full(shape, self.seats, np.int16)
        packets = np.zeros(shape, np.int32)
        filled = np.zeros(self.symbols, np.intp)
        for seat, row in enumerate(self.cells):
            lacking = np.flatnonzero(row != KEPT)
            symbols = row[lacking]
            seats[filled[symbols], symbols] = seat
            packets[filled[symbols], symbols] = lacking
            filled[symbols] += 1
        return seats, packets

    @cached_property
    def _needs(self) -> list[int]:
        """For each seat, the symbols that it needs, as the bits of one integer."""
        needs = []
        for row in self.cells:
            needed = np.zeros(self.symbols + 1, bool)  # KEPT lands in the spare last place
            needed[row] = True
            needs.append(int.from_bytes(np.packbits(needed[:-1]).tobytes()))
        return needs

    def count(self, groups: Iterable[Iterable[int]]) -> list[int]:
        """How many more symbols each group of seats needs, beyond those of earlier groups."""
        return [symbols.bit_count() for symbols in self._more_needs(groups)]

    def needed(self, groups: Iterable[Iterable[int]]) -> Indices:
        """Those symbols themselves, group after group."""
        size = -(-self.symbols // 8)
        packed = (np.frombuffer(bits.to_bytes(size), np.uint8) for bits in self._more_needs(groups))
        return np.concatenate([np.flatnonzero(np.unpackbits(bits).view(bool)) for bits in packed])

    def _more_needs(self, groups: Iterable[Iterable[int]]) -> Iterator[int]:
        needs, union = self._needs, 0
        for seats in groups:
            before = union
            for seat in seats:
                union |= needs[seat]
            yield union ^ before if before else union


class Keeping:
    """The packets of one layer that one seat keeps, and where each lies in its share."""

    def __init__(self, mask: NDArray[np.bool_]) -> None:
        self.mask = mask
        self.packets: Indices = np.flatnonzero(mask)
        self.rows: NDArray[np.int32] = np.cumsum(mask, dtype=np.int32) - np.int32(1)

    @cached_property
    def bits(self) -> int:
        return int.from_bytes(np.packbits(self.mask).tobytes())


class Common(Array):
    """One row for several askers of one chunk: a symbol is a packet that any of them lacks.

    Its table is made only when bytes are moved.
    """

    def __init__(self, keepings: Sequence[Keeping]) -> None:
        self._keepings = keepings
        self.seats, self.packets = 1, len(keepings[0].mask)
        self.symbols = self.packets - reduce(and_, (k.bits for k in keepings)).bit_count()

    @cached_property
    def cells(self) -> Cells:  # type: ignore[override]
        lacking = ~np.logical_and.reduce([keeping.mask for keeping in self._keepings])
        return np.where(lacking, np.cumsum(lacking) - 1, KEPT).astype(np.int32)[None]

    def count(self, groups: Iterable[Iterable[int]]) -> list[int]:
        return [self.symbols]
