"""The messages by which purges and unpins reach a client."""

from enum import IntEnum
from typing import NamedTuple

NO_MARK = b"\0"  # of a client that has carried out no Order yet


class Deed(IntEnum):
    PURGE = 0
    UNPIN = 1
    DOUBT = 2  # the client has missed Orders that the origin no longer has


class Order(NamedTuple):
    """An entry of the origin's log. Those that a client has missed come before its Welcome."""

    mark: bytes  # its number in eight bytes, and random ones
    deed: Deed
    names: tuple[str, ...] = ()
    prefixes: tuple[str, ...] = ()
    drops: tuple[int, ...] = ()  # chunk ids
    tags: tuple[bytes, ...] = ()  # of purged chunks, which a larger site may have without an id


class Obeyed(NamedTuple):
    """The Orders up to this one are carried out, on the disk too."""

    number: int


def number_of(mark: bytes) -> int:
    return int.from_bytes(mark[:8]) % (1 << 63)
