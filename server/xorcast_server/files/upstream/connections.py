"""How the connections to a mount's servers are shared among the sites.

A site that holds only a few always gets another. Beyond that it takes a free one, or else the one
that has lain unread for longest at the site that holds most. Failing that it waits, and of those
that wait, a site that holds fewer comes first. Each mount has its own, so a server that stalls
takes none from another. The allowed hosts share theirs, and one that holds only a few gets another
too, up to twice the limit.
"""

import asyncio
from collections import Counter

from xorcast_io import runtime
from xorcast_server.files.upstream.download import Download

MAX_CONNECTIONS = 256  # of one mount
OF_ALL_MOUNTS = 4096
OF_EACH_SITE = 8  # whatever the others hold
UNREAD_TIME = 2.0  # seconds, before a connection may be taken from its download


def part_of_all(mounts: int) -> int:
    return min(MAX_CONNECTIONS, OF_ALL_MOUNTS // mounts)


class Lease:
    """Leave to have one connection."""

    def __init__(self, seat: int, host: str) -> None:
        self.seat, self.host = seat, host
        self.spare: Download | None = None  # it uses the connection, and can do without it


class Connections:
    def __init__(self, limit: int) -> None:
        self._limit = limit
        self._leases: set[Lease] = set()
        self._held, self._held_by_host = Counter[int](), Counter[str]()
        self._waiting: dict[Lease, asyncio.Event] = {}

    def __len__(self) -> int:
        return len(self._leases)

    def has_room(self, seat: int, host: str = "") -> bool:
        modest = host and self._held_by_host[host] < OF_EACH_SITE
        limit = 2 * self._limit if modest else self._limit
        return len(self._leases) < limit or self._held[seat] < OF_EACH_SITE

    async def take(self, seat: int, host: str = "") -> Lease:
        """Give it back, unless this is cancelled."""
        lease = Lease(seat, host)
        granted = self._waiting[lease] = asyncio.Event()
        try:
            self._grant()
            while lease not in self._leases:
                self._reclaim()
                await runtime.wait(granted, UNREAD_TIME)
                granted.clear()
        except asyncio.CancelledError:
            self._waiting.pop(lease, None)
            self.give_back(lease)
            raise
        return lease

    def give_back(self, lease: Lease) -> None:
        if lease in self._leases:
            self._leases.remove(lease)
            self._held[lease.seat] -= 1
            self._held_by_host -= Counter([lease.host])
            self._grant()

    def _grant(self) -> None:
        while ready := [one for one in self._waiting if self.has_room(one.seat, one.host)]:
            lease = min(ready, key=lambda one: self._held[one.seat])
            self._leases.add(lease)
            self._held[lease.seat] += 1
            self._held_by_host[lease.host] += 1
            self._waiting.pop(lease).set()

    def _reclaim(self) -> None:
        """As many as leave room for one more."""
        unread = {
            lease: (self._held[lease.seat], lease.spare.unread_for)
            for lease in self._leases
            if lease.spare and lease.spare.unread_for >= UNREAD_TIME
        }
        ranked = sorted(unread, key=unread.__getitem__, reverse=True)
        for lease in ranked[: len(self._leases) + 1 - self._limit]:
            assert lease.spare
            lease.spare.task.cancel()
            lease.spare = None
