"""Which waiting requests form the next slot, and when."""

from abc import ABC, abstractmethod
from bisect import insort
from collections import Counter

from xorcast.chunks import Want
from xorcast.errors import PeerError
from xorcast.limits import MAX_REQUESTS
from xorcast.seats import seats_of
from xorcast_server.core.link import Link

_LONG_QUEUE = 2 << 20  # bytes: more than a reader asks for when it opens a file


class Scheduler(ABC):
    """Each client has a queue, and a slot takes at most one request from each."""

    def __init__(self) -> None:
        self.deadline: float | None = None  # when `take` may give more without any news
        self._queues: dict[int, list[Want]] = {}  # none is empty

    def __len__(self) -> int:
        return sum(map(len, self._queues.values()))

    @property
    def askers(self) -> int:
        """The seats that have a request waiting, as bits."""
        return sum(1 << seat for seat in self._queues)

    def add(self, want: Want) -> None:
        queue = self._queues.setdefault(want.seat, [])
        if len(queue) >= MAX_REQUESTS:
            raise PeerError(f"more than {MAX_REQUESTS} requests at once")
        self._insert(queue, want)

    def cancel(self, seat: int, number: int) -> None:
        self._remove([w for w in self._queues.get(seat, []) if w.request == number])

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
            queue = self._queues[want.seat]
            queue.remove(want)
            if not queue:
                del self._queues[want.seat]
        return wants


class Lockstep(Scheduler):
    """The paper's slots: clients number their turns, and a turn waits for every client."""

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
        return self._remove(wants)

    def _insert(self, queue: list[Want], want: Want) -> None:
        insort(queue, want, key=lambda other: other.turn)


class Timed(Scheduler):
    """A service's slots. Coding pays when many ask together, so a slot waits a little.

    It waits for the clients of the slot before, which tend to ask again, until the link has been
    idle and none of them has asked for `max_wait`. On a link that was already idle for that
    long, a request goes at once.
    """

    def __init__(self, max_wait: float) -> None:
        super().__init__()
        self._max_wait = max_wait
        self._expected = 0  # seats
        self._returned_at = 0.0  # when one of them last asked while the slot was waiting
        self._returned = 0

    def finish(self, seat: int) -> None:
        self._expected &= ~(1 << seat)

    def take(self, link: Link) -> list[Want]:
        self.deadline = None
        outside = self.askers & ~link.listeners & ~link.congested
        alone = [self._queues[seat][0] for seat in seats_of(outside)]
        return self._remove(alone + (self._together(link) if link.has_room else []))

    def _together(self, link: Link) -> list[Want]:
        askers = self.askers & link.listeners
        queues = [self._queues[seat] for seat in seats_of(askers)]
        missing = (self._expected & link.listeners & ~askers).bit_count()
        # When most are in long downloads, idling the link costs more than an empty seat.
        if missing and 2 * missing > sum(map(_is_long, queues)):
            if link.quiet_since is None:
                return []
            if link.now < max(link.quiet_since, self._returned_at) + self._max_wait:
                if self._expected & askers & ~self._returned:
                    self._returned, self._returned_at = self._returned | askers, link.now
                self.deadline = max(link.quiet_since, self._returned_at) + self._max_wait
                return []
        self._expected, self._returned = askers, 0
        return [queue[0] for queue in queues]

    def _insert(self, queue: list[Want], want: Want) -> None:
        """Files take turns, so that a long download does not starve a short one."""
        earlier = sum(other.source.name == want.source.name for other in queue)
        seen: Counter[str] = Counter()
        for place, other in enumerate(queue):
            if seen[other.source.name] > earlier and seen[want.source.name] == earlier:
                queue.insert(place, want)
                return
            seen[other.source.name] += 1
        queue.append(want)


def _is_long(queue: list[Want]) -> bool:
    return sum(want.chunk.length for want in queue) > _LONG_QUEUE
