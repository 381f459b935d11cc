"""The stored responses and the hashes of their chunks, in SQLite.

All of it can be fetched again, so a damaged file is replaced. Each row has a checksum, since a
flipped bit could otherwise give a file another's chunk.
"""

import contextlib
import logging
import sqlite3
import zlib
from pathlib import Path
from typing import Any

import msgpack

from xorcast.errors import UnavailableError, UserError
from xorcast_server.files.upstream.rules import Stored

log = logging.getLogger("xorcast.origin")

VERSION = 1
MAX_RESPONSES = 250_000
MAX_HASHES = 4_000_000
MAX_VARIANTS = 16  # of one target
_TRIMMED = 8  # responses at most, for each row that is added
_SCHEMA = f"""
    PRAGMA journal_mode = WAL;
    PRAGMA synchronous = OFF;
    CREATE TABLE IF NOT EXISTS responses (version BLOB PRIMARY KEY, key TEXT, used INT, row BLOB);
    CREATE INDEX IF NOT EXISTS by_key ON responses (key);
    CREATE INDEX IF NOT EXISTS by_use ON responses (used);
    CREATE TABLE IF NOT EXISTS hashes (
        version BLOB, part INT, row BLOB, PRIMARY KEY (version, part)) WITHOUT ROWID;
    PRAGMA user_version = {VERSION};
"""


class Index:
    """`scope` names all that gives a key its meaning. Rows made for another do not count."""

    def __init__(self, path: Path, scope: str) -> None:
        self._path = path
        self._seed = zlib.crc32(scope.encode())
        try:
            self._open()
        except (sqlite3.Error, UnicodeError) as error:
            try:
                self._replace(error)
            except (sqlite3.Error, OSError) as error:
                raise UserError(f"cannot use {str(path)!r}: {error}") from None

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
        self._run("INSERT INTO responses VALUES (?, ?, 0, '')", stored.version, stored.key)
        self._responses += 1
        self.update(stored)
        self._trim()

    def update(self, stored: Stored) -> None:
        """It also counts as used."""
        self._clock += 1
        values = self._clock, self._sealed(b"", msgpack.packb(stored)), stored.version
        self._run("UPDATE responses SET used = ?, row = ? WHERE version = ?", *values)

    def retire(self, stored: Stored) -> None:
        """No new reader gets it, but downloads may end."""
        self._run("UPDATE responses SET key = NULL WHERE version = ?", stored.version)

    def reinstate(self, stored: Stored) -> None:
        self._run("UPDATE responses SET key = ? WHERE version = ?", stored.key, stored.version)
        self.update(stored)

    def digest(self, version: bytes, part: int) -> bytes | None:
        rows = self._run("SELECT row FROM hashes WHERE version = ? AND part = ?", version, part)
        return self._opened(version + part.to_bytes(8), rows[0][0]) if rows else None

    def note(self, version: bytes, part: int, digest: bytes) -> None:
        row = self._sealed(version + part.to_bytes(8), digest)
        self._run("REPLACE INTO hashes VALUES (?, ?, ?)", version, part, row)
        self._hashes += 1
        self._clock += 1  # a long download must not be the next to go
        self._run("UPDATE responses SET used = ? WHERE version = ?", self._clock, version)
        self._trim()

    def _trim(self) -> None:
        for _ in range(_TRIMMED):
            if self._responses <= MAX_RESPONSES and self._hashes <= MAX_HASHES:
                return
            for (version,) in self._run("SELECT version FROM responses ORDER BY used LIMIT 1"):
                self._run("DELETE FROM responses WHERE version = ?", version)
                self._run("DELETE FROM hashes WHERE version = ?", version)
                self._hashes -= sum(count for (count,) in self._run("SELECT changes()"))
                self._responses -= 1

    def _run(self, statement: str, *values: object) -> list[Any]:
        try:
            return self._db.execute(statement, values).fetchall()
        except sqlite3.Error as error:
            code = getattr(error, "sqlite_errorcode", 0)  # none if it could not be opened again
            if code & 0xFF in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB):
                with contextlib.suppress(sqlite3.Error, OSError):
                    self._replace(error)
            raise UnavailableError(f"cannot use the spool's index: {error}") from None

    def _open(self) -> None:
        db = self._db = sqlite3.connect(self._path, isolation_level=None)
        db.text_factory = bytes
        if (found := db.execute("PRAGMA user_version").fetchone()[0]) > VERSION:
            db.close()
            raise UserError(
                f"{str(self._path)!r} has version {found}, from a later xorcast: "
                "delete its folder, or give another --spool-dir"
            )
        db.executescript(_SCHEMA)
        sums = "SELECT count(*), cast(coalesce(max(used), 0) AS INT) FROM responses"
        self._responses, self._clock = db.execute(sums).fetchone()
        (self._hashes,) = db.execute("SELECT count(*) FROM hashes").fetchone()

    def _replace(self, error: Exception) -> None:
        log.warning("the spool's index is damaged (%s), so files will be fetched again", error)
        with contextlib.suppress(AttributeError):
            self._db.close()
        for suffix in ("", "-wal", "-shm"):
            Path(f"{self._path}{suffix}").unlink(missing_ok=True)
        self._open()

    def _stored(self, row: object) -> Stored | None:
        data = self._opened(b"", row)
        return None if data is None else Stored(*msgpack.unpackb(data, use_list=False))

    def _sealed(self, place: bytes, data: bytes) -> bytes:
        return zlib.crc32(place + data, self._seed).to_bytes(4) + data

    def _opened(self, place: bytes, row: object) -> bytes | None:
        return row[4:] if isinstance(row, bytes) and row == self._sealed(place, row[4:]) else None
