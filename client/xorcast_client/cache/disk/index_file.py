"""The index on disk, in SQLite. It holds no byte of a share, and can be made again from the bins.

One connection reads and another writes, so a look-up never waits for a sync. Every row has a
checksum. Any call may raise one of `FAULTS`.
"""

import contextlib
import os
import sqlite3
import struct
import threading
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

from zlib_ng.zlib_ng import crc32

from xorcast_client.cache.disk.bins import ABSENT, BITS, BLOCK, HEADER, Bins, Placed
from xorcast_client.cache.store import Share
from xorcast_io import blobs
from xorcast_io.sqlite import connect_in_process, run_for_all

NAME = "index.sqlite"
FILES = (NAME, f"{NAME}-wal", f"{NAME}-journal")
FAULTS = (sqlite3.Error, OSError, ValueError, TypeError, struct.error, MemoryError)
_INDEXES = "CREATE INDEX tags ON shares (tag); CREATE INDEX ranks ON shares (rank);"
_SCHEMA = f"""
PRAGMA auto_vacuum = FULL;
BEGIN;
CREATE TABLE shares (id INTEGER PRIMARY KEY, tag, size, checksum, whole, rank, offset, sum);
{_INDEXES}
CREATE TABLE bins (number INTEGER PRIMARY KEY, stamp, disk);
CREATE TABLE facts (name PRIMARY KEY, value);
COMMIT;
"""
_MEASURE = f"""
SELECT count(*), total((offset >= 0) * (size + {HEADER.size})),
    total((offset < 0) * (size + {BLOCK - 1}) / {BLOCK} * {BLOCK}),
    (SELECT total(disk) FROM bins WHERE number = ?1)
FROM shares WHERE id BETWEEN ?1 << {BITS} AND (?1 << {BITS}) + {(1 << BITS) - 1}
"""
_ROW, _TOTALS = struct.Struct(">q8sqq?qq"), struct.Struct(">qqq")


class Batch(NamedTuple):
    """All that differs from the disk at one moment."""

    serial: int
    rows: Mapping[int, Share | None]
    stamps: Mapping[int, int]  # by bin, for those that have changed
    shares: int
    size: int
    note: bytes


class Pack(NamedTuple):
    length: int
    used: int
    files: bool  # whether its bin has any beside it


