"""A push and a pushed file, at work and as they are stored. Sets of seats are bits."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from xorcast.chunks import Chunk, Source
from xorcast.compression import is_compressed, plain_source
from xorcast_server.core.pushes.hours import Hours

DIGEST_SIZE = 32


class Terms(NamedTuple):
    """What the operator has asked for."""

    paths: tuple[str, ...] = ()  # from which the names came
    pin: bool = False
    hours: Hours = Hours()
    rate: int = 0  # bits a second; 0 for no limit
    created: int = 0  # Unix time


@dataclass(eq=False)
class Push:
    id: int
    terms: Terms
    files: list["File"] = field(default_factory=list)
    delivered: bool = False  # once, to all that could take it then
    sent: int = 0  # bytes of payload
    held: dict[bytes, int] = field(default_factory=dict)  # bytes as last confirmed, by identity


@dataclass(eq=False, slots=True, weakref_slot=True)
class File:
    """All pushes that name it share it."""

    name: str
    size: int = 0
    version: bytes = b""  # the supply's; empty if it is yet to be looked up
    parts: int = 0  # its chunks; none if it is so small that it goes in its record
    sources: list[Source] = field(default_factory=list)  # as far as they have been hashed
    former: list[Chunk] = field(default_factory=list)  # of other versions, until this has arrived
    pushes: list[Push] = field(default_factory=list)
    pins: tuple[int, ...] = ()  # the pushes that have pinned it
    claimed: bool = False  # it has its room in the caches
    error: str = ""
    hopeless: bool = False  # trying again will not cure the error
    telling: int = 0  # are being sent its record
    noted: int = 0  # have confirmed that
    edition: int = 0  # of its record

    def renew_record(self) -> None:
        self.telling, self.noted, self.edition = 0, 0, self.edition + 1

    @property
    def pinned(self) -> bool:
        return bool(self.pins)

    @property
    def firm(self) -> bool:
        return self.pinned or not all(push.delivered for push in self.pushes)

    @property
    def hashed(self) -> bool:
        return bool(self.version) and len(self.sources) == self.parts


class StoredPush(NamedTuple):
    terms: Terms
    names: tuple[str, ...]
    delivered: bool
    sent: int
    held: tuple[tuple[bytes, int], ...]


class StoredFile(NamedTuple):
    pins: tuple[int, ...]
    size: int
    version: bytes = b""  # empty unless it is hashed
    chunk_size: int = 0
    place: tuple[str, bytes] = ("", b"")  # the name and the version in its sources
    digests: tuple[bytes, ...] = ()
    compressed: tuple[tuple[int, bytes, int], ...] = ()  # the part, version and length of each such


class Stored(NamedTuple):
    """Everything, or what has changed. None is for what has gone."""

    pushes: Mapping[int, StoredPush | None] = {}
    files: Mapping[str, StoredFile | None] = {}


def stored_push(push: Push) -> StoredPush:
    names = tuple(file.name for file in push.files)
    return StoredPush(push.terms, names, push.delivered, push.sent, tuple(push.held.items()))


def stored_file(file: File, chunk_size: int) -> StoredFile:
    if not file.hashed:
        return StoredFile(file.pins, file.size)
    place = plain_source(file.sources[0])[:2] if file.sources else ("", b"")
    digests = tuple(source.chunk.digest for source in file.sources)
    parts = enumerate(file.sources)
    compressed = tuple((n, s.version, s.chunk.length) for n, s in parts if is_compressed(s))
    return StoredFile(file.pins, file.size, file.version, chunk_size, place, digests, compressed)


def pinned_digests(stored: Stored, room: int) -> set[bytes]:
    """Of the pins that fit into so many bytes, the oldest first, as the book will claim them."""
    names = (name for _, push in sorted(stored.pushes.items()) if push for name in push.names)
    digests = set[bytes]()
    for file in map(stored.files.get, dict.fromkeys(names)):
        if file and file.pins and file.digests and file.size <= room:
            room -= file.size
            digests.update(file.digests)
    return digests


def sources_of(file: StoredFile) -> Sequence[Source]:
    (name, plain), step, sources = file.place, file.chunk_size, []
    compressed = {n: (version, length) for n, version, length in file.compressed}
    for n, digest in enumerate(file.digests):
        version, length = compressed.get(n) or (plain, min(step, file.size - n * step))
        sources.append(Source(name, version, n * step, Chunk(digest, length)))
    return sources
