"""One mount's stored responses, and the hashes of their chunks.

Each row has a checksum, since a flipped bit could otherwise give a file another's chunk. It also
covers the mount's scope, so that no mount sees the rows of another.
"""

import contextlib
import time
import zlib
from collections.abc import Iterator

import msgpack

from xorcast.errors import UnavailableError
from xorcast_server.files.upstream.index_file import IndexFile
from xorcast_server.files.upstream.rules import Stored

MAX_VARIANTS = 16  # of one target
_PAGE = 256


class Index:
    """`scope` names all that gives a key its meaning. Rows made for another do not count."""

    def __init__(self, file: IndexFile, scope: str, prefix: str = "/") -> None:
        self.remove, self.sync = file.remove, file.sync
        self._file, self._run, self._seed = file, file.run, zlib.crc32(scope.encode())
        self._changes: dict[bytes, bool] = {}  # whether a version is now retired
        self._new: set[bytes] = set()  # added since those were taken
        self._undecided: list[bytes] = []  # retired, but may be reinstated in a moment
        self._doubts = "doubted" if prefix == "/" else f"doubted {prefix}"
        doubted = file.fact(self._doubts)
        # Lifetimes that were guessed before this time have ended.
        self.doubted = min(doubted, time.time()) if isinstance(doubted, float) else 0.0

    def has_latest(self) -> bool:
        """Whether the response that was used last is of this scope."""
        rows = self._run("SELECT row FROM responses ORDER BY used DESC LIMIT 1")
        return bool(rows and self._stored(rows[0][0]))

    def current(self, key: str) -> list[Stored]:
        """Its variants, the latest used first."""
        rows = self._run("SELECT row FROM responses WHERE key = ? ORDER BY used DESC", key)
        return [one for (row,) in rows if (one := self._stored(row)) and one.key == key]

    def get(self, version: bytes) -> Stored | None:
        rows = self._run("SELECT row FROM responses WHERE version = ?", version)
        stored = self._stored(rows[0][0]) if rows else None
        return stored if stored and stored.version == version else None

    def add(self, stored: Stored) -> None:
        for other in self.current(stored.key)[MAX_VARIANTS - 1 :]:
            self.retire(other)
        self._new.add(stored.version)
        self._file.add(stored.version, stored.key, self._sealed(b"", msgpack.packb(stored)))

    def update(self, stored: Stored) -> None:
        """It also counts as used."""
        self._file.update(stored.version, self._sealed(b"", msgpack.packb(stored)))

    def retire(self, stored: Stored) -> None:
        """No new reader gets it, but downloads may end."""
        if stored.version not in self._new:
            self._changes[stored.version] = True
        self._run("UPDATE responses SET key = NULL WHERE version = ?", stored.version)

    def reinstate(self, stored: Stored) -> None:
        self._run("UPDATE responses SET key = ? WHERE version = ?", stored.key, stored.version)
        self.update(stored)
        self._changes[stored.version] = False

    def take_changes(self) -> dict[bytes, bool]:
        """Take them before a version is handed out: one that has come and gone is left out."""
        changes, self._new = self._changes, set()
        self._changes = {one: changes.pop(one) for one in self._undecided if one in changes}
        return changes

    @contextlib.contextmanager
    def deciding(self, version: bytes) -> Iterator[None]:
        """Meanwhile it is not among the changes, since gateways would forget it."""
        self._undecided.append(version)
        try:
            yield
        finally:
            self._undecided.remove(version)

    def responses(self) -> Iterator[list[Stored]]:
        """All of them, retired or not, in pages. The index may be used between two."""
        query, after = (
            "SELECT version, row FROM responses WHERE version > ? ORDER BY 1 LIMIT ?",
            b"",
        )
        while rows := self._run(query, after, _PAGE):
            yield [stored for _, row in rows if (stored := self._stored(row))]
            after = rows[-1][0]

    def digests(self, version: bytes) -> list[bytes]:
        rows = self._run("SELECT part, row FROM hashes WHERE version = ?", version)
        sound = (row for row in rows if type(row[0]) is int and row[0] >= 0)
        return [d for part, row in sound if (d := self._opened(version + part.to_bytes(8), row))]

    def digest(self, version: bytes, part: int) -> bytes | None:
        rows = self._run("SELECT row FROM hashes WHERE version = ? AND part = ?", version, part)
        return self._opened(version + part.to_bytes(8), rows[0][0]) if rows else None

    def first_unknown(self, version: bytes, start: int, stop: int) -> int:
        """The first of these parts that has no hash, or else `stop`."""
        count = "SELECT count(*) FROM hashes WHERE version = ? AND part >= ? AND part < ?"
        step = stop - start
        while start < stop and step:  # the known ones, in ever smaller steps
            step = min(step, stop - start)
            [(known,)] = self._run(count, version, start, start + step)
            start, step = (start + step, step) if known == step else (start, min(known, step // 2))
        return min(start, stop)

    def doubt(self, moment: float) -> None:
        self.doubted = max(self.doubted, moment)
        with contextlib.suppress(UnavailableError):
            self._file.state(self._doubts, self.doubted)

    def note(self, version: bytes, part: int, digest: bytes) -> None:
        self._file.note(version, part, self._sealed(version + part.to_bytes(8), digest))

    def _stored(self, row: object) -> Stored | None:
        data = self._opened(b"", row)
        return None if data is None else Stored(*msgpack.unpackb(data, use_list=False))

    def _sealed(self, place: bytes, data: bytes) -> bytes:
        return zlib.crc32(place + data, self._seed).to_bytes(4) + data

    def _opened(self, place: bytes, row: object) -> bytes | None:
        return row[4:] if isinstance(row, bytes) and row == self._sealed(place, row[4:]) else None
