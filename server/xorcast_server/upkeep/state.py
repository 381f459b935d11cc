"""What the origin remembers across restarts: its layouts, lists, seats and what it has learned.

Who holds which share is not stored. Each client says so when it connects.
"""

import contextlib
import logging
import os
import sqlite3
from collections.abc import Iterable, Iterator, Mapping
from fractions import Fraction
from pathlib import Path
from typing import NamedTuple

from xorcast.chunks import Source
from xorcast.coding.slot import NOBODY
from xorcast.errors import PeerError, UserError
from xorcast.limits import MAX_SEATS
from xorcast.placement.layout import Layout, Placement
from xorcast.policy.layouts import OWN_STEPS, Aim
from xorcast.wire import records
from xorcast_io.folders import claim
from xorcast_server.core import actions
from xorcast_server.core.actions import Listed
from xorcast_server.core.regime import Regime

log = logging.getLogger("xorcast.origin")

FORMAT = 2
# The n-th leads from format n to the next, in one transaction.
_MIGRATIONS = (
    """
BEGIN;
CREATE TABLE regime (record BLOB NOT NULL);
CREATE TABLE chunks (
    id INTEGER PRIMARY KEY AUTOINCREMENT, used INTEGER NOT NULL, digest BLOB NOT NULL,
    length INTEGER NOT NULL, name TEXT NOT NULL, version BLOB NOT NULL, start INTEGER NOT NULL
);
CREATE TABLE clients (identity BLOB PRIMARY KEY, seat INTEGER NOT NULL);
CREATE TABLE renewed (version BLOB PRIMARY KEY, renewed BLOB NOT NULL);
PRAGMA user_version = 1;
COMMIT;
""",
    f"""
BEGIN;
ALTER TABLE chunks ADD COLUMN layout INTEGER NOT NULL DEFAULT 0;
ALTER TABLE chunks ADD COLUMN owner INTEGER NOT NULL DEFAULT {NOBODY};
CREATE TABLE aim (record BLOB NOT NULL);
CREATE TABLE counts (sketch BLOB NOT NULL);
PRAGMA user_version = 2;
COMMIT;
""",
)


class _StoredAim(NamedTuple):
    seats: int
    share: tuple[int, int]
    own: int
    learned: bool
    layouts: tuple[tuple[int, Layout], ...]


