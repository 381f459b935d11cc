"""Filling a slot: which stripes of which wants go into it.

A coded slot is as wide as its widest seat, and each further seat adds less than the one before: of
16 seats that keep a quarter, the first costs 0.75 of a chunk and all together 2.4. So the urgent
wants set a width, and every seat then gives that many bytes from the front of its queue, across
the ends of chunks. Seats with nothing urgent *ride*: they give what their readers will want later.

Only what is cheaper for being coded rides. A miss costs a whole chunk whenever it is sent, so it
waits until a reader needs it, and a wrong guess of it costs nothing.

Merging requests up to their deadlines is from Niesen and Maddah-Ali, "Coded Caching for
Delay-Sensitive Content" (arXiv 1407.4489).
"""

from collections.abc import Callable, Mapping, Sequence
from itertools import takewhile

from xorcast.chunks import STRIPES, Want
from xorcast.limits import MAX_DEMANDS_OF_SEAT
from xorcast.seats import mask_of

Queues = Mapping[int, Sequence[Want]]  # by seat
Holders = Callable[[Want], int]  # the seats that can cancel a want's chunk; none if it is not coded

_NARROWEST = 16 << 10  # below this, a rider's line in the header and its rounding eat the gain
_SLIVER = 64  # a chunk is not cut for so small a part of the width


def pack(urgent: Queues, ahead: Queues, holders: Holders, widest: int, old: int) -> list[Want]:
    """No queue is empty. The seats in `old` understand one uncut chunk for each seat."""
    heads = {seat: queue[0] for seat, queue in urgent.items()}
    uncut = bool(old & mask_of(heads))
    if uncut and (begun := [want for want in heads.values() if want.first]):
        return begun
    lines = {seat: [*takewhile(holders, queue)] for seat, queue in urgent.items()}
    lines = {seat: line for seat, line in lines.items() if line}
    width = min(widest, max((sum(w.size for w in line) for line in lines.values()), default=0))
    if width < _NARROWEST:
        return [*heads.values()]
    _board(lines, ahead, holders)
    if len(lines) == 1:
        return [*heads.values()]
    if uncut:
        riders = {seat: line[0] for seat, line in lines.items() if not line[0].first}
        return [*(riders | heads).values()]
    misses = [want for seat, want in heads.items() if not holders(want)]
    return misses + [want for line in lines.values() for want in _take(line, width)]


def _board(lines: dict[int, list[Want]], ahead: Queues, holders: Holders) -> None:
    """Add the ahead wants that keep everyone able to cancel everyone else's chunks."""
    group, common = mask_of(lines), -1
    for line in lines.values():
        common &= holders(line[0])
    for seat, queue in ahead.items():
        if common >> seat & 1:
            for want in queue[:MAX_DEMANDS_OF_SEAT]:
                if not (group | 1 << seat) & ~(held := holders(want)):
                    lines.setdefault(seat, []).append(want)
                    group, common = group | 1 << seat, common & held


def _take(line: Sequence[Want], width: int) -> list[Want]:
    taken, room, sliver = [], width, width // _SLIVER
    for want in line[:MAX_DEMANDS_OF_SEAT]:
        if want.size > room + sliver:
            if room > sliver and (stripes := room * STRIPES // want.chunk.length):
                taken.append(want._replace(last=want.first + stripes))
            break
        taken.append(want)
        room -= want.size
    return taken
