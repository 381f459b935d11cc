"""From an array and its askers to the row numbers that the encoder and the decoder gather.

`rows` are the askers' rows in the array, and `ranks` order their widths, 0 for the widest.
The results are cached, since under load the same seats ask slot after slot.
"""

from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from xorcast.arrays import KEPT, Array, Indices, Keeping

_ABSENT = 1 << 40  # past the end of any stack


def _sent(array: Array, rows: tuple[int, ...], ranks: tuple[int, ...]) -> Indices:
    """The symbols that are sent, in the order of the payload."""
    groups: list[list[int]] = [[] for _ in range(max(ranks) + 1)]
    for row, rank in zip(rows, ranks, strict=True):
        groups[rank].append(row)
    return array.needed(groups)


def _bases(array: Array, rows: tuple[int, ...], count: int) -> Indices:
    """Where each row of the array begins in a stack with `count` packets for each asker."""
    bases = np.full(array.seats + 1, _ABSENT, np.intp)
    bases[list(rows)] = np.arange(len(rows)) * count
    return bases


def _compact(terms: Indices, askers: int) -> Indices:
    """The same terms in fewer lanes, where absent seats leave most of them blank."""
    return np.sort(terms, axis=0)[:askers] if 2 * askers <= len(terms) else terms


@lru_cache(maxsize=8)
def encoding_indices(array: Array, rows: tuple[int, ...], ranks: tuple[int, ...]) -> Indices:
    """For each symbol that is sent, the rows of the encoder's stack that it sums."""
    if len(rows) == 1:
        return _alone(array, rows[0])[None]
    seats, packets = array.terms
    if any(ranks) or array.count([rows]) != [array.symbols]:
        sent = _sent(array, rows, ranks)
        seats, packets = seats.take(sent, axis=1), packets.take(sent, axis=1)
    terms = _bases(array, rows, array.packets).take(seats)
    terms += packets
    return _compact(terms, len(rows))


@lru_cache(maxsize=64)
def _alone(array: Array, row: int) -> Indices:
    """The packets that one seat lacks, in the order of their symbols."""
    cells = array.cells[row]
    return np.argsort(cells)[np.count_nonzero(cells == KEPT) :]


@lru_cache(maxsize=8)
def _others(array: Array, row: int) -> tuple[NDArray[np.int16], NDArray[np.int32]]:
    """The seats and packets of the other terms of one seat's symbols, in the symbols' order."""
    symbols = array.cells[row][_alone(array, row)]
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
    lacking = _alone(array, rows[own])
    order = keepings[own].rows + np.intp(len(lacking))
    order[lacking] = mine = np.arange(len(lacking))
    if len(rows) == 1:
        return mine, np.empty((0, len(mine)), np.intp), order
    mine = array.cells[rows[own]].take(lacking).astype(np.intp)
    if any(ranks) or array.count([rows]) != [array.symbols]:
        sent = _sent(array, rows, ranks)
        position = np.empty(array.symbols, np.intp)
        position[sent] = np.arange(len(sent))
        mine = position.take(mine)
    seats, packets = _others(array, rows[own])
    if keepings.count(keepings[0]) == len(keepings):
        kept_rows = keepings[0].rows.take(packets)
    else:
        asker = _bases(array, rows, 1).take(seats).clip(max=len(rows) - 1)
        kept_rows = np.stack([keeping.rows for keeping in keepings])[asker, packets]
    terms = _bases(array, rows, len(keepings[own].packets)).take(seats)
    terms += kept_rows
    return mine, _compact(terms, len(rows) - 1), order
