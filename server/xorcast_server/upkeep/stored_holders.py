"""The tables of the origin's state that say who holds the chunks of its working set."""

from collections.abc import Iterable

from xorcast.limits import MAX_CLIENTS
from xorcast.policy.holdings import Holders
from xorcast.policy.shelf import Generations
from xorcast.wire import records
from xorcast_io.database import Database, Step
from xorcast_server.upkeep.shelf_file import seats_as_bytes

TABLES = """
CREATE TABLE holders (id INTEGER PRIMARY KEY, seats BLOB NOT NULL, generation INTEGER NOT NULL);
CREATE TABLE cleared (seat INTEGER PRIMARY KEY, generation INTEGER NOT NULL);
CREATE TABLE shelf (token BLOB NOT NULL, commits INTEGER NOT NULL);
"""


class StoredHolders:
    """Raises PeerError or ValueError for damage."""

    def __init__(self, db: Database) -> None:
        pairs = db.run("SELECT seat, generation FROM cleared")
        self.cleared = dict(records.check(tuple[int, int], pair) for pair in pairs)
        if not all(seat < MAX_CLIENTS and at < 1 << 56 for seat, at in self.cleared.items()):
            raise ValueError("a generation is out of range")
        valid, rows = Generations(self.cleared).valid, db.run("SELECT * FROM holders")
        checked = (records.check(tuple[int, bytes, int], row) for row in rows)
        self._loaded = {chunk: valid(int.from_bytes(seats), at) for chunk, seats, at in checked}
        self._unsaved: dict[int, tuple[int, int]] = {}
        self._cleared: dict[int, int] = {}

    def take_loaded(self) -> dict[int, int]:
        """The seats, by chunk id."""
        loaded, self._loaded = self._loaded, {}
        return loaded

    def note(self, holders: Holders, dropped: Iterable[int]) -> None:
        for chunk in dropped:
            self._unsaved.pop(chunk, None)
        self._unsaved |= {i: (seats, holders.generation) for i, seats in holders.seats.items()}
        self._cleared |= holders.cleared

    def take_steps(self, gone: list[tuple[int]]) -> list[Step]:
        rows = [(chunk, seats_as_bytes(seats), at) for chunk, (seats, at) in self._unsaved.items()]
        steps: list[Step] = [
            ("DELETE FROM holders WHERE id = ?", gone),
            ("REPLACE INTO holders VALUES (?, ?, ?)", rows),
            ("REPLACE INTO cleared VALUES (?, ?)", list(self._cleared.items())),
        ]
        self._unsaved, self._cleared = {}, {}
        return steps
