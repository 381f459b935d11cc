"""Takes the datagrams that wait at a socket, in batches of one size that lie end to end.

A call into the kernel for each datagram would be a fifth of a client's work, wherever the network
card does not join them. Linux gives many in one call, `recvmmsg`, which Python does not offer.
"""

import contextlib
import ctypes
import socket
import struct
import sys
import time
from collections.abc import Iterator
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

_LINUX = sys.platform == "linux"
_LONGEST = 1 << 16  # of a datagram, or of several that the kernel has joined
_MESSAGES = 64  # in one call
_BATCH_SIZE = 256 << 10
_CONTROL_SIZE = 128
# Linux has these, and Python's socket module does not name them.
_UDP_GRO, _SO_TIMESTAMP = 104, 29
_TIMEVAL = struct.Struct("ll")
_CMSGHDR = struct.Struct("Nii")
_IOVEC = np.dtype([("base", np.uintp), ("size", np.uintp)])
_MSGHDR = np.dtype(
    [
        *(("name", np.uintp), ("name_size", np.uint32), ("vectors", np.uintp)),
        *(("count", np.uintp), ("control", np.uintp), ("control_size", np.uintp)),
        ("flags", np.intc),
    ],
    align=True,
)
_MMSGHDR = np.dtype([("header", _MSGHDR), ("size", np.uintc)], align=True)


class Batch(NamedTuple):
    data: memoryview  # valid until the next batch is taken
    step: int  # the length of all but the last
    age: float  # seconds since the last one reached the machine, if that is known


class Inlet:
    """For a socket that does not block."""

    def __init__(self, receiving: socket.socket) -> None:
        self.drained = True  # the last `read` has left nothing
        self._socket = receiving
        self._batch = np.empty(_BATCH_SIZE, np.uint8)
        self._rows = np.empty((_MESSAGES, _LONGEST), np.uint8)  # most of it is never touched
        self._controls = np.zeros((_MESSAGES, _CONTROL_SIZE), np.uint8)
        self._vectors = np.zeros(_MESSAGES, _IOVEC)
        self._vectors["base"], self._vectors["size"] = _addresses(self._rows), _LONGEST
        self._messages = np.zeros(_MESSAGES, _MMSGHDR)
        headers = self._messages["header"]
        headers["vectors"], headers["count"] = _addresses(self._vectors), 1
        headers["control"] = _addresses(self._controls)
        self._sizes, self._control_sizes = self._messages["size"], headers["control_size"]
        self._receive = self._receive_singly
        if _LINUX:
            self._receive, self._call = self._receive_at_once, ctypes.CDLL(None).recvmmsg
            self._address = ctypes.c_void_p(self._messages.ctypes.data)
            for option in ((socket.IPPROTO_UDP, _UDP_GRO), (socket.SOL_SOCKET, _SO_TIMESTAMP)):
                with contextlib.suppress(OSError):  # joining needs Linux 5.0
                    receiving.setsockopt(*option, 1)

    def read(self) -> Iterator[Batch]:
        """About a batch's size in all, so that the event loop gets its turn."""
        end = step = taken = 0
        stamp, self.drained = b"", False
        while taken < _BATCH_SIZE and not self.drained:
            count = self._receive()
            self.drained = count < _MESSAGES
            for rows, their_step, their_stamp in self._runs(count):
                if step and (their_step != step or end % step or end + rows.size > _BATCH_SIZE):
                    yield Batch(self._batch.data[:end], step, _age(stamp))
                    end = 0
                self._batch[end : end + rows.size].reshape(rows.shape)[:] = rows
                end, step, stamp = end + rows.size, their_step, their_stamp
                taken += max(rows.size, 1024 * len(rows))
        if step:
            yield Batch(self._batch.data[:end], step, _age(stamp))

    def _runs(self, count: int) -> Iterator[tuple[NDArray[np.uint8], int, bytes]]:
        """Messages of one size, no more than fit a batch; with their step and the last stamp."""
        first, kinds = 0, (self._sizes[:count].tolist(), self._control_sizes[:count].tolist())
        for (size, _), alike in groupby(zip(*kinds, strict=True)):
            stop = first + len(list(alike))
            while first < stop:
                joined = (socket.IPPROTO_UDP, _UDP_GRO) in (notes := self._notes(first))
                last = first if joined else min(stop, first + _BATCH_SIZE // max(size, 1)) - 1
                notes = notes if last == first else self._notes(last)
                step = int.from_bytes(notes.get((socket.IPPROTO_UDP, _UDP_GRO), b""), sys.byteorder)
                stamp = notes.get((socket.SOL_SOCKET, _SO_TIMESTAMP), b"")
                yield self._rows[first : last + 1, :size], step or size or 1, stamp
                first = last + 1

    def _notes(self, message: int) -> dict[tuple[int, int], bytes]:
        """What the kernel says of a message, by level and kind."""
        data, notes = self._controls[message, : self._control_sizes[message]].tobytes(), {}
        while len(data) >= _CMSGHDR.size:
            size, level, kind = _CMSGHDR.unpack_from(data)
            notes[level, kind] = data[socket.CMSG_LEN(0) : size]
            data = data[socket.CMSG_SPACE(len(notes[level, kind])) :]
        return notes

    def _receive_at_once(self) -> int:
        self._control_sizes[:] = _CONTROL_SIZE
        count: int = self._call(self._socket.fileno(), self._address, _MESSAGES, 0, None)
        return max(count, 0)

    def _receive_singly(self) -> int:
        for count, row in enumerate(self._rows):
            try:
                self._sizes[count] = self._socket.recv_into(row.data)
            except OSError:
                return count
        return _MESSAGES


def _addresses(table: NDArray[Any]) -> list[int]:
    return [table.ctypes.data + row * table.strides[0] for row in range(len(table))]


def _age(stamp: bytes) -> float:
    """Seconds since the kernel stamped a datagram, unless the clock was set meanwhile."""
    seconds, microseconds = _TIMEVAL.unpack(stamp) if stamp else (0, 0)
    age: float = time.time() - seconds - microseconds / 1e6
    return age if 0 < age < 10 else 0.0
