"""Shares that a client held when they were taken from it, until it confirms that they are gone.

A client that is away, or whose connection ends with a frame in flight, is told again from here.
Sets of seats are bits.
"""

from collections.abc import Mapping

MAX_OWED = 100_000  # chunks


class Owed:
    """Only the debts of `seats` are kept. If there are too many, the oldest debtors drop out."""

    def __init__(self, seats: int = 0, stored: Mapping[int, int] | None = None) -> None:
        self.seats = seats
        self._by_id = {i: some & seats for i, some in (stored or {}).items() if some & seats}
        self._changed = (stored or {}).keys() - self._by_id.keys()

    def add(self, chunk_id: int, seats: int) -> None:
        if seats := seats & self.seats:
            self._by_id[chunk_id] = self._by_id.get(chunk_id, 0) | seats
            self._changed.add(chunk_id)
            if len(self._by_id) > MAX_OWED:
                self.write_off(next(iter(self._by_id.values())))

    def settle(self, chunk_id: int, seats: int) -> None:
        if (owing := self._by_id.get(chunk_id, 0)) & seats:
            self._changed.add(chunk_id)
            if owing & ~seats:
                self._by_id[chunk_id] = owing & ~seats
            else:
                del self._by_id[chunk_id]

    def owes(self, chunk_id: int, seat: int) -> bool:
        return bool(self._by_id.get(chunk_id, 0) >> seat & 1)

    def of(self, seats: int) -> list[int]:
        return [chunk_id for chunk_id, owing in self._by_id.items() if owing & seats]

    def follow(self, seat: int) -> None:
        self.seats |= 1 << seat

    def write_off(self, seats: int) -> None:
        """Only a whole inventory can now tell what these hold in vain."""
        for chunk_id in self.of(seats) if seats & self.seats else ():
            self.settle(chunk_id, seats)
        self.seats &= ~seats

    def take_changes(self) -> dict[int, int]:
        """Who owes each chunk whose debtors have changed since the last call."""
        changed, self._changed = self._changed, set()
        return {chunk_id: self._by_id.get(chunk_id, 0) for chunk_id in changed}
