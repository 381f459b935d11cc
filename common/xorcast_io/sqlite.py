"""SQLite for a file that the event loop reads while a thread writes it."""

import os
import sqlite3
from collections.abc import Sequence
from pathlib import Path
from urllib.parse import quote

_AT_ONCE = 999  # values in one statement


def connect_in_process(path: str | Path, statements: int) -> sqlite3.Connection:
    """One of several connections to a file that no other process may use.

    With `unix-excl` they share no mapped file, which damage could turn into SIGBUS. Each statement
    counts at once, and damaged text raises nothing. So many `statements` are kept prepared.
    """
    db = sqlite3.connect(
        f"file://{quote(os.fsencode(os.path.abspath(path)))}?vfs=unix-excl",
        uri=True,
        isolation_level=None,
        check_same_thread=False,
        cached_statements=statements,
    )
    db.text_factory = bytes
    return db


def run_for_all(db: sqlite3.Connection, statement: str, rows: Sequence[Sequence[object]]) -> None:
    """`{}` stands for a list of rows. executemany would wait for the GIL after each of them."""
    width = len(rows[0]) if rows else 1
    for first in range(0, len(rows), _AT_ONCE // width):
        some = rows[first : first + _AT_ONCE // width]
        places = ",".join([f"({','.join('?' * width)})"] * len(some))
        db.execute(statement.format(places), [value for row in some for value in row])
