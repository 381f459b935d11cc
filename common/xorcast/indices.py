"""From an array and its askers to the row numbers that the encoder and the decoder use.

`rows` are the askers' rows in the array, and `ranks` order their widths, 0 for the widest.
The results are cached, since under load the same seats ask slot after slot.
"""

from collections.abc import Iterator
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from xorcast.arrays import KEPT, Array, Indices, Keeping

_ABSENT = 1 << 40  # past the end of any stack


@lru_cache(maxsize=8)
def _positions(array: Array, rows: tuple[int, ...], ranks: tuple[int, ...]) -> Indices:
    """Each needed symbol's place in the payload. One more entry gives the place past them."""
    groups: list[list[int]] = [[] for _ in range(max(ranks) + 1)]
    for row, rank in zip(rows, ranks, strict=True):
        groups[rank].append(row)
    sent = array.needed(groups)
    places = np.empty(array.symbols + 1, np.intp)
    places[sent] = np.arange(len(sent))
    places[-1] = len(sent)
    return places


def encoding_indices(
    array: Array, rows: tuple[int, ...], ranks: tuple[int, ...]
) -> Iterator[Indices]:
    """For each asker, the place of each packet's symbol."""
    if not any(ranks) and array.count([rows]) == [array.symbols]:
        return (_symbol_numbers(array, row) for row in rows)
    places = _positions(array, rows, ranks)
    return (places.take(_symbol_numbers(array, row)) for row in rows)


@lru_cache(maxsize=160)
def _symbol_numbers(array: Array, row: int) -> Indices:
    """A row's cells, with one more than the last symbol for KEPT."""
    return np.where(array.cells[row] == KEPT, array.symbols, array.cells[row]).astype(np.intp)


def _bases(array: Array, rows: tuple[int, ...], count: int) -> Indices:
    """Where each row of the array begins in a stack with `count` packets for each asker."""
    bases = np.full(array.seats + 1, _ABSENT, np.intp)
    bases[list(rows)] = np.arange(len(rows)) * count
    return bases


def _compact(terms: Indices, askers: int) -> Indices:
    """The same terms in fewer lanes, where absent seats leave most of them blank."""
    return np.sort(terms, axis=0)[:askers] if 2 * askers <= len(terms) else terms


@lru_cache(maxsize=128)
def lacking_packets(array: Array, row: int) -> Indices:
    """The packets that one seat lacks, in the order of their symbols."""
    cells = array.cells[row]
    return np.argsort(cells)[np.count_nonzero(cells == KEPT) :]


@lru_cache(maxsize=8)
def _others(array: Array, row: int) -> tuple[NDArray[np.int16], NDArray[np.int32]]:
    """The seats and packets of the other terms of one seat's symbols, in the symbols' order."""
    symbols = array.cells[row][lacking_packets(array, row)]
    seats, packets = (table.take(symbols, axis=1).T for table in array.terms)
    other, shape = seats != row, (len(symbols), seats.shape[1] - 1)
    return seats[other].reshape(shape).T.copy(), packets[other].reshape(shape).T.copy()


@lru_cache(maxsize=8)
def decoding_indices(
    array: Array,
    rows: tuple[int, ...],
    ranks: tuple[int, ...],
    own: int,
    keepings: tuple[Keeping, ...],
) -> tuple[Indices, Indices, Indices]:
    """One asker's symbols, the kept rows that cancel their other terms, and the packets' order."""
    lacking = lacking_packets(array, rows[own])
    order = keepings[own].rows + np.intp(len(lacking))
    order[lacking] = mine = np.arange(len(lacking))
    if len(rows) == 1:
        return mine, np.empty((0, len(mine)), np.intp), order
    mine = _positions(array, rows, ranks).take(array.cells[rows[own]].take(lacking))
    seats, packets = _others(array, rows[own])
    if keepings.count(keepings[0]) == len(keepings):
        kept_rows = keepings[0].rows.take(packets)
    else:
        asker = _bases(array, rows, 1).take(seats).clip(max=len(rows) - 1)
        kept_rows = np.stack([keeping.rows for keeping in keepings])[asker, packets]
    terms = _bases(array, rows, len(keepings[own].packets)).take(seats)
    terms += kept_rows
    return mine, _compact(terms, len(rows) - 1), order
