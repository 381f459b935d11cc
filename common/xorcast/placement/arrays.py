"""Placement delivery arrays: which seat keeps each packet, and which symbol brings the rest.

An array has a row for each seat and a column for each packet of a chunk. A cell says that the seat
keeps the packet, or names the symbol that brings it. A symbol is the XOR of all packets whose
cells name it, each taken from the chunk that its row's seat asks for:

             packet 0   packet 1
    seat 0   kept       symbol 0        symbol 0 = (packet 1 of seat 0's chunk)
    seat 1   symbol 0   kept                     ⊕ (packet 0 of seat 1's chunk)

It works because wherever two cells name one symbol, the two cells that complete their rectangle
are kept. Every seat keeps the same columns of every chunk, so it holds all the other terms of each
symbol that it needs, whatever the others ask for, and can XOR them out. A slot costs symbols ÷
packets chunks, less the symbols that only absent seats need.

From Yan, Cheng, Tang and Chen, "On the Placement Delivery Array Design for Centralized Coded
Caching Scheme" (2017).
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cached_property, reduce
from operator import and_
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

KEPT = -1

Indices = NDArray[np.intp | np.int32]


class Computed:
    """A table whose rows are made whenever they are read, since a client reads few twice."""

    def __init__(self, shape: tuple[int, int], row: Callable[[int], NDArray[np.int32]]) -> None:
        self.shape = shape
        self._row = row

    def __getitem__(self, seat: int) -> NDArray[np.int32]:
        return self._row(seat)

    def __iter__(self) -> Iterator[NDArray[np.int32]]:
        return map(self._row, range(self.shape[0]))


Cells = NDArray[np.int32] | Computed


class Stretches(NamedTuple):
    """A seat's packets, `grain` at a time. Those of one stretch go into consecutive symbols."""

    grain: int
    places: Indices  # of each stretch among the symbols, in grains; just past them if it is kept


class Array:
    """A table of seats × packets, in which each cell is KEPT or the number of a symbol.

    It is valid when two cells that name one symbol lie in different seats and packets, and the
    cells that complete their rectangle are KEPT. Each seat can then cancel the others' terms.
    """

    def __init__(self, cells: Cells) -> None:
        self.cells = cells
        self.seats: int = cells.shape[0]
        self.packets: int = cells.shape[1]
        self.symbols = max(int(row.max()) for row in cells) + 1
        self._lacking: dict[int, Indices] = {}
        self._stretches: dict[int, Stretches] = {}
        self._others: dict[int, tuple[NDArray[np.int16], NDArray[np.int32]]] = {}

    def lacking(self, seat: int) -> Indices:
        """The packets that a seat lacks, in the order of their symbols."""
        if seat not in self._lacking:
            row = self.cells[seat]
            self._lacking[seat] = np.argsort(row)[np.count_nonzero(row == KEPT) :]
        return self._lacking[seat]

    def stretches(self, seat: int) -> Stretches:
        """With the coarsest grain at which stretches of packets and of symbols all line up."""
        if seat not in self._stretches:
            row = self.cells[seat]
            following = np.where(row[:-1] == KEPT, KEPT, row[:-1] + 1)
            starts = np.r_[0, np.flatnonzero(row[1:] != following) + 1]
            edges = np.r_[starts, row[starts].clip(min=0), self.packets, self.symbols]
            grain = int(np.gcd.reduce(edges))
            places = np.where(row[::grain] == KEPT, self.symbols, row[::grain]) // grain
            self._stretches[seat] = Stretches(grain, places.astype(np.intp))
        return self._stretches[seat]

    def others(self, seat: int) -> tuple[NDArray[np.int16], NDArray[np.int32]]:
        """The seat and the packet of the other terms in a seat's symbols, as lanes × symbols.

        A symbol with fewer terms than the longest is filled up with seat number `self.seats`.
        """
        if seat not in self._others:
            self._others[seat] = self._find_others(seat)
        return self._others[seat]

    def _find_others(self, seat: int) -> tuple[NDArray[np.int16], NDArray[np.int32]]:
        symbols = self.cells[seat][self.lacking(seat)]
        column = np.full(self.symbols + 1, KEPT, np.int32)
        column[symbols] = np.arange(len(symbols))
        filled = np.zeros(len(symbols), np.int16)
        terms = []
        for other, row in enumerate(self.cells):
            if other != seat:
                columns = column[row]
                shared = np.flatnonzero(columns != KEPT).astype(np.int32)
                columns = columns[shared]
                terms.append((other, filled[columns], columns, shared))
                filled[columns] += 1
        seats = np.full((filled.max(), len(symbols)), self.seats, np.int16)
        packets = np.zeros(seats.shape, np.int32)
        for other, lanes, columns, shared in terms:
            seats[lanes, columns], packets[lanes, columns] = other, shared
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
        parts = [np.flatnonzero(np.unpackbits(bits).view(bool)) for bits in packed]
        return parts[0] if len(parts) == 1 else np.concatenate(parts)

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

    @cached_property
    def packets(self) -> Indices:
        return np.flatnonzero(self.mask)

    @cached_property
    def rows(self) -> NDArray[np.int32]:
        return np.cumsum(self.mask, dtype=np.int32) - np.int32(1)

    @cached_property
    def bits(self) -> int:
        return int.from_bytes(np.packbits(self.mask).tobytes())


class Common(Array):
    """One row for several askers of one chunk: a symbol is a packet that any of them lacks.

    Its table is made only when bytes are moved.
    """

    def __init__(self, keepings: Sequence[Keeping]) -> None:
        self._keepings = keepings
        self._lacking = {}
        self.seats, self.packets = 1, len(keepings[0].mask)
        self.symbols = self.packets - reduce(and_, (k.bits for k in keepings)).bit_count()

    @cached_property
    def cells(self) -> Cells:  # type: ignore[override]
        lacking = ~np.logical_and.reduce([keeping.mask for keeping in self._keepings])
        return np.where(lacking, np.cumsum(lacking) - 1, KEPT).astype(np.int32)[None]

    def count(self, groups: Iterable[Iterable[int]]) -> list[int]:
        return [self.symbols]
