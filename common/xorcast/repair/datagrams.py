"""The datagram: a 16-byte header, and a body under AES-GCM with the header as its nonce."""

import hashlib
import struct
from collections.abc import Sequence
from itertools import count as counting
from itertools import repeat

from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from xorcast.placement import Bytes

# run (16 bits), serial (48) | block (40), index (15), count (9). A count of 0 marks a poll.
HEADER = struct.Struct(">QQ")
OVERHEAD = HEADER.size + 16
KEY_SIZE = 16
SERIAL_MASK = (1 << 48) - 1
MAX_COUNT = 256  # source datagrams in a block
MAX_BLOCK_SIZE = 512 << 10
MAX_OPEN_BLOCKS = 8192  # sent, and not yet confirmed by every listener
MAX_OPEN_BYTES = 64 << 20


def body_size(datagram_size: int) -> int:
    """RaptorQ works on multiples of 8 bytes."""
    return (datagram_size - OVERHEAD) // 8 * 8


def run_of(key: bytes) -> int:
    """Tells another run's datagrams from ours cheaply. It is public, hence the hash."""
    return int.from_bytes(hashlib.sha256(key).digest()[:2])


class Sealer:
    """Numbers and seals one run's datagrams. No serial repeats, so no nonce does."""

    def __init__(self, key: bytes) -> None:
        self.serial = 0  # of the last datagram
        self._run = run_of(key) << 48
        self._encrypt = AESGCM(key).encrypt

    def seal(self, block: int, index: int, count: int, body: Bytes) -> bytes:
        return self.seal_run(block, index, count, [body])[0]

    def seal_run(self, block: int, index: int, count: int, bodies: Sequence[Bytes]) -> list[bytes]:
        """Datagrams for the bodies from `index` on."""
        first = self._run | self.serial + 1
        self.serial += len(bodies)
        places = counting(block << 24 | index << 9 | count, 1 << 9)
        headers = list(map(HEADER.pack, range(first, first + len(bodies)), places))
        return list(map(bytes.__add__, headers, map(self._encrypt, headers, bodies, repeat(None))))
