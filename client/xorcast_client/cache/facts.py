"""What a catalogue stores beside its entries."""

from enum import IntEnum
from typing import NamedTuple

from xorcast.wire.mounts import Map


class Setting(NamedTuple):
    """All that a gateway needs of a Welcome to serve without the origin."""

    origin: str = ""  # its URL; empty if it has turned us away since
    epoch: bytes = b""
    chunk_size: int = 1
    targets: bool = False
    url: str = ""
    cache_size: int = 0
    map: Map = Map()

    @property
    def library(self) -> Map:
        return self.map if self.map != Map() else Map.single(self.targets, self.url)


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
    settled: int = 0  # how many of them every row has met
    doubted: int = 0  # the count after the last doubt of all
