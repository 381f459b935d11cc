"""Which shares have changed lately, and how far each recent connection was told of them.

It lives in the store's note, so that after a crash both have gone back to the same moment.
"""

import os
import struct
from collections.abc import Collection
from typing import NamedTuple

from xorcast.errors import PeerError
from xorcast.wire import records
from xorcast.wire.resuming import TOKEN_SIZE, Mark, Resume
from xorcast_client.cache.store import Store

MAX_CHANGES = 8192
_MOST_TOKENS = 8
_ID = struct.Struct(">Q")


class _Note(NamedTuple):
    serial: int = 0
    reported: tuple[
        tuple[bytes, int], ...
    ] = ()  # the last serial under each token; the newest last
    ids: bytes = b""  # of the changes up to `serial`


class Journal:
    def __init__(self, store: Store) -> None:
        try:
            note = records.check(_Note, records.unpack(store.note))
        except PeerError:
            note = _Note()
        if len(note.ids) % _ID.size:
            note = _Note()
        self.serial = note.serial
        self._store, self._reported, self._ids = store, dict(note.reported), note.ids

    def add(self, chunks: Collection[int]) -> None:
        if chunks:
            self.serial += len(chunks)
            self._ids = (self._ids + b"".join(map(_ID.pack, chunks)))[-MAX_CHANGES * _ID.size :]
            self._save()

    def resume(self, mark: Mark) -> tuple[Resume, list[int]]:
        """Begin a connection. Also returns the ids of which the origin may have a wrong belief."""
        token, reported = os.urandom(TOKEN_SIZE), self._reported.pop(mark.token, -1)
        unknown = _ID.size * (self.serial - min(mark.serial, reported))
        if reported >= mark.floor and 0 <= unknown <= len(self._ids):
            self._reported[mark.token] = reported  # the origin may never hear of the new one
            ids = [chunk for (chunk,) in _ID.iter_unpack(self._ids[len(self._ids) - unknown :])]
            resume = Resume(token, False, reported)
        else:
            resume, ids = Resume(token, True, self.serial), []
        self._reported = dict([*self._reported.items(), (token, self.serial)][-_MOST_TOKENS:])
        self._save()
        return resume, ids

    def report(self) -> int:
        """The serial, which the latest connection is about to be told."""
        if self._reported:
            self._reported[next(reversed(self._reported))] = self.serial
            self._save()
        return self.serial

    def abandon(self) -> None:
        """Changes have gone unrecorded, so no mark will do."""
        self._reported, self._ids = {}, b""
        self._save()

    def _save(self) -> None:
        self._store.note = records.pack((self.serial, [*self._reported.items()], self._ids))
