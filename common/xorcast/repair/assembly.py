"""At a receiver: bodies into blocks, and blocks into frames."""

import numpy as np
from numpy.typing import NDArray

from xorcast.errors import PeerError
from xorcast.limits import MAX_FRAME_SIZE
from xorcast.repair import parity
from xorcast.repair.datagrams import CIPHER_ROOM, frame_cipher

_SPARE_PARITY = 16  # bodies beyond a block's count; RaptorQ hardly ever needs two


class Partial:
    """A block of `count` bodies that is being received."""

    def __init__(self, count: int, size: int) -> None:
        self.count = count
        self.held = 0  # source bodies, as bits
        self.rows = np.empty((count, size), np.uint8)
        self._parity: dict[int, bytes] = {}

    @property
    def have(self) -> int:
        return self.held.bit_count() + len(self._parity)

    def add(self, index: int, bodies: NDArray[np.uint8]) -> None:
        """Bodies from `index` on. A short one is filled with zeros."""
        size = self.rows.shape[1]
        sources = bodies[: max(0, self.count - index), :size]
        rows = self.rows[index : index + len(sources)]
        rows[:, : sources.shape[1]] = sources
        if sources.shape[1] < size:
            rows[:, sources.shape[1] :] = 0
        self.held |= (1 << len(sources)) - 1 << index
        if len(sources) < len(bodies) and self.count > 1 and parity.usable(size):
            room = max(0, self.count + _SPARE_PARITY - self.have)
            for offset, body in enumerate(bodies[len(sources) :][:room], len(sources)):
                self._parity[index + offset] = body.tobytes()

    def solve(self) -> memoryview | None:
        """The block, if the bodies so far give it."""
        if self.held.bit_count() == self.count:
            return self.rows.reshape(-1).data
        if self.have < self.count:
            return None
        bodies = {i: row.tobytes() for i, row in enumerate(self.rows) if self.held >> i & 1}
        block = parity.decode(bodies | self._parity, *self.rows.shape)
        return memoryview(block) if block else None


class Joiner:
    """Decrypts consecutive blocks into frames. A claimed length takes no memory until it is met."""

    def __init__(self, key: bytes) -> None:
        self._key = key
        self._cipher = frame_cipher(key, 0)
        self._blocks: list[memoryview] = []
        self._length = self._missing = 0

    def add(self, number: int, block: memoryview) -> memoryview | None:
        """The frame, if this block is its last."""
        if not self._blocks:
            self._cipher = frame_cipher(self._key, number)
            self._length = self._missing = int.from_bytes(self._cipher.update(block[:4]))
            if self._length > MAX_FRAME_SIZE or len(block) < 4:
                raise PeerError("a frame of an impossible length")
            block = block[4:]
        self._blocks.append(block[: self._missing])
        self._missing -= len(self._blocks[-1])
        if self._missing:
            return None
        frame, filled = np.empty(self._length + CIPHER_ROOM, np.uint8).data, 0
        for piece in self._blocks:
            filled += self._cipher.update_into(piece, frame[filled:])
        self._blocks = []
        return frame[:filled]
