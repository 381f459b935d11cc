"""The datagram: a 16-byte header, a body and a 16-byte tag. `cipher.py` says what the tag covers.

At a gigabit there are 87,000 a second, so no Python runs for each one in the usual cases.
"""

import hmac
import struct
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import count as counting
from itertools import pairwise, repeat
from typing import NamedTuple

import numpy as np
from cryptography.exceptions import InvalidTag

from xorcast.buffers import Bytes
from xorcast.repair.cipher import Ciphers

# run (16 bits), serial (48) | block (40), index (15), count (9). A count of 0 marks a poll.
HEADER = struct.Struct(">QQ")
OVERHEAD = HEADER.size + 16
BULK = 1 << 14  # in the index
MAX_COUNT = 256  # source datagrams in a block
MAX_BLOCK_SIZE = 512 << 10
MAX_OPEN_BLOCKS = 8192  # sent, and not yet confirmed by every listener
MAX_OPEN_BYTES = 64 << 20
_NEXT = np.array([1, 1 << 9], np.uint64)  # how a header differs from the one before it
_STEPS = np.arange(MAX_COUNT, dtype=np.uint64)[:, None] * _NEXT


def body_size(datagram_size: int) -> int:
    """RaptorQ works on multiples of 8 bytes."""
    return (datagram_size - OVERHEAD) // 8 * 8


