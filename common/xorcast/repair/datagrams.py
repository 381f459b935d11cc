"""The datagram: a 16-byte header, and a body under AES-GCM with the header as its nonce.

At a gigabit there are 87,000 a second, so no Python runs for each one in the usual cases.
"""

import hashlib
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
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from xorcast.buffers import Bytes

# run (16 bits), serial (48) | block (40), index (15), count (9). A count of 0 marks a poll.
HEADER = struct.Struct(">QQ")
OVERHEAD = HEADER.size + 16
KEY_SIZE = 16
MAX_COUNT = 256  # source datagrams in a block
MAX_BLOCK_SIZE = 512 << 10
MAX_OPEN_BLOCKS = 8192  # sent, and not yet confirmed by every listener
MAX_OPEN_BYTES = 64 << 20
_NEXT = np.array([1, 1 << 9], np.uint64)  # how a header differs from the one before it


def body_size(datagram_size: int) -> int:
    """RaptorQ works on multiples of 8 bytes."""
    return (datagram_size - OVERHEAD) // 8 * 8


def most_bodies(size: int) -> int:
    """In one block."""
    return max(1, min(MAX_COUNT, MAX_BLOCK_SIZE // size))


def run_of(key: bytes) -> int:
    """Tells another run's datagrams from ours cheaply. It is public, hence the hash."""
    return int.from_bytes(hashlib.sha256(key).digest()[:2])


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
        self._run = run_of(key) << 48
        self._encrypt = AESGCM(key).encrypt

    def seal(self, block: int, index: int, count: int, body: Bytes) -> bytes:
        return self._seal(block, index, count, [body])

    def seal_burst(self, block: int, index: int, count: int, data: Bytes, size: int) -> Burst:
        """Datagrams for the bodies of `size` bytes from `index` on."""
        full, rest = divmod(len(data), size)
        bodies = _splitter(f"{size}s", full).unpack_from(data)
        last = [data[-rest:]] if rest else []
        return Burst(self._seal(block, index, count, [*bodies, *last]), size + OVERHEAD)

    def _seal(self, block: int, index: int, count: int, bodies: Sequence[Bytes]) -> bytes:
        first = self._run | self.serial + 1
        self.serial += len(bodies)
        places = counting(block << 24 | index << 9 | count, 1 << 9)
        parts = [b""] * (2 * len(bodies))
        parts[::2] = headers = list(map(HEADER.pack, range(first, first + len(bodies)), places))
        parts[1::2] = map(self._encrypt, headers, bodies, repeat(None))
        return b"".join(parts)


class Series(NamedTuple):
    """Genuine datagrams of one block and length, whose serials and indices go up by one."""

    serial: int
    block: int
    first_index: int
    block_count: int
    bodies: list[bytes]


class Opener:
    """Opens one run's datagrams, and counts the others."""

    def __init__(self, key: bytes) -> None:
        self.dropped: Counter[str] = Counter()
        self._ciphers = {run_of(key): AESGCM(key)}  # the one in use, and perhaps the next

    def expect(self, key: bytes) -> None:
        """The key in use holds until a datagram comes under this one."""
        self._ciphers = dict([*self._ciphers.items(), (run_of(key), AESGCM(key))][-2:])

    def open(self, data: memoryview, step: int) -> Iterator[Series]:
        """Of datagrams that lie end to end, all `step` bytes long but the last."""
        count = len(data) // step if step >= OVERHEAD and len(data) >= 2 * step else 0
        for first, last in pairwise(_edges(data, count, step)) if count else ():
            datagrams = data[first * step : last * step]
            parts = _splitter(f"16s{step - HEADER.size}s", last - first).unpack(datagrams)
            try:
                decrypt = self._ciphers[int.from_bytes(datagrams[:2])].decrypt
                bodies = list(map(decrypt, parts[::2], parts[1::2], repeat(None)))
            except (InvalidTag, KeyError):
                yield from self._one_by_one(datagrams, step)
            else:
                yield self._genuine(datagrams, bodies)
        if count * step < len(data) or not count:
            yield from self._one_by_one(data[count * step :], step)

    def _one_by_one(self, data: memoryview, step: int) -> Iterator[Series]:
        for start in range(0, len(data) or 1, step or 1):
            datagram = data[start : start + step]
            if len(datagram) < OVERHEAD:
                self.dropped["truncated"] += 1
            elif not (cipher := self._ciphers.get(int.from_bytes(datagram[:2]))):
                self.dropped["stray"] += 1
            else:
                try:
                    body = cipher.decrypt(datagram[: HEADER.size], datagram[HEADER.size :], None)
                except InvalidTag:
                    self.dropped["forged"] += 1
                else:
                    yield self._genuine(datagram, [body])

    def _genuine(self, datagrams: memoryview, bodies: list[bytes]) -> Series:
        numbering, place = HEADER.unpack_from(datagrams)
        if (run := numbering >> 48) != next(iter(self._ciphers)):
            self._ciphers = {run: self._ciphers[run]}
        serial = numbering % (1 << 48)
        return Series(serial, place >> 24, place >> 9 & 0x7FFF, place & 0x1FF, bodies)


def _edges(data: memoryview, count: int, step: int) -> list[int]:
    """Where series begin and end: wherever the serial or the index does not go up by one."""
    headers = np.ndarray((count, 2), ">u8", data, 0, (step, 8)).astype(np.uint64)
    wrong = headers[1:] - headers[:-1] != _NEXT
    return [0, *(np.flatnonzero(wrong[:, 0] | wrong[:, 1]) + 1).tolist(), count]


@lru_cache(maxsize=256)
def _splitter(fields: str, count: int) -> struct.Struct:
    return struct.Struct(fields * count)
