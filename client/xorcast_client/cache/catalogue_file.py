"""The catalogue on disk, in SQLite. All of it can be learned again, so damage costs only time.

Each row has a checksum, since a flipped bit could otherwise give a file another's chunk, or give it
to another reader. A file that cannot be kept up to date is deleted: it might hold what is purged.
One connection reads and another writes, so a look-up never waits for a sync.
"""

import contextlib
import logging
import random
import sqlite3
import threading
import zlib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from xorcast.errors import PeerError
from xorcast.wire import patterns, records
from xorcast_client.cache.catalogue import Catalogue
from xorcast_client.cache.entries import Entry, Row
from xorcast_client.cache.facts import Facts
from xorcast_client.cache.table import Place
from xorcast_io import blobs
from xorcast_io.sqlite import connect_in_process, run_for_all

log = logging.getLogger("xorcast.client")

FORMAT = 1
NAME = "catalogue.sqlite"
FIRST_ROWS, FIRST_BYTES = 2000, 4 << 20  # that a start reads
LEAST_LIMIT, PART = 128 << 20, 32  # the file may take so much, or such a part of the cache's size
_SCHEMA = f"""
PRAGMA auto_vacuum = FULL;
BEGIN;
CREATE TABLE rows (key, version, path, kept, row);  -- kept: 1 if pushed, 2 if pinned
CREATE INDEX keys ON rows (key);
CREATE INDEX versions ON rows (version);
CREATE INDEX paths ON rows (path);
CREATE INDEX kept ON rows (path) WHERE kept;
CREATE TABLE facts (row);
PRAGMA user_version = {FORMAT};
COMMIT;
"""
_FAULTS = (sqlite3.Error, OSError, ValueError, TypeError, PeerError, MemoryError)
_DAMAGED = "cannot read the catalogue in %r (%r); its files are confirmed anew"