def most_bodies(size: int) -> int:
    """In one block."""
    return max(1, min(MAX_COUNT, MAX_BLOCK_SIZE // size))


@dataclass(frozen=True, slots=True)
class Burst:
    """Datagrams that lie end to end, all `step` bytes long but the last."""

    data: bytes = b""
    step: int = 1

    @classmethod
    def of(cls, datagrams: Sequence[bytes]) -> "Burst":
        return cls(b"".join(datagrams), len(datagrams[0])) if datagrams else cls()

    def __len__(self) -> int:
        return -(-len(self.data) // self.step)

    def __iter__(self) -> Iterator[bytes]:
        return (self.data[at : at + self.step] for at in range(0, len(self.data), self.step))


class Sealer:
    """Numbers and seals one run's datagrams. No serial repeats, so no nonce does."""

    def __init__(self, key: bytes) -> None:
        self.serial = 0  # of the last datagram
        self.rekey(key)

    def rekey(self, key: bytes) -> None:
        self.ciphers = Ciphers(key)
        self._run = self.ciphers.run << 48

    def seal(self, block: int, index: int, count: int, body: Bytes) -> bytes:
        return self._seal(block, index, count, [body])

    def seal_burst(self, block: int, index: int, count: int, data: Bytes, size: int) -> Burst:
        """Datagrams for the bodies of `size` bytes from `index` on."""
        full, rest = divmod(len(data), size)
        if index & BULK and full > 4:
            laid = self._lay_out(block << 24 | index << 9 | count, data, full, size)
            tail = self.seal(block, index + full, count, data[-rest:]) if rest else b""
            return Burst(laid + tail, size + OVERHEAD)
        bodies = _splitter(f"{size}s", full).unpack_from(data)
        last = [data[-rest:]] if rest else []
        return Burst(self._seal(block, index, count, [*bodies, *last]), size + OVERHEAD)

    def _seal(self, block: int, index: int, count: int, bodies: Sequence[Bytes]) -> bytes:
        first = self._run | self.serial + 1
        self.serial += len(bodies)
        places = counting(block << 24 | index << 9 | count, 1 << 9)
        parts = [b""] * (2 * len(bodies))
        parts[::2] = headers = list(map(HEADER.pack, range(first, first + len(bodies)), places))
        if index & BULK:
            parts[1::2] = map(
                b"".join, zip(bodies, map(self.ciphers.tags_of, headers), strict=True)
            )
        else:
            parts[1::2] = map(self.ciphers.single.encrypt, headers, bodies, repeat(None))
        return b"".join(parts)

    def _lay_out(self, place: int, data: Bytes, count: int, size: int) -> bytes:
        first = np.array([self._run | self.serial + 1, place], np.uint64)
        self.serial += count
        headers = (first + _STEPS[:count]).astype(">u8").tobytes()
        rows = np.empty((count, size + OVERHEAD), np.uint8)
        rows[:, : HEADER.size] = np.ndarray((count, 16), np.uint8, headers)
        rows[:, HEADER.size : -16] = np.ndarray((count, size), np.uint8, data)
        rows[:, -16:] = np.ndarray((count, 16), np.uint8, self.ciphers.tags_of(headers))
        return rows.tobytes()


class Series(NamedTuple):
    """Genuine datagrams of one block and length, whose serials and indices go up by one."""

    serial: int
    block: int
    first_index: int
    block_count: int
    bodies: list[bytes]
    bulk: bool  # the bodies are still sealed, and unchecked


class Opener:
    """Opens one run's datagrams, and counts the others."""

    def __init__(self, key: bytes) -> None:
        self.dropped: Counter[str] = Counter()
        self._ciphers = [Ciphers(key)]  # the one in use, and perhaps the next
        self._former: list[Ciphers] = []  # blocks that were sealed with it may still be coming

    def expect(self, key: bytes) -> None:
        """The key in use holds until a datagram comes under this one."""
        self._ciphers = [*self._ciphers, Ciphers(key)][-2:]

    def open(self, data: memoryview, step: int) -> Iterator[Series]:
        """Of datagrams that lie end to end, all `step` bytes long but the last."""
        count = len(data) // step if step >= OVERHEAD and len(data) >= 2 * step else 0
        for first, last in pairwise(_edges(data, count, step)) if count else ():
            datagrams = data[first * step : last * step]
            if series := self._series(datagrams, step):
                yield series
            else:
                yield from self._one_by_one(datagrams, step)
        if count * step < len(data) or not count:
            yield from self._one_by_one(data[count * step :], step)

    def open_block(self, number: int, block: bytes) -> bytes | None:
        """Of bulk bodies. None if one of them was forged."""
        ciphers = _named(block, self._ciphers + self._former)
        if (data := ciphers.open_block(number, block) if ciphers else None) is None:
            self.dropped["forged"] += 1
        return data

    def _one_by_one(self, data: memoryview, step: int) -> Iterator[Series]:
        for start in range(0, len(data) or 1, step or 1):
            datagram = data[start : start + step]
            if len(datagram) < OVERHEAD:
                self.dropped["truncated"] += 1
            elif series := self._series(datagram, len(datagram)):
                yield series
            else:
                self.dropped["forged" if _named(datagram, self._ciphers) else "stray"] += 1

    def _series(self, datagrams: memoryview, step: int) -> Series | None:
        """None unless all are genuine."""
        if not (ciphers := _named(datagrams, self._ciphers)):
            return None
        (numbering, place), count = HEADER.unpack_from(datagrams), len(datagrams) // step
        if bulk := bool(place >> 9 & BULK):
            headers = np.ndarray(count, "V16", datagrams, 0, step).tobytes()
            tags = np.ndarray(count, "V16", datagrams, step - 16, step).tobytes()
            if not hmac.compare_digest(ciphers.tags_of(headers), tags):
                return None
            bodies = list(_splitter(f"16x{step - OVERHEAD}s16x", count).unpack(datagrams))
        else:
            parts = _splitter(f"16s{step - HEADER.size}s", count).unpack(datagrams)
            try:
                bodies = list(map(ciphers.single.decrypt, parts[::2], parts[1::2], repeat(None)))
            except InvalidTag:
                return None
        if ciphers is not self._ciphers[0]:
            self._former, self._ciphers = self._ciphers[:1], [ciphers]
        index = place >> 9 & BULK - 1
        return Series(numbering % (1 << 48), place >> 24, index, place & 0x1FF, bodies, bulk)


def _named(data: Bytes, among: Sequence[Ciphers]) -> Ciphers | None:
    run = int.from_bytes(data[:2])
    return next((ciphers for ciphers in among if ciphers.run == run), None)


def _edges(data: memoryview, count: int, step: int) -> list[int]:
    """Where series begin and end: wherever the serial or the index does not go up by one."""
    headers = np.ndarray((count, 2), ">u8", data, 0, (step, 8)).astype(np.uint64)
    wrong = headers[1:] - headers[:-1] != _NEXT
    return [0, *(np.flatnonzero(wrong[:, 0] | wrong[:, 1]) + 1).tolist(), count]


@lru_cache(maxsize=256)
def _splitter(fields: str, count: int) -> struct.Struct:
    return struct.Struct(fields * count)
