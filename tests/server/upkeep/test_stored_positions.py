import pytest

from xorcast_io.database import Database
from xorcast_server.core.actions import Position, Positions
from xorcast_server.upkeep.stored_positions import TABLES, StoredPositions

LISTED = Position(b"token", 7, 9, 40, True)


def reopened(path, kept=True, exact=True, changes=None, failed=False):
    db = Database(path / "state", [TABLES + "PRAGMA user_version = 1;"])
    stored, db.failed = StoredPositions(db), failed
    positions, owed = stored.take_loaded(kept, exact)
    stored.note(changes or Positions())
    db.write(*stored.take_steps())
    db.close()
    return positions, owed.of(-1)


@pytest.mark.parametrize(
    ("mishap", "expected"),
    [
        ({}, ({9: LISTED}, [5])),
        ({"exact": False}, ({9: Position(b"token", 7, 9, 0, False)}, [5])),
        ({"kept": False}, ({}, [])),
        ({"failed": True, "changes": Positions({9: LISTED})}, ({}, [])),
    ],
    ids=["none", "a torn save", "another list", "a failed write"],
)
def test_what_a_mishap_does_to_the_positions_lasts(tmp_path, mishap, expected):
    reopened(tmp_path, changes=Positions({9: LISTED}, {5: 1 << 9}))
    reopened(tmp_path, **mishap)
    assert reopened(tmp_path) == expected
