"""Chunks, where their bytes lie, and a client's wish for one."""

from enum import IntEnum
from math import inf
from typing import NamedTuple

from blake3 import blake3

from xorcast.buffers import Bytes

STRIPES = 1024  # equal parts of each packet; a slot may carry just some of them


class Chunk(NamedTuple):
    """The paper's "file": at most a fixed number of bytes, named by their hash."""

    digest: bytes
    length: int


class Source(NamedTuple):
    """Where a chunk's bytes are."""

    name: str
    version: bytes
    start: int
    chunk: Chunk


NOWHERE = Source("", b"", 0, Chunk(b"", 0))  # for simulations, which read no bytes


class Urgency(IntEnum):
    """The classes of traffic, in their order on a full link."""

    INTERACTIVE = 0
    PLAYER = 1
    BULK = 2
    PUSH = 3


class Want(NamedTuple):
    """A client's request for one chunk, from when the origin has found it until it is sent."""

    seat: int
    request: int  # the client's own number for it
    chunk: Chunk
    whole: bool = False  # the client does not trust its cache for this one
    source: Source = NOWHERE
    turn: int = 0  # orders the wants of a lockstep run
    asked_at: float = 0.0
    requested: int = 0  # bytes that plain unicast would have sent for it
    due: float | None = None  # when a reader will probably want it; None if it is urgent
    chance: float = 1.0  # that one will
    first: int = 0  # the stripes [first:last] are meant
    last: int = STRIPES
    until: float = inf  # after this, on the clock of `asked_at`, no reader will ask for the chunk
    urgency: Urgency = Urgency.BULK
    adapts: bool = False  # its reader picks a bit rate by how long it takes

    @property
    def size(self) -> int:
        return self.chunk.length * (self.last - self.first) // STRIPES


def digest_of(data: Bytes) -> bytes:
    return blake3(data).digest()


def count_chunks(size: int, chunk_size: int) -> int:
    return -(-size // chunk_size)
