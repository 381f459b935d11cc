"""Each seat's position in its reports, and the drops that seats owe, in the state's database."""

from xorcast.limits import MAX_CLIENTS
from xorcast.policy.owed import Owed
from xorcast.seats import mask_of
from xorcast.wire import records
from xorcast_io.database import Database, Step
from xorcast_server.core.actions import Position, Positions
from xorcast_server.upkeep.shelf_file import seats_as_bytes

TABLES = """
CREATE TABLE positions (seat INTEGER PRIMARY KEY, record BLOB NOT NULL);
CREATE TABLE owed (id INTEGER PRIMARY KEY, seats BLOB NOT NULL);
"""


class StoredPositions:
    """Changes wait for `take_steps`, whose transaction must also have all changes to holders."""

    def __init__(self, db: Database) -> None:
        self._db = db
        rows = db.run("SELECT seat, CAST(record AS BLOB) FROM positions")
        positions = {seat: records.check(Position, records.unpack(record)) for seat, record in rows}
        if not all(0 <= seat < MAX_CLIENTS for seat in positions):
            raise ValueError("a seat is out of range")
        debts = (records.check(tuple[int, bytes], row) for row in db.run("SELECT * FROM owed"))
        self._loaded = positions, {chunk: int.from_bytes(seats) for chunk, seats in debts}
        self._positions: dict[int, Position | None] = {}
        self._owed: dict[int, int] = {}

    def take_loaded(self, kept: bool, exact: bool) -> tuple[dict[int, Position], Owed]:
        """Positions go with a list that is not `kept`.

        Unless the state is `exact`, the shelf may have lost chunks that nobody is known to owe.
        The holders are still believed, but each seat lists its shares again.
        """
        (positions, owed), self._loaded = self._loaded, ({}, {})
        if not kept:
            self._positions, positions = dict.fromkeys(positions), {}
        elif not exact:
            positions = {s: one._replace(after=0, listed=False) for s, one in positions.items()}
            self._positions.update(positions)
        return positions, Owed(mask_of(positions), owed)

    def note(self, changes: Positions) -> None:
        self._positions.update(changes.seats)
        self._owed.update(changes.owed)

    def take_steps(self) -> list[Step]:
        positions, owed, self._positions, self._owed = self._positions, self._owed, {}, {}
        if self._db.failed:  # holders may be missing, so nobody may resume after a restart
            return [("DELETE FROM positions", [()])] if positions or owed else []
        debts = [(i, seats_as_bytes(seats)) for i, seats in owed.items() if seats]
        rows = [(seat, records.pack(one)) for seat, one in positions.items() if one]
        return [
            (
                "DELETE FROM positions WHERE seat = ?",
                [(s,) for s, one in positions.items() if not one],
            ),
            ("REPLACE INTO positions VALUES (?, ?)", rows),
            ("DELETE FROM owed WHERE id = ?", [(i,) for i, seats in owed.items() if not seats]),
            ("REPLACE INTO owed VALUES (?, ?)", debts),
        ]
