"""The stored responses and the hashes of their chunks, in SQLite.

All of it can be fetched again, so a damaged file is replaced. Each row has a checksum, since a
flipped bit could otherwise give a file another's chunk.
"""

import contextlib
import os
import sqlite3
import time
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TypeVar

import msgpack

from xorcast.errors import UnavailableError
from xorcast_io.database import Database, fault_of, open_or_replace, set_aside
from xorcast_server.files.upstream.rules import Stored

VERSION = 2  # it adds `facts`, and fields to a response that have defaults
MAX_RESPONSES = 250_000
MAX_HASHES = 4_000_000
MAX_VARIANTS = 16  # of one target
_TRIMMED = 8  # responses at most, for each row that is added
_PAGE = 256
_LOSS = "the spool's index", "files will be fetched again"
_MIGRATIONS = (
    """
CREATE TABLE responses (version BLOB PRIMARY KEY, key TEXT, used INT, row BLOB);
CREATE INDEX by_key ON responses (key);
CREATE INDEX by_use ON responses (used);
CREATE TABLE hashes (version BLOB, part INT, row BLOB, PRIMARY KEY (version, part)) WITHOUT ROWID;
PRAGMA user_version = 1;
""",
    "CREATE TABLE facts (name TEXT PRIMARY KEY, value); PRAGMA user_version = 2;",
)

Result = TypeVar("Result")


class Index:
    """`scope` names all that gives a key its meaning. Rows made for another do not count.

    `make_room` is called when the disk is full.
    """

    def __init__(
        self, path: Path, scope: str, make_room: Callable[[], None] = lambda: None
    ) -> None:
        self.secret = os.urandom(16)  # as old as the index
        self.doubted = 0.0  # lifetimes that were guessed before this time have ended
        self._changes: dict[bytes, bool] = {}  # whether a version is now retired
        self._new: set[bytes] = set()  # added since those were taken
        self._undecided: list[bytes] = []  # retired, but may be reinstated in a moment
        self._path, self._make_room = path, make_room
        self._latest = b""  # the version that was used last
        self._clock = self._responses = self._hashes = 0
        self._seed = zlib.crc32(scope.encode())
        open_or_replace(path, lambda: self._with_room(self._open), *_LOSS)

    def close(self) -> None:
        self._db.close()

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
        self._clock += 1
        values = stored.version, stored.key, self._clock, self._sealed(b"", msgpack.packb(stored))
        self._run("INSERT INTO responses VALUES (?, ?, ?, ?)", *values)
        self._responses, self._latest = self._responses + 1, stored.version
        self._new.add(stored.version)
        self._trim()

    def update(self, stored: Stored) -> None:
        """It also counts as used."""
        self._clock += 1
        self._latest = stored.version
        values = self._clock, self._sealed(b"", msgpack.packb(stored)), stored.version
        self._run("UPDATE responses SET used = ?, row = ? WHERE version = ?", *values)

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

    def remove(self, version: bytes) -> None:
        self._run("DELETE FROM responses WHERE version = ?", version)
        self._responses -= sum(count for (count,) in self._run("SELECT changes()"))
        self._run("DELETE FROM hashes WHERE version = ?", version)
        self._hashes -= sum(count for (count,) in self._run("SELECT changes()"))

    def sync(self) -> None:
        """What has been removed stays so, even if the power fails."""
        self._run("PRAGMA synchronous = FULL")
        try:
            self._run("PRAGMA wal_checkpoint(TRUNCATE)")
        finally:
            self._run("PRAGMA synchronous = OFF")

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
            self._run("REPLACE INTO facts VALUES ('doubted', ?)", self.doubted)

    def note(self, version: bytes, part: int, digest: bytes) -> None:
        row = self._sealed(version + part.to_bytes(8), digest)
        self._run("REPLACE INTO hashes VALUES (?, ?, ?)", version, part, row)
        self._hashes += 1
        if version != self._latest:  # a long download must not be the next to go
            self._clock += 1
            self._latest = version
            self._run("UPDATE responses SET used = ? WHERE version = ?", self._clock, version)
        self._trim()

    def _trim(self) -> None:
        for _ in range(_TRIMMED):
            if self._responses <= MAX_RESPONSES and self._hashes <= MAX_HASHES:
                return
            for (version,) in self._run("SELECT version FROM responses ORDER BY used LIMIT 1"):
                self.remove(version)

    def _run(self, statement: str, *values: object) -> list[Any]:
        try:
            return self._with_room(lambda: self._db.run(statement, *values).fetchall())
        except sqlite3.Error as error:
            if fault_of(error).startswith(("CORRUPT", "NOTADB")):
                self._db.close()
                with contextlib.suppress(OSError, sqlite3.Error):
                    set_aside(self._path, error, *_LOSS)
                    self._open()
            raise UnavailableError(f"cannot use the spool's index: {error}") from None

    def _with_room(self, work: Callable[[], Result]) -> Result:
        try:
            return work()
        except sqlite3.Error as error:
            if not fault_of(error).startswith(("FULL", "IOERR")):  # a full disk gives either
                raise
        self._make_room()
        with contextlib.suppress(sqlite3.Error, AttributeError):
            self._db.run("PRAGMA wal_checkpoint(RESTART)")  # the log's room is used again
        return work()

    def _open(self) -> None:
        db = self._db = Database(self._path, _MIGRATIONS, precious=False)
        try:
            db.run("PRAGMA wal_autocheckpoint = 128")
            db.run("INSERT OR IGNORE INTO facts VALUES ('secret', ?)", self.secret)
            facts = dict(db.run("SELECT name, value FROM facts"))
            sums = "SELECT count(*), cast(coalesce(max(used), 0) AS INT) FROM responses"
            self._responses, self._clock = db.run(sums).fetchone()
            (self._hashes,) = db.run("SELECT count(*) FROM hashes").fetchone()
        except BaseException:
            db.close()
            raise
        if isinstance(secret := facts.get(b"secret"), bytes):
            self.secret = secret
        if isinstance(doubted := facts.get(b"doubted"), float):
            self.doubted = min(doubted, time.time())

    def _stored(self, row: object) -> Stored | None:
        data = self._opened(b"", row)
        return None if data is None else Stored(*msgpack.unpackb(data, use_list=False))

    def _sealed(self, place: bytes, data: bytes) -> bytes:
        return zlib.crc32(place + data, self._seed).to_bytes(4) + data

    def _opened(self, place: bytes, row: object) -> bytes | None:
        return row[4:] if isinstance(row, bytes) and row == self._sealed(place, row[4:]) else None