class CatalogueFile:
    """`load`, `write` and `close` block, and may come from any thread. The rest is a `Stored`."""

    def __init__(self, folder: Path) -> None:
        self._path = folder / NAME
        self._writer: sqlite3.Connection | None = None
        self._reader: sqlite3.Connection | None = None
        self._writing, self._reading = threading.Lock(), threading.Lock()
        self._hand: int | None = None  # the row that `further` gave last
        self._warned = False
        self.damage = ""  # that a look-up has met

    def load(self, catalogue: Catalogue) -> None:
        """The latest rows. If there are more, the table reads them when it needs them."""
        try:
            db = self._opened()
            stored = db.execute("SELECT row FROM facts").fetchall()
            keys, size, more = dict[bytes, None](), 0, False
            latest = "SELECT key, length(row) FROM rows ORDER BY rowid DESC LIMIT ?"
            for count, (key, length) in enumerate(db.execute(latest, (FIRST_ROWS + 1,)).fetchall()):
                if not (more := count == FIRST_ROWS or size > FIRST_BYTES):
                    keys[key], size = None, size + length
            facts = Facts()
            if stored or keys:
                facts = records.check(Facts, _checked(b"", stored[0][0] if stored else b""))
        except _FAULTS as error:
            log.warning(_DAMAGED, str(self._path), str(error)[:200])
            self._discard()
            keys, more, facts = {}, False, Facts()
        catalogue.restore(facts)
        catalogue.table.attach(self, [key for key in reversed(keys) if type(key) is bytes], more)

    def write(
        self,
        rows: Mapping[bytes, Sequence[Row]],
        facts: Facts | None,
        cache_size: int,
        scrub: bool = False,
        anew: bool = False,
    ) -> bool:
        """All or nothing. False if the file is now gone. `scrub` leaves no trace of old rows."""
        with self._writing:
            try:
                if anew:
                    self._discard()
                elif self.damage:
                    raise ValueError(self.damage)
                self._write(db := self._opened(), rows, facts, cache_size)
                if scrub and db.execute("PRAGMA wal_checkpoint(TRUNCATE)").fetchone()[0]:
                    raise ValueError("its journal cannot be emptied")
            except _FAULTS as error:
                if not self._warned:
                    log.warning("cannot save the catalogue (%s); serving on from memory", error)
                self._warned = True
                self._discard()
                return False
        return True

    def close(self) -> None:
        with self._writing:
            self._close()

    def read(self, key: bytes) -> list[Entry] | None:
        entries = []
        query = "SELECT version, path, kept, row FROM rows WHERE key = ? ORDER BY rowid"
        for *columns, row in self._ask(query, key):
            try:
                entries.append(entry := Entry.unpacked(_checked(key, row)))
                if tuple(columns) != _columns(entry):
                    raise ValueError("it is filed wrongly")
            except _FAULTS:
                if not self._warned:
                    log.warning("a record of the catalogue is damaged")
                self._warned = True
                return None
        return entries

    def keys_of(self, version: bytes) -> list[bytes]:
        return [key for (key,) in self._ask("SELECT key FROM rows WHERE version = ?", version)]

    def places(self, after: Place, last: bytes, most: int, kept: bool = False) -> list[Place]:
        query = (
            f"SELECT path, rowid, key FROM rows WHERE {'kept AND ' * kept}"
            "(path, rowid) > (?, ?) AND path <= ? ORDER BY path, rowid LIMIT ?"
        )
        places = [Place(*row) for row in self._ask(query, after.path, after.row, last, most)]
        if any(type(one.path) is not bytes or one[:2] <= after[:2] for one in places):
            self.damage = "its paths are out of order"
            return []
        return places

    def pins(self) -> list[tuple[bytes, bytes]]:
        return self._ask("SELECT key, version FROM rows WHERE kept AND kept = 2")

    def further(self, most: int) -> list[bytes]:
        if self._hand is None:  # or frequent restarts would keep it from the later rows
            last = self._ask("SELECT max(rowid) FROM rows")
            self._hand = random.randint(0, max(0, last[0][0] or 0)) if last else 0
        query = "SELECT rowid, key FROM rows WHERE rowid > ? ORDER BY rowid LIMIT ?"
        rows = self._ask(query, self._hand, most)
        self._hand = rows[-1][0] if len(rows) == most else 0
        return [key for _, key in rows]

    def _write(
        self,
        db: sqlite3.Connection,
        rows: Mapping[bytes, Sequence[Row]],
        facts: Facts | None,
        cache_size: int,
    ) -> None:
        new = [(key, *_columns(row), _summed(key, row)) for key in rows for row in rows[key]]
        db.execute("BEGIN")
        (pages,) = db.execute("PRAGMA page_count").fetchone()
        spare = 2 * len(new) if 4096 * pages > max(LEAST_LIMIT, cache_size // PART) else 0
        for kept in (0, 1):
            oldest = "SELECT key FROM rows WHERE kept = ? ORDER BY rowid LIMIT ?"
            if spare > 0:
                deleted = db.execute(f"DELETE FROM rows WHERE key IN ({oldest})", (kept, spare))
                spare -= deleted.rowcount
        run_for_all(db, "DELETE FROM rows WHERE key IN ({})", [(key,) for key in rows])
        run_for_all(db, "INSERT INTO rows VALUES {}", new)
        if facts:
            db.execute("REPLACE INTO facts (rowid, row) VALUES (1, ?)", (_summed(b"", facts),))
        db.execute("COMMIT")

    def _ask(self, query: str, *values: object) -> list[Any]:
        with self._reading:
            try:
                if self._reader and not self.damage:
                    return self._reader.execute(query, values).fetchall()
            except _FAULTS as error:
                self.damage = str(error)[:200] or "no memory"
            return []

    def _opened(self) -> sqlite3.Connection:
        if not self._writer:
            self._writer = db = connect_in_process(self._path, statements=0)
            (found,) = db.execute("PRAGMA user_version").fetchone()
            if found not in (0, FORMAT):
                raise ValueError(f"it is in format {found}")
            db.execute("PRAGMA synchronous = OFF")
            db.executescript(_SCHEMA * (not found) + "PRAGMA journal_mode = WAL;")
            db.executescript("PRAGMA synchronous = NORMAL; PRAGMA secure_delete = ON;")
            db.execute(f"PRAGMA journal_size_limit = {4 << 20}")
            self._reader = connect_in_process(self._path, statements=16)
        return self._writer

    def _close(self) -> None:
        with self._reading:
            connections, self._reader, self._writer = (self._reader, self._writer), None, None
        for db in filter(None, connections):
            with contextlib.suppress(sqlite3.Error):
                db.close()

    def _discard(self) -> None:
        self._close()
        self.damage = ""
        for suffix in ("", "-wal", "-journal"):
            blobs.erase(f"{self._path}{suffix}")


def _columns(entry: Entry | Row) -> tuple[bytes, bytes, int]:
    return entry.found.version, patterns.key_of(entry.name), 2 if entry.pinned else entry.pushed + 0


def _summed(key: bytes, row: object) -> bytes:
    data = records.pack(row)
    return zlib.crc32(key + data).to_bytes(4) + data


def _checked(key: bytes, row: bytes) -> object:
    if row[:4] != zlib.crc32(key + row[4:]).to_bytes(4):
        raise ValueError("a wrong checksum")
    return records.unpack(row[4:])
