"""The pushes' two tables in the origin's state."""

from xorcast.wire import records
from xorcast_io.database import Database, Step
from xorcast_server.core.pushes.hours import DAY
from xorcast_server.core.pushes.model import Stored, StoredFile, StoredPush

TABLES = """
CREATE TABLE pushes (id INTEGER PRIMARY KEY, record BLOB NOT NULL);
CREATE TABLE pushed (name TEXT PRIMARY KEY, record BLOB NOT NULL);
"""


def read_pushes(db: Database) -> Stored:
    """Raises PeerError or ValueError for damage."""
    pushes, files = dict[int, StoredPush](), dict[str, StoredFile]()
    for number, record in db.run("SELECT id, CAST(record AS BLOB) FROM pushes"):
        pushes[number] = push = records.check(StoredPush, records.unpack(record))
        if not 0 < number < 1 << 56 or max(push.terms.hours) >= DAY:
            raise ValueError("a push is out of range")
    for name, record in db.run("SELECT name, CAST(record AS BLOB) FROM pushed"):
        files[name] = records.check(StoredFile, records.unpack(record))
    return Stored(pushes, files)


def write_pushes(changes: Stored) -> list[Step]:
    steps: list[Step] = []
    for table, key, rows in (("pushes", "id", changes.pushes), ("pushed", "name", changes.files)):
        gone = [(one,) for one, record in rows.items() if not record]
        news = [(one, records.pack(record)) for one, record in rows.items() if record]
        steps.append((f"DELETE FROM {table} WHERE {key} = ?", gone))
        steps.append((f"REPLACE INTO {table} VALUES (?, ?)", news))
    return steps
