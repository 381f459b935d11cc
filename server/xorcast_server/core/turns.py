"""The urgent wants that one link's next slot may take, and the account of what it took."""

from collections import Counter
from collections.abc import Sequence
from itertools import takewhile
from math import inf

from xorcast.chunks import Urgency, Want
from xorcast_server.core.packing import Prices, Queues
from xorcast_server.core.precedence import Classes, Sites

CROWDED_TIME = 0.5  # an urgent want that has waited so long shows that the link is full


class Turns:
    """In a seat's queue the classes stand in their order, and within each the files take turns."""

    def __init__(self, prices: Prices, chunk_size: int) -> None:
        self.classes = Classes(chunk_size)
        self._prices, self._chunk_size = prices, chunk_size
        self._sites = {urgency: Sites(chunk_size) for urgency in Urgency}
        self._waiting: set[Urgency] = set()

    def choose(self, queues: Queues, now: float, width: float = inf) -> tuple[Queues, bool]:
        """The seats in the order of their claims, and whether the leading class is crowded.

        Misses are of that class alone. What can be coded costs less in company, so other classes
        join such a slot; but a less urgent one does not while the leader is short of room.
        A miss cannot be cut to a narrow `width`, so its site then sits out slots to make up.
        """
        holders = self._prices.holders
        self._waiting = {want.urgency for queue in queues.values() for want in queue}
        leader = self.classes.leader(self._waiting)
        lines = {seat: [w for w in queue if w.urgency == leader] for seat, queue in queues.items()}
        leads = self._sites[leader].leads([seat for seat, line in lines.items() if line])
        crowded = now - min(lines[seat][0].asked_at for seat in leads) > CROWDED_TIME
        chosen = {seat: lines[seat] for seat in leads}
        if all(lead >= self._chunk_size for s, lead in leads.items() if holders(lines[s][0])):
            return {seat: line for seat, line in chosen.items() if not holders(line[0])}, crowded
        if width < self._chunk_size:
            chosen = {s: line for s, line in chosen.items() if holders(line[0]) or leads[s] < width}
        for urgency in sorted(self._waiting - {leader}):
            if urgency < leader or not crowded:
                for seat, queue in queues.items():
                    if line := [*takewhile(holders, (w for w in queue if w.urgency == urgency))]:
                        chosen.setdefault(seat, []).extend(line)
        return chosen, crowded

    def took(self, slot: Sequence[Want]) -> None:
        """Of what `choose` has just given, and riders."""
        holders, rates = self._prices.holders, self._prices.rates
        coded = min(len(rates) - 1, len({want.seat for want in slot if holders(want)}))
        askers = Counter(want.chunk for want in slot)
        costs = dict.fromkeys(sorted(self._waiting, reverse=True), 0.0)
        for want in (want for want in slot if want.due is None):
            part = rates[coded] / coded if holders(want) else 1 / askers[want.chunk]
            costs[want.urgency] += part * want.size
            self._sites[want.urgency].sent(want.seat, want.size)
        for urgency, cost in costs.items():
            self.classes.sent(urgency, cost, self._waiting | {Urgency.PUSH})


def place_of(want: Want, queue: Sequence[Want]) -> int:
    """Behind the more urgent classes. Each file of its class has one chunk in each round."""
    earlier = sum(other.source.name == want.source.name for other in queue)
    seen: Counter[str] = Counter()
    for place, other in enumerate(queue):
        if other.urgency > want.urgency:
            return place
        next_round = seen[other.source.name] > earlier == seen[want.source.name]
        if other.urgency == want.urgency and next_round:
            return place
        seen[other.source.name] += 1
    return len(queue)
