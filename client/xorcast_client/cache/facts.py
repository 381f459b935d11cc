"""What a catalogue stores beside its entries."""

from enum import IntEnum
from typing import NamedTuple


class Setting(NamedTuple):
    """All that a gateway needs of a Welcome to serve without the origin."""

    origin: str = ""  # its URL; empty if it has turned us away since
    epoch: bytes = b""
    chunk_size: int = 1
    targets: bool = False
    url: str = ""
    cache_size: int = 0

    @property
    def library(self) -> tuple[object, ...]:
        return self.epoch, self.chunk_size, self.targets, self.url


class Verb(IntEnum):
    FORGET = 0
    PIN = 1
    UNPIN = 2


class Order(NamedTuple):
    verb: Verb
    names: tuple[str, ...]
    prefixes: tuple[str, ...]


class Facts(NamedTuple):
    setting: Setting = Setting()
    mark: bytes = b""
    ordered: int = 0
    orders: tuple[Order, ...] = ()  # the latest of so many
