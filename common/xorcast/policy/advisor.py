"""Which share, and how large an own part, the requests call for.

Every candidate is priced on the real requests, by their distances in the shadow lists: a hit in the
own part is free, a miss costs the chunk, and a hit in the shared list costs a seat of a coded slot
with as many hits as that candidate would have had. Each candidate keeps a *lead*: the bytes that it
would have saved beyond a margin, since it was last no better (Page's CUSUM, "Continuous Inspection
Schemes", 1954). The aim goes to the one that is cheapest lately, once its lead would have paid for
the move. Noise does not add up to a lead, and a move that is soon undone doubles what the next
must show, so the aim does not flap. Time is counted in requests.
"""

from collections import Counter
from collections.abc import Container, Sequence
from fractions import Fraction
from math import inf, log
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from xorcast.chunks import Want
from xorcast.limits import MAX_LISTED
from xorcast.placement.choose import corner_rates
from xorcast.policy.layouts import OWN_STEPS, Aim
from xorcast.policy.shadows import Shadows

Table = NDArray[np.float64]  # by own part and share

_OWN_PARTS = (0, 1, 2, 4, 6, 7, 8)
_STEP = 1.03  # between one share and the next
_BATCH = 128  # requests that are priced together
_MARGIN = 0.03
_RECENT = 8  # batches, or as many as there are in two passes through the list
_OWN_PENALTY = 0.01  # of the bytes requested: at a tie, the shared list should have the room
_MOST_PATIENCE = 8


class Stock(NamedTuple):
    """What the shared list holds now."""

    digests: Container[bytes]
    length: int  # of its chunks, in bytes
    cut: int  # the same for those that are not held whole


class Advice(NamedTuple):
    aim: Aim
    reason: str


class Advisor:
    def __init__(self, aim: Aim, memory: int, chunk_size: int) -> None:
        self._memory = memory
        self._chunk_size = chunk_size
        self._shadows = Shadows(memory)
        self._batch: list[tuple[float, ...]] = []
        self._patience = 1.0
        self._saved = self._staked = 0.0  # since the last change, and what that cost
        self._previous: tuple[int, Fraction] | None = None
        self._shares: list[Fraction] = []
        self._aim = aim
        self._choose_candidates(aim)

    def aimed(self, aim: Aim) -> None:
        before, self._aim = self._aim, aim
        if aim.seats != before.seats or aim.share not in self._shares:
            self._choose_candidates(aim)
        self._lead[:] = 0

    def forget(self, seat: int) -> None:
        self._shadows.forget(seat)

    def observe(self, wants: Sequence[Want], crowd: float, stock: Stock) -> Advice | None:
        """The wants of one slot, in which `crowd` seats could have been."""
        askers = Counter(want.chunk.digest for want in wants)
        firsts: dict[bytes, float] = {}
        for seat, _, chunk, *_ in wants:
            if found := self._shadows.distances(seat, chunk, self._aim.seats):
                shared = firsts.setdefault(chunk.digest, found[0])
                if shared == inf and chunk.digest in stock.digests:
                    shared = stock.length  # prefetched, or listed before a restart
                length = chunk.length * self._shadows.scale
                self._batch.append((length, shared, found[1], 1 / askers[chunk.digest], crowd))
        if len(self._batch) < _BATCH or not self._memory:
            return None
        batch, self._batch = np.array(self._batch), []
        return self._judge(self._price(batch), float(batch[:, 0].sum()), stock)

    def _choose_candidates(self, aim: Aim) -> None:
        corners, rates = corner_rates(aim.seats, self._chunk_size)
        steps = range(int(log(aim.seats) / log(_STEP)) + 1)
        ladder = {Fraction(_STEP**-step).limit_denominator(4096) for step in steps}
        self._shares = sorted({*ladder, *corners[1:], aim.share} - {Fraction(0)}, reverse=True)
        self._share = np.array([float(share) for share in self._shares])
        at = [float(corner) for corner in corners]
        # By share and number of askers. Between two corners, a chunk is divided between them.
        self._rates = np.array([np.interp(self._share, at, column) for column in rates.T]).T
        self._own = np.array(_OWN_PARTS)[:, None] / OWN_STEPS
        self._lead: Table = np.zeros((len(_OWN_PARTS), len(self._shares)))
        self._recent: Table = np.zeros_like(self._lead)

    def _price(self, batch: NDArray[np.float64]) -> Table:
        length, shared, own, part, crowd = batch.T
        longest = MAX_LISTED * length.mean() / self._shadows.scale
        reach = np.minimum((1 - self._own) * self._memory / self._share, longest)
        asked = own > self._own[:, :, None] * self._memory  # by own part, 1 and request
        listed = shared <= reach[:, :, None]
        hits, misses = (asked & listed).astype(np.float32), (asked & ~listed).astype(np.float32)
        hit_bytes = hits @ length
        # A hit meets as many others as the crowds of the hits hold.
        most = self._rates.shape[1] - 1
        seats = np.minimum(1 + (hits @ (crowd - 1)) / len(batch), most)
        below, shares = np.minimum(seats.astype(int), most - 1), np.arange(len(self._shares))
        low, high = self._rates[shares, below], self._rates[shares, below + 1]
        coded = hit_bytes * (low + (high - low) * (seats - below)) / seats
        alone = (hits @ (length * (part == 1))) * self._share
        plain = hits @ (length * part) - alone
        cost: Table = misses @ (length * part) + np.minimum(coded, plain)
        cost += _OWN_PENALTY * self._own * length.sum()
        return cost

    def _judge(self, cost: Table, requested: float, stock: Stock) -> Advice | None:
        aim = self._aim
        here = self._place(aim.own, aim.share)
        self._lead = np.maximum(0, self._lead + cost[here] * (1 - _MARGIN) - cost)
        self._recent *= 1 - 1 / max(_RECENT, 2 * stock.length / requested)
        self._recent += cost
        if self._previous:
            self._saved += cost[self._place(*self._previous)] - cost[here]
        row, column = np.unravel_index(np.argmin(self._recent), cost.shape)
        own, share = _OWN_PARTS[row], self._shares[column]
        if own == OWN_STEPS:
            share = aim.share  # there is no shared list to lay out
        stake = self._stake(own, share, stock)
        if (own, share) == (aim.own, aim.share) or self._lead[row, column] < stake * self._patience:
            return None
        if self._previous and self._saved < self._staked:
            self._patience = min(_MOST_PATIENCE, 2 * self._patience)
        else:
            self._patience = max(1.0, self._patience / 2)
        self._previous, self._saved, self._staked = (aim.own, aim.share), 0.0, stake
        saving = 1 - self._recent[row, column] / self._recent[here]
        reason = f"the latest requests would have cost {saving:.0%} less"
        return Advice(Aim(aim.seats, share, own, learned=True), reason)

    def _stake(self, own: int, share: Fraction, stock: Stock) -> float:
        """About how many bytes the move would cost."""
        aim, memory = self._aim, self._memory
        moving = stock.cut if share != aim.share else 0
        return moving + memory * (abs(own - aim.own) / OWN_STEPS + 0.25)

    def _place(self, own: int, share: Fraction) -> tuple[int, int]:
        row = min(range(len(_OWN_PARTS)), key=lambda row: abs(_OWN_PARTS[row] - own))
        return row, self._shares.index(share) if share in self._shares else len(self._shares) - 1
