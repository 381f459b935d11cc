"""From an array and its askers to the row numbers that the encoder and the decoder use.

`rows` are the askers' rows in the array, and `ranks` order their widths, 0 for the widest.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from xorcast.placement.arrays import KEPT, Array, Indices, Keeping, Stretches

_ABSENT = 1 << 30  # past the end of any stack
_SPARSE = 3  # if fewer than one in so many symbols are sent, the others get no place in the table


class Encoding(NamedTuple):
    size: int  # symbols in the table into which the packets are XORed
    targets: Iterable[Stretches]  # for each asker, its packets' places in the table
    sent: Indices | None  # the table's symbols in the payload's order; None for all, as they lie


class Decoding(NamedTuple):
    mine: Indices  # the places in the payload of one asker's symbols
    terms: Indices  # lanes × those symbols: what cancels the other terms, in a stack of shares
    order: Indices  # each packet's place among the decoded ones, followed by the kept ones


def encoding_indices(array: Array, rows: tuple[int, ...], ranks: tuple[int, ...]) -> Encoding:
    if not any(ranks) and array.count([rows]) == [array.symbols]:
        return Encoding(array.symbols, map(array.stretches, rows), None)
    sent = _sent(array, rows, ranks)
    if _SPARSE * len(sent) >= array.symbols:
        return Encoding(array.symbols, map(array.stretches, rows), sent)
    places = _places(array, sent)
    return Encoding(len(sent), (Stretches(1, places[array.cells[row]]) for row in rows), None)


def decoding_indices(
    array: Array,
    rows: tuple[int, ...],
    ranks: tuple[int, ...],
    own: int,
    keepings: tuple[Keeping, ...],
) -> Decoding:
    lacking = array.lacking(rows[own])
    order = keepings[own].rows + np.intp(len(lacking))
    order[lacking] = np.arange(len(lacking))
    if len(rows) == 1:
        return Decoding(np.arange(len(lacking)), np.empty((0, len(lacking)), np.intp), order)
    mine = _places(array, _sent(array, rows, ranks)).take(array.cells[rows[own]].take(lacking))
    seats, packets = array.others(rows[own])
    bases = _bases(array, rows, len(keepings[own].packets))
    terms = np.empty(seats.shape, np.int32)
    if keepings.count(keepings[0]) == len(keepings):
        for lane, lane_seats, lane_packets in zip(terms, seats, packets, strict=True):
            np.add(bases.take(lane_seats), keepings[0].rows.take(lane_packets), out=lane)
    else:
        asker = _bases(array, rows, 1).take(seats).clip(max=len(rows) - 1)
        kept_rows = np.stack([keeping.rows for keeping in keepings])[asker, packets]
        np.add(bases.take(seats), kept_rows, out=terms)
    if 2 * (len(rows) - 1) <= len(terms):  # absent seats leave most lanes blank
        terms.sort(axis=0)
        terms = terms[: len(rows) - 1]
    return Decoding(mine, terms, order)


def _sent(array: Array, rows: tuple[int, ...], ranks: tuple[int, ...]) -> Indices:
    groups: list[list[int]] = [[] for _ in range(max(ranks) + 1)]
    for row, rank in zip(rows, ranks, strict=True):
        groups[rank].append(row)
    return array.needed(groups)


def _places(array: Array, sent: Indices) -> Indices:
    """Each sent symbol's place in the payload. KEPT gives the place past them."""
    places = np.empty(array.symbols + 1, np.int32)
    places[sent] = np.arange(len(sent), dtype=np.int32)
    places[KEPT] = len(sent)
    return places


def _bases(array: Array, rows: tuple[int, ...], count: int) -> Indices:
    """Where each row of the array begins in a stack with `count` packets for each asker."""
    bases = np.full(array.seats + 1, _ABSENT, np.int32)
    bases[list(rows)] = np.arange(len(rows)) * count
    return bases
