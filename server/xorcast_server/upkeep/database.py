"""The state's SQLite file: its formats, what counts as damage, and writing off the event loop."""

import contextlib
import logging
import os
import sqlite3
from collections import deque
from collections.abc import Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path

from xorcast.coding.slot import NOBODY
from xorcast.errors import UserError

log = logging.getLogger("xorcast.origin")

Step = tuple[str, Sequence[Sequence[object]]]  # a statement, and the rows to run it for

FORMAT = 2
# The n-th leads from format n to the next.
_MIGRATIONS = (
    """
CREATE TABLE regime (record BLOB NOT NULL);
CREATE TABLE chunks (
    id INTEGER PRIMARY KEY AUTOINCREMENT, used INTEGER NOT NULL, digest BLOB NOT NULL,
    length INTEGER NOT NULL, name TEXT NOT NULL, version BLOB NOT NULL, start INTEGER NOT NULL
);
CREATE TABLE clients (identity BLOB PRIMARY KEY, seat INTEGER NOT NULL);
CREATE TABLE renewed (version BLOB PRIMARY KEY, renewed BLOB NOT NULL);
PRAGMA user_version = 1;
""",
    f"""
ALTER TABLE chunks ADD COLUMN layout INTEGER NOT NULL DEFAULT 0;
ALTER TABLE chunks ADD COLUMN owner INTEGER NOT NULL DEFAULT {NOBODY};
CREATE TABLE aim (record BLOB NOT NULL);
CREATE TABLE counts (sketch BLOB NOT NULL);
PRAGMA user_version = 2;
""",
)


_MAX_WAITING = 4096  # writes
_PLAUSIBLE = 15  # a later format that is one bit from a known one is taken for damage
_DISK_FAULTS = ("IOERR", "FULL", "CANTOPEN", "READONLY", "BUSY", "LOCKED", "PERM", "NOMEM")


class Database:
    """A migration counts only with the first write, so a start that fails has changed nothing.

    Raises ValueError or sqlite3.Error if the file cannot be used: see `is_damage`.
    """

    def __init__(self, path: Path) -> None:
        _check_header(path)
        self._db = sqlite3.connect(path, check_same_thread=False)
        self._writer = ThreadPoolExecutor(1)
        self._waiting: deque[Future[None]] = deque()
        self._warned = False
        try:
            self._open(path)
        except BaseException:
            self._db.close()
            raise

    def read(self, query: str) -> sqlite3.Cursor:
        """Only before the first write."""
        return self._db.execute(query)

    def write(self, *steps: Step) -> None:
        """In order and atomically. It waits only if the disk is far behind."""
        while self._waiting and (self._waiting[0].done() or len(self._waiting) >= _MAX_WAITING):
            self._waiting.popleft().result()
        self._waiting.append(self._writer.submit(self._commit, steps))

    def close(self) -> None:
        self._writer.shutdown()
        self._db.close()

    def _open(self, path: Path) -> None:
        db = self._db
        db.execute("PRAGMA locking_mode = EXCLUSIVE")
        (found,) = db.execute("PRAGMA user_version").fetchone()
        flipped = any((found ^ known).bit_count() == 1 for known in range(1, FORMAT + 1))
        if found < 0 or (found > _PLAUSIBLE and flipped):
            raise ValueError(f"there is no format {found}")
        if found > FORMAT:
            raise UserError(f"{str(path)!r} is in format {found}, from a newer xorcast")
        (verdict,) = db.execute("PRAGMA integrity_check(1)").fetchone()
        if verdict != "ok":
            raise ValueError(" ".join(str(verdict).split()))
        with contextlib.closing(sqlite3.connect(":memory:")) as model:
            model.executescript("".join(_MIGRATIONS[:found]))
            if _columns(db) != _columns(model):
                raise ValueError(f"its tables are not those of format {found}")
        db.executescript("PRAGMA journal_mode = WAL; PRAGMA synchronous = NORMAL;")
        if 0 < found < FORMAT:
            Path(copy := f"{path}.format-{found}").unlink(missing_ok=True)
            with contextlib.closing(sqlite3.connect(copy)) as earlier:
                db.backup(earlier)
        if found < FORMAT:
            db.executescript("BEGIN;" + "".join(_MIGRATIONS[found:]) + ("" if found else "COMMIT;"))

    def _commit(self, steps: Sequence[Step]) -> None:
        try:
            self._db.commit()  # a migration
            with self._db:
                for statement, rows in steps:
                    self._db.executemany(statement, rows)
        except sqlite3.Error as error:
            if not self._warned:
                log.warning("cannot save the state (%s); serving on without it", error)
            self._warned = True


def is_damage(error: Exception) -> bool:
    """Whether the file is at fault, and not the disk or the permissions."""
    kind = getattr(error, "sqlite_errorname", "").removeprefix("SQLITE_")
    return not (isinstance(error, OSError) or kind.startswith(_DISK_FAULTS))


def set_aside(path: Path) -> None:
    for suffix in ("", "-wal"):
        with contextlib.suppress(FileNotFoundError):
            os.replace(f"{path}{suffix}", f"{path}.damaged{suffix}")


def _check_header(path: Path) -> None:
    """SQLite would take other values of these two bytes for a file that it may not write."""
    with contextlib.suppress(FileNotFoundError), path.open("rb") as file:
        if not set(file.read(20)[18:]) <= {1, 2}:
            raise ValueError("it has no SQLite header")


def _columns(db: sqlite3.Connection) -> list[object]:
    tables = (
        "sqlite_master AS t, pragma_table_info(t.name) AS c WHERE t.name NOT LIKE 'sqlite_stat%'"
    )
    return db.execute(f"SELECT t.name, c.* FROM {tables} ORDER BY 1, 2").fetchall()
