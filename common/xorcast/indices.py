"""From an array and its askers to the row numbers that the encoder and the decoder gather.

`rows` are the askers' rows in the array, and `ranks` order their widths, 0 for the widest.
The results are cached, since under load the same seats ask slot after slot.
"""

from functools import lru_cache

import numpy as np

from xorcast.arrays import KEPT, Array, Indices, Keeping

_ABSENT = 1 << 40  # past the end of any stack


def _sent(array: Array, rows: tuple[int, ...], ranks: tuple[int, ...]) -> Indices:
    """The symbols that are sent, in the order of the payload."""
    unneeded = len(rows)
    rank_of = np.full(array.seats + 1, unneeded, np.int16)
    rank_of[list(rows)] = ranks
    widest = rank_of.take(array.terms[0]).min(axis=0)
    needed = np.flatnonzero(widest != unneeded)
    return needed[np.argsort(widest[needed], kind="stable")] if any(ranks) else needed


def _bases(array: Array, rows: tuple[int, ...], count: int) -> Indices:
    """Where each row of the array begins in a stack with `count` packets for each asker."""
    bases = np.full(array.seats + 1, _ABSENT, np.intp)
    bases[list(rows)] = np.arange(len(rows)) * count
    return bases


def _compact(terms: Indices, askers: int) -> Indices:
    """The same terms in fewer lanes, where absent seats leave many of them blank."""
    if askers < len(terms):
        terms = np.sort(terms, axis=0)[:askers]
    return np.ascontiguousarray(terms[(terms < _ABSENT).any(axis=1)])


@lru_cache(maxsize=8)
def encoding_indices(array: Array, rows: tuple[int, ...], ranks: tuple[int, ...]) -> Indices:
    """For each symbol that is sent, the rows of the encoder's stack that it sums."""
    if len(rows) == 1:
        cells = array.cells[rows[0]]
        return np.argsort(cells)[None, np.count_nonzero(cells == KEPT) :]
    sent = _sent(array, rows, ranks)
    seats, packets = (table.take(sent, axis=1) for table in array.terms)
    return _compact(_bases(array, rows, array.packets).take(seats) + packets, len(rows))


@lru_cache(maxsize=12)
def decoding_indices(
    array: Array,
    rows: tuple[int, ...],
    ranks: tuple[int, ...],
    own: int,
    keepings: tuple[Keeping, ...],
) -> tuple[Indices, Indices, Indices]:
    """One asker's symbols, the kept rows that cancel their other terms, and the packets' order."""
    cells = array.cells[rows[own]]
    lacking = np.flatnonzero(cells != KEPT)
    symbols = cells[lacking]
    order = keepings[own].rows + np.intp(len(lacking))
    order[lacking] = np.arange(len(lacking))
    sent = _sent(array, rows, ranks) if len(rows) > 1 else np.sort(symbols)
    position = np.empty(array.symbols, np.intp)
    position[sent] = np.arange(len(sent))
    if len(rows) == 1:
        return position[symbols], np.empty((0, len(symbols)), np.intp), order
    seats, packets = (table.take(symbols, axis=1) for table in array.terms)
    bases = _bases(array, rows, len(keepings[own].packets))
    bases[rows[own]] = _ABSENT
    if keepings.count(keepings[0]) == len(keepings):
        kept_rows = keepings[0].rows.take(packets)
    else:
        asker = _bases(array, rows, 1).take(seats).clip(max=len(rows) - 1)
        kept_rows = np.stack([keeping.rows for keeping in keepings])[asker, packets]
    terms = bases.take(seats) + np.maximum(kept_rows, 0)
    return position[symbols], _compact(terms, len(rows) - 1), order
