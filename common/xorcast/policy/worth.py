"""What it is worth to keep a chunk whole until its next request, learnt for each kind of request.

A request that goes to a whole chunk is free, but the chunk takes room from the shares meanwhile.
So a byte of room costs a *rent* of one byte on the link each time that the shares save their own
size, which is the unit of time. It runs fast in a crowd, and slowly while requests come alone.

Every requested chunk is watched for a *term*, whether or not it is whole: the watches are ARC's
ghosts (Megiddo and Modha, 2003), for both sides of the boundary. If the chunk is asked for within
the term, keeping it would have saved what that request costs, and led to a request of the next
kind. Otherwise it would only have paid rent. The mean of these outcomes is the kind's worth, as in
temporal-difference learning (Sutton, 1988). Ranking by what a class of requests has earned is from
Beckmann, Chen and Cidon, "LHD: Improving Cache Hit Rate by Maximizing Hit Density" (2018).

Under uniform demand a quick repeat is chance, so no kind is worth anything, and nothing is kept
whole. One boundary for all chunks could not tell an update from the misses around it.
"""

from collections import OrderedDict
from collections.abc import Sequence
from enum import IntEnum
from typing import NamedTuple

from xorcast.chunks import Chunk
from xorcast.limits import MAX_LISTED

MOST_WATCHED = MAX_LISTED // 5
MOST_WORTH = 2.0  # or a long burst would take as long to unlearn
_TERM = 0.75
_PRIOR, _HORIZON = 0.05, 0.5  # cachefuls of outcomes: that a first guess counts for; in a mean


class Kind(IntEnum):
    UNTRIED = 0  # new, and its time on trust is over
    YOUNG = 1  # has come back within every term since then
    OLD = 2  # was not being watched
    TWICE = 3  # an old one, again within the term
    OFTEN = 4  # and again
    SILENT = 5  # new, with a burst of requests and then none for far longer


_NEXT = (Kind.YOUNG, Kind.YOUNG, Kind.TWICE, Kind.OFTEN, Kind.OFTEN, Kind.YOUNG)
FIRST_GUESS = (0.0, 1.0, 0.0, 0.0, 0.0, 0.0, 1.0)  # `Worth.values`, and `revived`


class _Watch(NamedTuple):
    kind: Kind
    length: int
    since: float


class Worth:
    """`values` are by kind, in bytes saved for each byte of the chunk.

    `revived` is the part of the silent chunks that were asked for again.
    """

    def __init__(self, memory: int, learned: Sequence[float]) -> None:
        *self.values, self.revived = learned
        self.now = 0.0
        self._memory = max(1, memory)
        self._weights = [_PRIOR] * len(Kind)
        self._watches: OrderedDict[bytes, _Watch] = OrderedDict()  # the oldest first

    @property
    def learned(self) -> tuple[float, ...]:
        return (*self.values, self.revived)

    def watches(self, digest: bytes) -> bool:
        return digest in self._watches

    def is_over(self, since: float) -> bool:
        """Whether a term that began then has ended."""
        return since < self.now - _TERM

    def advance(self, saved: float, taken: int) -> None:
        """The shares have saved so many bytes, in the room that whole chunks have not `taken`."""
        self.now += saved / max(1, self._memory - taken)
        while self._watches and self.is_over(next(iter(self._watches.values())).since):
            self._learn(self._watches.popitem(last=False)[1], None)

    def asked(self, chunk: Chunk, saving: float) -> Kind:
        """`saving` is the part of the chunk that this request costs, unless the chunk is whole."""
        kind = Kind.OLD
        if watch := self._watches.pop(chunk.digest, None):
            kind = _NEXT[watch.kind]
            self._learn(watch, saving + max(0.0, self.values[kind]))
        self.watch(chunk, kind)
        return kind

    def watch(self, chunk: Chunk, kind: Kind) -> None:
        self._watches[chunk.digest] = _Watch(kind, chunk.length, self.now)
        self._watches.move_to_end(chunk.digest)
        if len(self._watches) > MOST_WATCHED:
            self._learn(self._watches.popitem(last=False)[1], None)

    def _learn(self, watch: _Watch, gain: float | None) -> None:
        """With None, no request has come."""
        kind, weight = watch.kind, watch.length / self._memory
        self._weights[kind] = min(self._weights[kind], _HORIZON) + weight
        step, value = weight / self._weights[kind], self.values[kind]
        outcome = (gain or 0.0) - min(_TERM, self.now - watch.since)
        self.values[kind] = min(MOST_WORTH, value + (outcome - value) * step)
        if kind is Kind.SILENT:
            self.revived += ((gain is not None) - self.revived) * step
