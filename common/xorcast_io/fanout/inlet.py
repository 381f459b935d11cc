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
_MESSAGES = 32  # in one call
_MANY = 8  # short messages in one read, from which that call pays for its extra copy
_READ_SIZE, _READ_COUNT = 256 << 10, 256  # bytes and messages, in one turn of the event loop
_CONTROL_SIZE = 128
# Linux has these, and Python's socket module does not name them.
_JOINED = socket.IPPROTO_UDP, 104  # UDP_GRO
_STAMP = socket.SOL_SOCKET, 29  # SO_TIMESTAMP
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

_Notes = dict[tuple[int, int], bytes]  # what the kernel says of a message, by level and kind


class Batch(NamedTuple):
    data: memoryview  # valid until the next read
    step: int  # the length of all but the last
    age: float  # seconds since the last one reached the machine, if that is known


class _Run(NamedTuple):
    """Messages of one size."""

    size: int  # of all together
    messages: int
    step: int
    stamp: bytes  # the last one's


class Inlet:
    """For a socket that does not block."""

    def __init__(self, receiving: socket.socket) -> None:
        self.drained = True  # the last `read` has left nothing
        self._socket = receiving
        self._space = np.empty(_READ_SIZE + _MESSAGES * _LONGEST, np.uint8).data
        self._many = _Many(receiving) if _LINUX else None
        self._crowded = False
        for option in (_JOINED, _STAMP) if _LINUX else ():
            with contextlib.suppress(OSError):  # joining needs Linux 5.0
                receiving.setsockopt(*option, 1)

    def read(self) -> Iterator[Batch]:
        receive = self._many.receive if self._many and self._crowded else self._receive
        first = end = step = messages = 0
        stamp, self.drained = b"", False
        while end < _READ_SIZE and messages < _READ_COUNT:
            if not (runs := receive(self._space[end:])):
                self.drained = True
                break
            for run in runs:
                if step and (run.step != step or (end - first) % step):
                    yield Batch(self._space[first:end], step, _age(stamp))
                    first = end
                end, messages, step, stamp = end + run.size, messages + run.messages, *run[2:]
        if step:
            self._crowded = messages >= _MANY and end < messages * _LONGEST // 16
            yield Batch(self._space[first:end], step, _age(stamp))

    def _receive(self, space: memoryview) -> list[_Run]:
        try:
            size, notes, _, _ = self._socket.recvmsg_into([space], _CONTROL_SIZE)
        except OSError:
            return []
        return [_run(size, 1, {(level, kind): value for level, kind, value in notes})]


class _Many:
    """The tables of `recvmmsg`. The kernel writes to these arrays, so they must stay in place."""

    def __init__(self, receiving: socket.socket) -> None:
        self._socket = receiving
        self._call = ctypes.CDLL(None).recvmmsg
        self._rows = np.empty((_MESSAGES, _LONGEST), np.uint8)  # most of it is never touched
        self._controls = np.zeros((_MESSAGES, _CONTROL_SIZE), np.uint8)
        self._vectors = np.zeros(_MESSAGES, _IOVEC)
        self._vectors["base"], self._vectors["size"] = _addresses(self._rows), _LONGEST
        self._messages = np.zeros(_MESSAGES, _MMSGHDR)
        self._address = ctypes.c_void_p(self._messages.ctypes.data)
        headers = self._messages["header"]
        headers["vectors"], headers["count"] = _addresses(self._vectors), 1
        headers["control"] = _addresses(self._controls)
        self._sizes, self._control_sizes = self._messages["size"], headers["control_size"]

    def receive(self, space: memoryview) -> list[_Run]:
        """Lays what it gets end to end."""
        self._control_sizes[:] = _CONTROL_SIZE
        count = max(0, self._call(self._socket.fileno(), self._address, _MESSAGES, 0, None))
        kinds = self._sizes[:count].tolist(), self._control_sizes[:count].tolist()
        runs, first, end = list[_Run](), 0, 0
        for (size, _), alike in groupby(zip(*kinds, strict=True)):
            stop = first + len(list(alike))
            rows = self._rows[first:stop, :size]
            np.ndarray(rows.shape, np.uint8, space, end)[:] = rows
            if _JOINED in (notes := self._notes(stop - 1)):  # each may have a step of its own
                runs += [_run(size, 1, self._notes(one)) for one in range(first, stop)]
            else:
                runs.append(_run(size, len(rows), notes))
            first, end = stop, end + rows.size
        return runs

    def _notes(self, message: int) -> _Notes:
        data, notes = self._controls[message, : self._control_sizes[message]].tobytes(), {}
        while len(data) >= _CMSGHDR.size:
            size, level, kind = _CMSGHDR.unpack_from(data)
            notes[level, kind] = data[socket.CMSG_LEN(0) : size]
            data = data[socket.CMSG_SPACE(len(notes[level, kind])) :]
        return notes


def _run(size: int, messages: int, notes: _Notes) -> _Run:
    step = int.from_bytes(notes.get(_JOINED, b""), sys.byteorder)
    return _Run(size * messages, messages, step or size or 1, notes.get(_STAMP, b""))


def _addresses(table: NDArray[Any]) -> list[int]:
    return [table.ctypes.data + row * table.strides[0] for row in range(len(table))]


def _age(stamp: bytes) -> float:
    """Seconds since the kernel stamped a datagram, unless the clock was set meanwhile."""
    seconds, microseconds = _TIMEVAL.unpack(stamp) if stamp else (0, 0)
    age: float = time.time() - seconds - microseconds / 1e6
    return age if 0 < age < 10 else 0.0
