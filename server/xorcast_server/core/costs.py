"""Which names have cost the link most in the last day, in bounded memory.

Each hour has a summary after Space-Saving (Metwally, Agrawal and El Abbadi, 2005), which here
evicts in batches. A name that enters may have been evicted before, with at most the highest rank
that was ever evicted, so it starts from that rank. A large file that comes chunk by chunk among
countless small ones therefore stays. What is shown is only what was counted since a name entered:
never too much, and exact for an hour with few names.
"""

from collections import deque
from heapq import nlargest

HOURS = 24
KEPT = 128  # names of each hour, and as many again between evictions


class Costs:
    def __init__(self) -> None:
        self._hour = 0
        self._counted: dict[str, float] = {}
        self._head_start: dict[str, float] = {}
        self._floor = 0.0
        self._past: deque[dict[str, float]] = deque(maxlen=HOURS - 1)

    def add(self, name: str, size: float) -> None:
        if name not in self._counted:
            if len(self._counted) >= 2 * KEPT:
                self._evict()
            self._counted[name], self._head_start[name] = 0.0, self._floor
        self._counted[name] += size

    def advance(self, seconds: float) -> None:
        """To this time since the start."""
        while self._hour < seconds // 3600:
            self._evict()
            self._past.append(self._counted)
            self._hour += 1
            self._counted, self._head_start, self._floor = {}, {}, 0.0

    def top(self, count: int) -> list[tuple[str, int]]:
        sums = dict(self._counted)
        for hour in self._past:
            for name, size in hour.items():
                sums[name] = sums.get(name, 0.0) + size
        return [(name, round(sums[name])) for name in nlargest(count, sums, key=sums.__getitem__)]

    def _evict(self) -> None:
        ranks = {name: size + self._head_start[name] for name, size in self._counted.items()}
        for name in sorted(ranks, key=ranks.__getitem__)[:-KEPT]:
            self._floor = ranks[name]
            del self._counted[name], self._head_start[name]
