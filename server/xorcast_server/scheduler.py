"""Which waiting requests form the next slot, and when. No sockets and no clock."""

from abc import ABC, abstractmethod
from bisect import insort
from collections.abc import Callable
from typing import NamedTuple

from xorcast.errors import PeerError
from xorcast.limits import MAX_REQUESTS
from xorcast.planner import Request
from xorcast_server.catalog import Source


class Want(NamedTuple):
    request: Request
    source: Source
    turn: int
    arrived: float


class Link(NamedTuple):
    """What a scheduler knows of the world when it is asked for a slot."""

    now: float
    quiet_since: float | None  # None while the fan-out still has bytes to send
    has_room: bool
    listeners: int  # seats, as bits
    congested: int  # seats whose own WebSocket is backed up
    learners: Callable[[Request], int]


class Scheduler(ABC):
    """Each client has a queue, and a slot takes at most one request from each."""

    def __init__(self) -> None:
        self.deadline: float | None = None  # when `take` may give more without any news
        self._queues: dict[int, list[Want]] = {}  # none is empty

    def __len__(self) -> int:
        return sum(map(len, self._queues.values()))

    def add(self, want: Want) -> None:
        queue = self._queues.setdefault(want.request.seat, [])
        if len(queue) >= MAX_REQUESTS:
            raise PeerError(f"more than {MAX_REQUESTS} requests at once")
        self._insert(queue, want)

    def cancel(self, seat: int, number: int) -> None:
        self._remove([w for w in self._queues.get(seat, []) if w.request.number == number])

    def forget(self, seat: int) -> None:
        self._queues.pop(seat, None)

    @abstractmethod
    def finish(self, seat: int) -> None:
        """No slot needs to wait for this client."""

    @abstractmethod
    def take(self, link: Link) -> list[Want]: ...

    @abstractmethod
    def _insert(self, queue: list[Want], want: Want) -> None: ...

    def _remove(self, wants: list[Want]) -> list[Want]:
        for want in wants:
            queue = self._queues[want.request.seat]
            queue.remove(want)
            if not queue:
                del self._queues[want.request.seat]
        return wants


class Lockstep(Scheduler):
    """The paper's slots: clients number their turns, and a turn waits for every client.

    It also waits for the confirmations that bear on it, so timing cannot change what is sent.
    """

    def __init__(self, clients: int) -> None:
        super().__init__()
        self._unfinished = set(range(clients))

    @property
    def next_turn(self) -> int | None:
        """Known once every client has said what it wants next."""
        if not self._queues or not self._unfinished <= self._queues.keys():
            return None
        return min(queue[0].turn for queue in self._queues.values())

    def finish(self, seat: int) -> None:
        self._unfinished.discard(seat)

    def take(self, link: Link) -> list[Want]:
        if not link.has_room or (turn := self.next_turn) is None:
            return []
        wants = [queue[0] for _, queue in sorted(self._queues.items()) if queue[0].turn == turn]
        if any(link.learners(want.request) for want in wants):
            return []
        return self._remove(wants)

    def _insert(self, queue: list[Want], want: Want) -> None:
        insort(queue, want, key=lambda other: other.turn)
