"""The catalogue on disk, in SQLite. All of it can be learned again, so damage costs only time.

Each row has a checksum, since a flipped bit could otherwise give a file another's chunk, or give it
to another reader. A file that cannot be kept up to date is deleted: it might hold what is purged.
"""

import contextlib
import logging
import sqlite3
import threading
import zlib
from collections.abc import Mapping
from pathlib import Path

from xorcast.errors import PeerError, UserError
from xorcast.wire import records
from xorcast_client.cache.catalogue import Catalogue
from xorcast_client.cache.entries import Entry
from xorcast_client.cache.facts import Facts
from xorcast_io import blobs
from xorcast_io.database import Database

log = logging.getLogger("xorcast.client")

FORMAT = 1
NAME = "catalogue.sqlite"
FACTS = b"facts"  # the key of the one row that is no file's
_MIGRATIONS = ("CREATE TABLE rows (key BLOB UNIQUE, row BLOB); PRAGMA user_version = 1;",)
_FAULTS = (sqlite3.Error, OSError, ValueError, UserError, PeerError)

Rows = Mapping[bytes, object]  # by key; an empty one is deleted


class CatalogueFile:
    """Every call blocks, and may come from any thread."""

    def __init__(self, folder: Path) -> None:
        self._path = folder / NAME
        self._db: Database | None = None
        self._lock = threading.Lock()
        self._warned = False

    def load(self, catalogue: Catalogue) -> None:
        with self._lock:
            try:
                query = "SELECT key, row FROM rows ORDER BY rowid"
                stored = self._opened().run(query).fetchall()
                rows = {key: _checked(key, row) for key, row in stored}
                facts = records.check(Facts, rows.pop(FACTS, None)) if rows else Facts()
                files = {key: [*map(Entry.unpacked, row)] for key, row in rows.items() if row}
            except (*_FAULTS, MemoryError) as error:
                text = "cannot read the catalogue in %r (%r); its files are confirmed anew"
                log.warning(text, str(self._path), str(error)[:200])
                self._discard()
                return
        catalogue.restore(facts)
        for key, variants in files.items():
            for entry in variants:
                if not catalogue.table.find(key, entry.found.version):
                    catalogue.table.put(key, entry)
        catalogue.table.unsaved.clear()
        if len(files) < len(rows):
            log.warning("%d records of the catalogue are damaged", len(rows) - len(files))
            catalogue.table.unsaved.update(key for key in rows.keys() - files if type(key) is bytes)

    def write(self, rows: Rows, scrub: bool) -> bool:
        """All or nothing. False if the file is now gone. `scrub` leaves no trace of old rows."""
        with self._lock:
            try:
                db = self._opened()
                db.run("BEGIN")
                for key, row in rows.items():
                    if row:
                        db.run("REPLACE INTO rows VALUES (?, ?)", key, _summed(key, row))
                    else:
                        db.run("DELETE FROM rows WHERE key = ?", key)
                db.run("COMMIT")
                if scrub:
                    db.run("PRAGMA synchronous = FULL")
                    db.run("PRAGMA wal_checkpoint(TRUNCATE)")
                    db.run("PRAGMA synchronous = OFF")
            except _FAULTS as error:
                if not self._warned:
                    log.warning("cannot save the catalogue (%s); serving on from memory", error)
                self._warned = True
                self._discard()
                return False
        return True

    def close(self) -> None:
        with self._lock:
            self._close()

    def _opened(self) -> Database:
        if not self._db:
            self._db = Database(self._path, _MIGRATIONS, precious=False)
            self._db.run("PRAGMA secure_delete = ON")
        return self._db

    def _close(self) -> None:
        db, self._db = self._db, None
        if db:
            with contextlib.suppress(sqlite3.Error):
                db.close()

    def _discard(self) -> None:
        self._close()
        for suffix in ("", "-wal", "-journal"):
            blobs.erase(f"{self._path}{suffix}")


def _summed(key: bytes, row: object) -> bytes:
    data = records.pack(row)
    return zlib.crc32(key + data).to_bytes(4) + data


def _checked(key: object, row: object) -> tuple[object, ...] | None:
    if not (isinstance(key, bytes) and isinstance(row, bytes)):
        return None
    sound = row[:4] == zlib.crc32(key + row[4:]).to_bytes(4)
    return value if sound and isinstance(value := records.unpack(row[4:]), tuple) else None
