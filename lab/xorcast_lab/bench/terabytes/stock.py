"""A full list and one client's cache, as months of traffic would leave them, but with few bytes.

Each of 32 seats holds a quarter of every chunk. Most chunks are *hollow*: they are listed and
indexed, and have no bytes anywhere. At both ends of the list, where traffic evicts, their shares
are sparse files. A few *deep* ones, spread evenly over the shelf, are real and can be asked for.
"""

import contextlib
import functools
import os
import random
from collections.abc import Iterator
from dataclasses import dataclass
from fractions import Fraction
from pathlib import Path

from xorcast.chunks import Chunk, Source, digest_of
from xorcast.limits import LARGE_CHUNK_SIZE
from xorcast.placement.choose import choose_placement
from xorcast.placement.layout import Placement
from xorcast.policy.layouts import Aim
from xorcast.policy.shelf import WORKING_SET
from xorcast.wire import records
from xorcast.wire.messages import TAG_SIZE
from xorcast.wire.resuming import Mark
from xorcast_client.cache import hollow
from xorcast_client.cache.disk import DiskStore
from xorcast_client.cache.disk.bins import BITS, Bins
from xorcast_client.cache.journal import Journal
from xorcast_client.cache.store import Share, Store
from xorcast_server.core.actions import Position, Positions
from xorcast_server.core.regime import Regime
from xorcast_server.files.library import Folder
from xorcast_server.upkeep.state import State

SEATS = 32
FILE_SIZE = 20_000  # of a deep one
HOLLOW_SIZE = 800_000
_SHARE = Fraction(1, 4)
_EPOCH, _TOKEN = bytes(range(16)), b"t"
_ROOM_WHEN_EMPTY = 2 * 10**12


def deep_name(number: int) -> str:
    return f"deep/{digest_of(number.to_bytes(4)).hex()[:12]}.bin"


@dataclass(frozen=True)
class Stock:
    chunks: int  # in all; as many as `deep` for a state that is otherwise empty
    stale: int  # at the far end, that can be evicted
    deep: int

    @property
    def cache_size(self) -> int:
        """Just what the list weighs, so that each new chunk evicts."""
        if not (hollows := self.chunks - self.deep):
            return _ROOM_WHEN_EMPTY
        length = hollows * HOLLOW_SIZE + self.deep * FILE_SIZE
        return int(length * _SHARE)

    @property
    def regime(self) -> Regime:
        return Regime(_EPOCH, _placement().layout, self.cache_size)

    def write_state(self, folder: Path, library: Path) -> None:
        everyone, regime = (1 << SEATS) - 1, self.regime
        position = Position(_journal()[0], 0, 0, listed=True)
        with contextlib.closing(State(folder)) as state:
            state.begin(regime, Aim(SEATS, _SHARE, learned=True), {0: regime.layout})
            state.save_seats({_identity(seat): seat for seat in range(SEATS)})
            state.stock((i, source, 0, everyone) for i, source in self._listed(library))
            state.shelf.checked |= dict.fromkeys(range(SEATS), state.shelf.last_place)
            state.positions.note(Positions(dict.fromkeys(range(SEATS), position)))

    def write_cache(self, folder: Path, library: Path) -> None:
        """Of seat 0."""
        placement, deep = _placement(), dict(self._deep(library))
        owner = digest_of(records.pack((_EPOCH, placement.layout, 0))).hex()
        with contextlib.closing(DiskStore(folder)) as store:
            store.adopt(owner)
            for i, (name, _, _, chunk) in deep.items():
                share = placement.share_of((library / name).read_bytes(), i, 0)
                if not store.put(i, chunk.digest[:TAG_SIZE], share):
                    raise OSError(f"no room for a share in {folder}")
        bins, size = Bins(str(next(folder.glob("shares-*")))), placement.share_size(HOLLOW_SIZE)
        middle = self._middle

        def hollows() -> Iterator[tuple[int, bytes, int]]:
            for i, source in self._listed(library):
                if i not in deep:
                    yield i, (tag := source.chunk.digest[:TAG_SIZE]), size
                    if i not in middle:
                        os.makedirs(bins.folder(i >> BITS), exist_ok=True)
                        with open(bins.file(i, Share(tag, size)), "wb") as file:
                            file.truncate(size)

        hollow.build(folder, _identity(0), owner, hollows(), _journal()[1])

    @property
    def _ids(self) -> range:
        """They end with a bin: the gateway checks a whole bin if it misses one file there."""
        end = (self.chunks >> BITS) + 2 << BITS
        return range(end - self.chunks, end)

    @property
    def _middle(self) -> range:
        """The bins that nothing will evict."""
        ids = self._ids
        return range((ids.start + self.stale >> BITS) + 1 << BITS, ids.stop - WORKING_SET)

    def _deep(self, library: Path) -> Iterator[tuple[int, Source]]:
        folder, shelved = Folder(library), self._middle
        ids = shelved[:: len(shelved) // self.deep] if shelved else self._ids
        for number, i in enumerate(ids[: self.deep]):
            data = (library / (name := deep_name(number))).read_bytes()
            yield i, Source(name, folder.info(name).version, 0, Chunk(digest_of(data), len(data)))

    def _listed(self, library: Path) -> Iterator[tuple[int, Source]]:
        """The stalest first. Names, versions and hashes come in no order."""
        deep, noise, ids = dict(self._deep(library)), random.Random(1).randbytes, self._ids
        for i in ids:
            bits = noise(56)
            name = f"pool/main/{bits[44:].hex()}_1.pkg"
            yield i, deep.get(i) or Source(name, bits[32:44], 0, Chunk(bits[:32], HOLLOW_SIZE))


@functools.cache
def _placement() -> Placement:
    return choose_placement("structured", SEATS, _SHARE, LARGE_CHUNK_SIZE)


def _identity(seat: int) -> bytes:
    return digest_of(seat.to_bytes(4))[:16]


def _journal() -> tuple[bytes, bytes]:
    """The token of a client's last connection, and its store's note of that."""
    resume, _ = Journal(store := Store()).resume(Mark())
    token = _TOKEN * len(resume.token)
    return token, store.note.replace(resume.token, token)
