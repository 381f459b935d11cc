"""The datagram: a 16-byte header, a body, and a GMAC tag with the header as its nonce.

Checking a tag costs a call, and at a gigabit the calls cost more than the bytes. So a long burst
ends with a voucher: one more datagram, whose body is a tag for the whole burst.
"""

import hashlib
import struct
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import chain, groupby, repeat
from itertools import count as counting
from operator import sub
from typing import NamedTuple

import numpy as np
from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers import Cipher, CipherContext, algorithms, modes
from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from numpy.typing import NDArray

from xorcast.placement import Bytes

# run (16 bits), serial (48) | block (40), index (15), count (9).
# A count of 0 marks a poll, or with an index a voucher for so many datagrams.
HEADER = struct.Struct(">QQ")
_TAG_SIZE = 16
OVERHEAD = HEADER.size + _TAG_SIZE
VOUCHER_SIZE = OVERHEAD + _TAG_SIZE
KEY_SIZE = 32  # half for the tags, half for the cipher
CIPHER_ROOM = 15  # bytes that `update_into` may ask for beyond its output
MAX_COUNT = 256  # source datagrams in a block
MAX_BLOCK_SIZE = 512 << 10
MAX_OPEN_BLOCKS = 8192  # sent, and not yet confirmed by every listener
MAX_OPEN_BYTES = 64 << 20


def body_size(datagram_size: int) -> int:
    """RaptorQ works on multiples of 8 bytes."""
    return (datagram_size - OVERHEAD) // 8 * 8


def most_bodies(size: int) -> int:
    """In one block."""
    return max(1, min(MAX_COUNT, MAX_BLOCK_SIZE // size))


def frame_cipher(key: bytes, block: int) -> CipherContext:
    """Encrypts, or decrypts, the frame that begins with this block."""
    return Cipher(algorithms.AES(key[16:]), modes.CTR((block << 64).to_bytes(16))).encryptor()


def _run_of(key: bytes) -> int:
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
    """Numbers and tags one run's datagrams. No serial repeats, so no nonce does."""

    def __init__(self, key: bytes) -> None:
        self.serial = 0  # of the last datagram
        self._run = _run_of(key) << 48
        self._gmac = AESGCM(key[:16]).encrypt

    def seal(self, block: int, index: int, count: int, body: Bytes) -> bytes:
        self.serial += 1
        header = HEADER.pack(self._run | self.serial, block << 24 | index << 9 | count)
        return b"".join((header, body, self._gmac(header, b"", body)))

    def seal_burst(self, block: int, index: int, count: int, data: Bytes, size: int) -> Burst:
        """Datagrams for the bodies of `size` bytes from `index` on."""
        bodies = _bodies(len(data), size).unpack(data)
        first = self._run | self.serial + 1
        self.serial += len(bodies)
        places = counting(block << 24 | index << 9 | count, 1 << 9)
        headers = list(map(HEADER.pack, range(first, first + len(bodies)), places))
        tags = map(self._gmac, headers, repeat(b""), bodies)
        parts = chain.from_iterable(zip(headers, bodies, tags, strict=True))
        return Burst(b"".join(parts), size + OVERHEAD)

    def vouch(self, block: int, burst: Burst) -> Burst:
        """The last burst, which must be of full datagrams, followed by its voucher."""
        tag = self._gmac((self._run | self.serial + 1).to_bytes(8) + bytes(4), b"", burst.data)
        return Burst(burst.data + self.seal(block, len(burst), 0, tag), burst.step)


class Series(NamedTuple):
    """Genuine datagrams of one block, whose serials and indices go up by one from these."""

    serial: int
    block: int
    first_index: int
    block_count: int
    bodies: NDArray[np.uint8]  # a row for each


class Checker:
    """Picks one run's genuine datagrams, with no Python run for each in the usual cases."""

    def __init__(self, key: bytes, size: int) -> None:
        self.dropped: Counter[str] = Counter()
        self._run = _run_of(key)
        self._check = AESGCM(key[:16]).decrypt
        self._step = size + OVERHEAD

    def genuine(self, data: memoryview, step: int) -> Iterator[Series]:
        """Of datagrams that lie end to end, all `step` bytes long but the last."""
        if step != self._step or len(data) <= step:
            yield from self._one_by_one(data, step)
            return
        end = len(data) - len(data) % step
        vouched = end - self._vouched(data[:end], data[end:])
        for series in self._cut(data[:vouched]):
            if self._all_genuine(series):
                yield _series(series, step)
            else:
                yield from self._one_by_one(series, step)
        if vouched < end:
            yield _series(data[vouched:end], step)
        if end < len(data):
            yield from self._one_by_one(data[end:], step)

    def _vouched(self, datagrams: memoryview, last: memoryview) -> int:
        """For how many bytes at their end the last datagram vouches."""
        if len(last) != VOUCHER_SIZE:
            return 0
        size: int = (HEADER.unpack_from(last)[1] >> 9 & 0x7FFF) * self._step
        if not 0 < size <= len(datagrams):
            return 0
        try:
            self._check(bytes(last[:8]) + bytes(4), last[16:32], datagrams[-size:])
        except InvalidTag:
            return 0
        return size

    def _cut(self, datagrams: memoryview) -> Iterator[memoryview]:
        """Wherever the serial or the index does not go up by one."""
        count, start = len(datagrams) // self._step, 0
        fields = _headers(count, self._step).unpack(datagrams)
        serials = map(sub, fields[::2], range(count))
        places = map(sub, fields[1::2], range(0, count << 9, 1 << 9))
        for _, series in groupby(zip(serials, places, strict=True)):
            size = len(list(series)) * self._step
            yield datagrams[start : start + size]
            start += size

    def _all_genuine(self, datagrams: memoryview) -> bool:
        parts = _parts(len(datagrams) // self._step, self._step).unpack(datagrams)
        try:
            return not any(map(self._check, parts[::3], parts[2::3], parts[1::3]))
        except InvalidTag:
            return False

    def _one_by_one(self, data: memoryview, step: int) -> Iterator[Series]:
        for start in range(0, len(data) or 1, step or 1):
            datagram = data[start : start + step]
            if len(datagram) < OVERHEAD:
                self.dropped["truncated"] += 1
            elif int.from_bytes(datagram[:2]) != self._run:
                self.dropped["stray"] += 1
            else:
                try:
                    self._check(datagram[:16], datagram[-_TAG_SIZE:], datagram[16:-_TAG_SIZE])
                except InvalidTag:
                    self.dropped["forged"] += 1
                else:
                    yield _series(datagram, len(datagram))


def _series(datagrams: memoryview, step: int) -> Series:
    numbering, place = HEADER.unpack_from(datagrams)
    shape = (len(datagrams) // step, step - OVERHEAD)
    bodies = np.ndarray(shape, np.uint8, datagrams, HEADER.size, (step, 1))
    return Series(numbering % (1 << 48), place >> 24, place >> 9 & 0x7FFF, place & 0x1FF, bodies)


@lru_cache(maxsize=256)
def _bodies(length: int, size: int) -> struct.Struct:
    return struct.Struct(f"{size}s" * (length // size) + f"{length % size}s" * bool(length % size))


@lru_cache(maxsize=256)
def _headers(count: int, step: int) -> struct.Struct:
    return struct.Struct(">" + f"QQ{step - HEADER.size}x" * count)


@lru_cache(maxsize=256)
def _parts(count: int, step: int) -> struct.Struct:
    return struct.Struct(f"16s{step - OVERHEAD}s16s" * count)
