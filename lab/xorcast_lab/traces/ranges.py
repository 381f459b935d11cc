"""Responses with status 206: where they lie in their files, and how they count in slots."""

import numpy as np
from numpy.typing import NDArray

from xorcast_lab.model.workload import MAX_FILE_SIZE, Integers
from xorcast_lab.traces.base import NO_SIZE

Numbers = NDArray[np.int32]


def place(
    users: Numbers, files: Numbers, offsets: Integers, lengths: Integers, sizes: Integers
) -> tuple[Integers, Integers]:
    """The parts' offsets with none left out, and the files' sizes grown to hold their parts.

    The parts are in order of time. Where offsets are missing, a user is taken to read the file
    from its start, one part after the other, and to start again at its end if its size is known.
    """
    offsets, sizes = offsets.copy(), sizes.copy()
    longest = np.full(len(sizes), NO_SIZE)
    np.maximum.at(longest, files, lengths)
    trusted = sizes >= np.maximum(longest, 1)  # a smaller one is that of a broken-off download
    logged = offsets != NO_SIZE
    np.maximum.at(sizes, files[logged], (offsets + lengths)[logged])
    if len(open_ := np.flatnonzero(~logged)):
        order, first = _by_reader(users[open_], files[open_])
        rows = open_[order]
        before = np.cumsum(lengths[rows]) - lengths[rows]
        before -= before[first][np.cumsum(first) - 1]
        ends = np.where(trusted, sizes, MAX_FILE_SIZE)[files[rows]]
        offsets[rows] = np.minimum(before % ends, ends - lengths[rows])
        np.maximum.at(sizes, files[rows], offsets[rows] + lengths[rows])
    return offsets, sizes


def join(
    users: Numbers, files: Numbers, offsets: Integers, lengths: Integers, sizes: Integers
) -> tuple[Integers, Numbers, Integers]:
    """Requests as slots take them, for whole files only: the rows kept, their files, and sizes.

    Parts that one user reads end to end are one request. If that is not the whole file, it is for
    a file of its own, which those share who read just the same. So no byte is added or lost.
    """
    if not len(parts := np.flatnonzero(lengths != sizes[files])):
        return np.arange(len(files)), files, sizes
    order, first = _by_reader(users[parts], files[parts])
    parts = parts[order]
    first[1:] |= offsets[parts[1:]] != (offsets + lengths)[parts[:-1]]
    heads = parts[first]
    totals = np.add.reduceat(lengths[parts], np.flatnonzero(first))
    short = totals != sizes[files[heads]]
    pieces = np.c_[files[heads], offsets[heads], totals][short]
    distinct, numbers = np.unique(pieces, axis=0, return_inverse=True)
    files, kept = files.copy(), np.ones(len(files), bool)
    files[heads[short]] = len(sizes) + numbers.ravel()
    kept[parts[~first]] = False
    return np.flatnonzero(kept), files[kept], np.r_[sizes, distinct[:, 2]]


def _by_reader(users: Numbers, files: Numbers) -> tuple[Integers, NDArray[np.bool_]]:
    """An order that puts each user's requests for a file together, and where each group starts."""
    pairs = users.astype(np.int64) << 32 | files
    order = np.argsort(pairs, kind="stable")
    return order, np.diff(pairs[order], prepend=-1) != 0