class State:
    """SQLite makes every write atomic. A failed write only costs warmth after a restart."""

    def __init__(self, folder: Path) -> None:
        self.regime: Regime | None = None
        self.aim: Aim | None = None
        self.layouts: dict[int, Layout] = {}
        self.counts = b""  # the gate's
        self.listed: dict[int, Listed] = {}  # by chunk id; when loaded, the stalest first
        self.last_id = 0  # of any chunk that was ever listed
        self.seats: dict[bytes, int] = {}
        self.renewed: dict[bytes, bytes] = {}  # as in Catalog
        self._lock = claim(folder, "state folder")
        self._path = folder / "origin.sqlite"
        self._unsaved: dict[int, int] = {}  # when each was last sent
        self._clock = 0
        self._warned = False
        try:
            self._open_or_replace()
        except BaseException:
            os.close(self._lock)
            raise

    def note(self, action: actions.Note | actions.Read) -> None:
        """Store what the core asks to have stored."""
        match action:
            case actions.SaveList(used, dropped):
                self.record(used, dropped)
            case actions.SaveSource(chunk_id, source):
                self.move(chunk_id, source)
            case actions.SaveSeats(seats) if seats != self.seats:
                self.save_seats(seats)
            case actions.SaveAim(aim, layouts):
                with self._writing() as db:
                    self._write_aim(db, aim, layouts)

    def begin(self, regime: Regime, aim: Aim, layouts: Mapping[int, Layout]) -> None:
        """Put a regime in force. The list stays if it belongs to it."""
        keep_list = self.regime is not None and self.regime.epoch == regime.epoch
        self.regime = regime
        with self._writing() as db:
            db.execute("DELETE FROM regime")
            db.execute("INSERT INTO regime VALUES (?)", (records.pack(regime),))
            self._write_aim(db, aim, layouts)
            if not keep_list:
                db.execute("DELETE FROM chunks")
        if not keep_list:
            self.listed, self._unsaved = {}, {}

    def save_counts(self, counts: bytes) -> None:
        if counts != self.counts:
            self.counts = counts
            with self._writing() as db:
                db.execute("DELETE FROM counts")
                db.execute("INSERT INTO counts VALUES (?)", (counts,))

    def record(self, sent: Mapping[int, Listed], dropped: Iterable[int]) -> None:
        """Changes to the list are written at once; mere use waits for the next write."""
        gone = [chunk for chunk in dropped if self.listed.pop(chunk, None)]
        grown = not sent.keys() <= self.listed.keys()
        self.listed.update(sent)
        for chunk in sent:
            self._clock = self._unsaved[chunk] = self._clock + 1
        if gone or grown:
            self.flush(gone)

    def move(self, chunk: int, source: Source) -> None:
        """A listed chunk's bytes are now to be found there. Its place in the list stays."""
        if chunk in self.listed:
            self.listed[chunk] = self.listed[chunk]._replace(source=source)
        with self._writing() as db:
            query = "UPDATE chunks SET name = ?, version = ?, start = ? WHERE id = ?"
            db.execute(query, (*source[:3], chunk))

    def flush(self, gone: Iterable[int] = ()) -> None:
        rows = [
            (chunk, used, *listed.source.chunk, *listed.source[:3], listed.layout, listed.owner)
            for chunk, used in self._unsaved.items()
            if (listed := self.listed.get(chunk))
        ]
        self._unsaved = {}
        with self._writing() as db:
            db.executemany("DELETE FROM chunks WHERE id = ?", [(chunk,) for chunk in gone])
            db.executemany("REPLACE INTO chunks VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?)", rows)

    def save_seats(self, seats: Mapping[bytes, int]) -> None:
        self.seats = dict(seats)
        with self._writing() as db:
            db.execute("DELETE FROM clients")
            db.executemany("INSERT INTO clients VALUES (?, ?)", seats.items())

    def save_renewed(self, renewed: Mapping[bytes, bytes]) -> None:
        gone, news = self.renewed.keys() - renewed.keys(), renewed.items() - self.renewed.items()
        self.renewed = dict(renewed)
        with self._writing() as db:
            db.executemany("DELETE FROM renewed WHERE version = ?", [(old,) for old in gone])
            db.executemany("REPLACE INTO renewed VALUES (?, ?)", news)

    def close(self) -> None:
        self.flush()
        self._db.close()
        os.close(self._lock)

    def _open_or_replace(self) -> None:
        try:
            try:
                self._open()
            except sqlite3.OperationalError:
                raise  # the disk is at fault, not the file
            except (sqlite3.DatabaseError, PeerError, ValueError) as error:
                self._db.close()
                log.warning("the state is damaged (%s); caches will fill anew", error)
                for suffix in ("", "-wal"):
                    with contextlib.suppress(FileNotFoundError):
                        os.replace(f"{self._path}{suffix}", f"{self._path}.damaged{suffix}")
                self.regime, self.aim, self.layouts, self.listed = None, None, {}, {}
                self._open()
        except (sqlite3.Error, OSError) as error:
            raise UserError(f"cannot use the state in {str(self._path)!r}: {error}") from None

    def _open(self) -> None:
        self._db = db = sqlite3.connect(self._path)
        db.execute("PRAGMA locking_mode = EXCLUSIVE")
        (found,) = db.execute("PRAGMA user_version").fetchone()
        if found > FORMAT:
            db.close()
            raise UserError(f"{str(self._path)!r} is in format {found}, from a newer xorcast")
        db.executescript("PRAGMA journal_mode = WAL; PRAGMA synchronous = NORMAL;")
        for migration in _MIGRATIONS[max(0, found) :]:
            db.executescript(migration)
        for (record,) in db.execute("SELECT record FROM regime"):
            self.regime = records.check(Regime, records.unpack(record))
            founding = Placement(self.regime.layout)
            self.aim, self.layouts = Aim(founding.seats, founding.share), {0: founding.layout}
        for (record,) in db.execute("SELECT record FROM aim"):
            self._read_aim(records.check(_StoredAim, records.unpack(record)))
        for (counts,) in db.execute("SELECT CAST(sketch AS BLOB) FROM counts"):
            self.counts = counts
        columns = "id, used, name, version, start, digest, length, layout, owner"
        rows = db.execute(f"SELECT {columns} FROM chunks ORDER BY used")
        for chunk, self._clock, *place, digest, length, layout, owner in rows:
            listed = records.check(Listed, ((*place, (digest, length)), layout, owner))
            if layout in self.layouts:  # or else the write of its layout failed
                self.listed[chunk] = listed
        self.seats = dict(db.execute("SELECT identity, seat FROM clients ORDER BY rowid"))
        self.renewed = dict(db.execute("SELECT version, renewed FROM renewed ORDER BY rowid"))
        (self.last_id,) = db.execute("SELECT coalesce(max(seq), 0) FROM sqlite_sequence").fetchone()

    def _read_aim(self, stored: _StoredAim) -> None:
        kept, whole = stored.share
        if not (1 <= stored.seats <= MAX_SEATS and kept <= whole > 0 and stored.own <= OWN_STEPS):
            raise ValueError("the aim is out of range")
        self.aim = Aim(stored.seats, Fraction(kept, whole), stored.own, stored.learned)
        self.layouts |= {number: Placement(layout).layout for number, layout in stored.layouts}

    def _write_aim(self, db: sqlite3.Connection, aim: Aim, layouts: Mapping[int, Layout]) -> None:
        self.aim, self.layouts = aim, dict(layouts)
        share, others = (
            aim.share.as_integer_ratio(),
            tuple(one for one in layouts.items() if one[0]),
        )
        stored = _StoredAim(aim.seats, share, aim.own, aim.learned, others)
        db.execute("DELETE FROM aim")
        db.execute("INSERT INTO aim VALUES (?)", (records.pack(stored),))

    @contextlib.contextmanager
    def _writing(self) -> Iterator[sqlite3.Connection]:
        try:
            with self._db:
                yield self._db
        except sqlite3.Error as error:
            if not self._warned:
                log.warning("cannot save the state (%s); serving on without it", error)
            self._warned = True