class IndexFile:
    """`write` and `stamps` block, and may come from any thread. The rest needs one at a time."""

    def __init__(self, bins: Bins) -> None:
        self._bins, self._path = bins, f"{bins.home}/{NAME}"
        self._lock = threading.Lock()
        self._serial = 0
        new = not os.path.exists(self._path)
        with contextlib.ExitStack() as stack:
            self._writer = stack.enter_context(
                contextlib.closing(connect_in_process(self._path, 0))
            )
            self._writer.execute("PRAGMA synchronous = OFF")
            self._writer.executescript(_SCHEMA * new + "PRAGMA journal_mode = WAL;")
            self._writer.execute("PRAGMA synchronous = NORMAL")
            self._writer.execute(f"PRAGMA journal_size_limit = {4 << 20}")
            self._reader = stack.enter_context(
                contextlib.closing(connect_in_process(self._path, 16))
            )
            self.shares, self.size, self.disk = _TOTALS.unpack(
                self._fact("totals") or bytes(_TOTALS.size)
            )
            self.note = self._fact("note")
            last = self._reader.execute("SELECT * FROM shares ORDER BY id DESC LIMIT 1").fetchall()
            self.last = _checked(last[0])[0] if last else 0
            if bool(self.shares) != bool(last):
                raise ValueError("its totals are wrong")
            self._inode = os.stat(self._path).st_ino
            stack.pop_all()

    @staticmethod
    def erase(bins: Bins) -> None:
        for name in reversed(FILES):
            blobs.erase(f"{bins.home}/{name}")

    def between(self, first: int, last: int, most: int) -> list[Placed]:
        query = "SELECT * FROM shares WHERE id BETWEEN ? AND ? ORDER BY id LIMIT ?"
        return [*map(_checked, self._reader.execute(query, (first, last, most)).fetchall())]

    def get(self, chunk: int) -> Share | None:
        rows = self._reader.execute("SELECT * FROM shares WHERE id = ?", (chunk,)).fetchall()
        return _checked(rows[0])[1] if rows else None

    def tagged(self, tag: bytes) -> list[Placed]:
        rows = self._reader.execute("SELECT * FROM shares WHERE tag = ?", (tag,)).fetchall()
        return [*map(_checked, rows)]

    def ranked(self, rank: int, after: int, most: int) -> list[Placed]:
        """In order of rank and id, from beyond those."""
        equal = "SELECT * FROM shares WHERE rank = ? AND id > ? ORDER BY id LIMIT ?"
        higher = "SELECT * FROM shares WHERE rank > ? ORDER BY rank, id LIMIT ?"
        rows = self._reader.execute(equal, (rank, after, most)).fetchall()
        rows += self._reader.execute(higher, (rank, most - len(rows))).fetchall()
        return [*map(_checked, rows)]

    def below(self, rank: int, most: int) -> list[Placed]:
        query = "SELECT * FROM shares WHERE rank < ? ORDER BY rank DESC LIMIT ?"
        return [*map(_checked, self._reader.execute(query, (rank, most)).fetchall())]

    def groups(self) -> set[int]:
        query, groups, first = "SELECT min(number) FROM bins WHERE number >= ?", set(), 0
        while (number := self._reader.execute(query, (first,)).fetchall()[0][0]) is not None:
            if number < first:
                raise ValueError("its bins are out of order")
            groups.add(number >> BITS)
            first = (number >> BITS) + 1 << BITS
        return groups

    def stamps(self, group: int) -> dict[int, int]:
        query = "SELECT number, stamp FROM bins WHERE number >= ? AND number < ?"
        with self._lock:
            return dict(self._writer.execute(query, (group << BITS, group + 1 << BITS)))

    def write(self, batch: Batch) -> dict[int, Pack]:
        """All or nothing, unless a later batch has overtaken it. Returns its bins' packs."""
        with self._lock:
            if batch.serial < self._serial:
                return {}
            if not os.path.exists(self._path) or os.stat(self._path).st_ino != self._inode:
                raise ValueError("it has been removed")
            with self._writer:
                self._writer.execute("BEGIN")
                packs, disk = self._write(batch)
            self._serial, self.disk, self.note = batch.serial, disk, batch.note
            return packs

    def fill(self, shares: Iterable[tuple[int, bytes, int]]) -> None:
        """Many new rows without checksums of shares. A `write` must follow, with their totals."""
        db, pack = self._writer, _ROW.pack
        rows = ((c, tag, n, crc32(pack(c, tag, n, 0, False, 0, -1))) for c, tag, n in shares)
        db.executescript("PRAGMA synchronous = OFF; DROP INDEX tags; DROP INDEX ranks; BEGIN;")
        db.executemany("INSERT INTO shares VALUES (?, ?, ?, 0, 0, 0, -1, ?)", rows)
        db.executescript(f"PRAGMA cache_size = -65536; {_INDEXES}")

    def close(self) -> None:
        with self._lock:
            for connection in (self._reader, self._writer):
                with contextlib.suppress(sqlite3.Error):
                    connection.close()

    def _write(self, batch: Batch) -> tuple[dict[int, Pack], int]:
        rows = batch.rows.items()
        run_for_all(
            self._writer,
            "DELETE FROM shares WHERE id IN ({})",
            [(c,) for c, one in rows if not one],
        )
        run_for_all(
            self._writer,
            "REPLACE INTO shares VALUES {}",
            [(c, *one, crc32(_ROW.pack(c, *one))) for c, one in rows if one],
        )
        packs, disk, bins, empty = {}, self.disk, [], []
        for number, stamp in batch.stamps.items():
            count, used, files, before = self._writer.execute(_MEASURE, (number,)).fetchall()[0]
            length, room = self._bins.measure(number)
            disk += int(files + room - before)
            packs[number] = Pack(length, int(used), bool(files))
            if count or room or stamp != ABSENT:
                bins.append((number, stamp, int(files + room)))
            else:
                empty.append((number,))
        run_for_all(self._writer, "REPLACE INTO bins VALUES {}", bins)
        run_for_all(self._writer, "DELETE FROM bins WHERE number IN ({})", empty)
        facts = {"totals": _TOTALS.pack(batch.shares, batch.size, disk)}
        facts |= {"note": batch.note} if batch.note != self.note else {}
        summed = [(name, crc32(value).to_bytes(4) + value) for name, value in facts.items()]
        run_for_all(self._writer, "REPLACE INTO facts VALUES {}", summed)
        return packs, disk

    def _fact(self, name: str) -> bytes:
        rows = self._reader.execute("SELECT value FROM facts WHERE name = ?", (name,)).fetchall()
        value: bytes = rows[0][0] if rows else bytes(4)
        if value[:4] != crc32(value[4:]).to_bytes(4):
            raise ValueError("a wrong checksum")
        return value[4:]


def _checked(row: tuple[Any, ...]) -> Placed:
    if crc32(_ROW.pack(*row[:7])) != row[7]:
        raise ValueError("a wrong checksum")
    return row[0], Share(row[1], row[2], row[3], bool(row[4]), row[5], row[6])
