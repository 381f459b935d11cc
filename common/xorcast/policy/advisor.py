"""Which share, and how large an own part, the requests call for.

Every candidate is priced on the real requests, by their distances in the shadow lists: a hit in the
own part is free, a miss costs the chunk, and a hit in the shared list costs a seat of a coded slot
with as many hits as that candidate would have had. Of the two kinds of shared distance, a candidate
is priced by the one that has served it better. Each candidate keeps a *lead*: the bytes that it
would have saved beyond a margin, since it was last no better (Page's CUSUM, "Continuous Inspection
Schemes", 1954). While the shadows are young, a first request counts as a hit for the candidates
that would hold about all there is. That estimate improves, so such requests are priced both ways.
Beside a live channel it would grow for ever, and so is fixed once first requests have become few.

The aim goes to the candidate that is cheapest lately once its lead would have paid for the move,
as one rents skis until the rent would have bought them. The one that is cheapest in the long run
is likely to stay so, and needs only a part of that lead; less still to correct an early guess. So a
day's swings in load are ridden out at the share that suits the whole day. Noise does not add up to
a lead, and turning back from a move that has not paid multiplies what the next must show, so the
aim does not flap. Time is counted in requests.
"""

from collections import Counter
from collections.abc import Container, Iterable, Sequence
from fractions import Fraction
from math import inf, log
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from xorcast.chunks import Chunk, Want
from xorcast.limits import MAX_LISTED
from xorcast.placement.choose import corner_rates
from xorcast.policy.layouts import OWN_STEPS, Aim
from xorcast.policy.shadows import OVERREACH, Population, Shadows

Table = NDArray[np.float64]  # by own part and share
Column = NDArray[np.float64]  # by request

_OWN_PARTS = (0, 1, 2, 4, 6, 7, 8)
_STEP = 1.03  # between one share and the next
_BATCH = 128  # requests that are priced together
_MARGIN = 0.03
_LATELY = 8  # batches, or as many as there are in two passes through the list
_HORIZONS = np.array([8, 1])  # the long run and lately, as multiples of that
_PAYMENTS = (0.3, 1.5)  # for each, the lead that a move needs ÷ its stake
_OWN_PENALTY = 0.01  # of the bytes requested: at a tie, the shared list should have the room
_SECOND_LOOK = 0.05  # the same for a guess, when young shadows have seen three times as much
_FAR_END = 0.2  # first requests count as this farthest part of all requests
_PRIVATE = 0.9  # if so many repeats are a client's own, each seems to have its part of all there is
_FIRST_BATCHES = 4  # before a share is chosen: cutting whole chunks is free only once
_MOST_PATIENCE = 16


class Stock(NamedTuple):
    """What the shared list holds now."""

    digests: Container[bytes]
    length: int  # of its chunks, in bytes
    cut: int  # the same for those that are not held whole
    above: int = 0  # the room that the tier of whole chunks takes beside them


class Advice(NamedTuple):
    aim: Aim
    reason: str


class Advisor:
    def __init__(self, aim: Aim, memory: int, chunk_size: int, longest: float = MAX_LISTED) -> None:
        self._longest = longest  # chunks in a list
        self._memory = memory
        self._chunk_size = chunk_size
        self._shadows = Shadows(memory)
        self._batch: list[tuple[float, ...]] = []
        self._population = Population(inf, 0)  # the latest estimate
        self._patience = 1.0
        self._above = 0.0  # the room of the whole tier, in the long run
        self._buried = 0  # bytes of first requests that are yet to be left out
        self._free = 0  # requests since the last batch that needed no price
        self._endless = False  # chunks have died, so new ones will keep coming
        self._sure = False  # no estimate of all there is will be better than the latest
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

    def note(self, wants: Iterable[Want]) -> None:
        """The tier of whole chunks serves these, for nothing under any aim."""
        for seat, _, chunk, *_ in wants:
            self._free += bool(self._shadows.distances(seat, chunk, self._aim.seats))

    def bury(self, chunks: Iterable[Chunk]) -> None:
        """No list would have kept these, so as many first requests are left out in their place."""
        for chunk in chunks:
            self._shadows.remove(chunk)
            self._buried, self._endless = self._buried + chunk.length, True

    def observe(self, wants: Sequence[Want], crowd: float, stock: Stock) -> Advice | None:
        """The wants of one slot, in which `crowd` seats could have been."""
        askers = Counter(want.chunk.digest for want in wants)
        firsts: dict[bytes, tuple[float, float]] = {}
        for seat, _, chunk, *_ in wants:
            if found := self._shadows.distances(seat, chunk, self._aim.seats):
                shared = firsts.setdefault(chunk.digest, found[:2])
                if shared[0] == inf and chunk.digest in stock.digests:
                    shared = (stock.length,) * 2  # prefetched, or listed before a restart
                length = chunk.length * self._shadows.scale
                if shared[0] == inf and self._buried >= length:
                    self._buried -= length
                    continue
                self._batch.append((length, *shared, found.own, 1 / askers[chunk.digest], crowd))
        if len(self._batch) + min(self._free, _BATCH / 2) < _BATCH or not self._memory:
            return None
        self._free = 0
        self._above += (stock.above - self._above) / (_HORIZONS[0] * _LATELY)
        self._reach = (1 - self._own) * (self._memory - self._above) / self._share
        batch, self._batch = np.array(self._batch), []
        length, recent, frequent, own, *others = batch.T
        costs = hopes = np.array([self._price(length, d, own, *others) for d in (recent, frequent)])
        new = length[recent == inf].sum()
        self._sure |= self._endless and new < _FAR_END * length.sum()
        if not self._sure and (population := self._shadows.population(new)):
            self._population = population
            both = (np.where(d == inf, 0, d) for d in (recent, frequent))
            if (own < inf).sum() > _PRIVATE * (recent < inf).sum():
                own = np.where(recent == inf, population.size / self._shadows.seats, own)
            hopes = np.array([self._price(length, d, own, *others) for d in both])
        return self._judge(np.array([costs, hopes]), float(length.sum()), stock)

    def _choose_candidates(self, aim: Aim) -> None:
        corners, rates = corner_rates(aim.seats, self._chunk_size)
        steps = range(int(log(OVERREACH * aim.seats) / log(_STEP)) + 1)
        ladder = {Fraction(_STEP**-step).limit_denominator(4096) for step in steps}
        self._shares = sorted({*ladder, *corners[1:], aim.share} - {Fraction(0)}, reverse=True)
        self._share = np.array([float(share) for share in self._shares])
        at = [float(corner) for corner in corners]
        # By share and number of askers. Between two corners, a chunk is divided between them.
        self._rates = np.array([np.interp(self._share, at, column) for column in rates.T]).T
        self._own = np.array(_OWN_PARTS)[:, None] / OWN_STEPS
        self._reach = (1 - self._own) * self._memory / self._share
        self._batches = self._moved_at = 0
        self._lead: Table = np.zeros((len(_OWN_PARTS), len(self._shares)))
        # By horizon, by whether first requests hit, and by kind of distance.
        self._sums: Table = np.zeros((len(_HORIZONS), 2, 2, *self._lead.shape))

    def _price(
        self, length: Column, shared: Column, own: Column, part: Column, crowd: Column
    ) -> Table:
        """`part` is how much of a miss falls to the request, if several are for the same chunk."""
        longest = self._longest * length.mean() / self._shadows.scale
        reach = np.minimum(self._reach, longest)
        asked = own > self._own * self._memory  # by own part and request
        # With the requests in order of distance, each candidate's hits are the first so many.
        order = np.argsort(shared)
        hits = np.searchsorted(shared[order], reach, "right")

        def of_hits(weights: Column) -> Table:
            sums = np.zeros((len(asked), len(order) + 1))
            np.cumsum((asked * weights)[:, order], axis=1, out=sums[:, 1:])
            return np.take_along_axis(sums, hits, axis=1)

        # A hit meets as many others as the crowds of the hits hold.
        most = self._rates.shape[1] - 1
        seats = np.minimum(1 + of_hits(crowd - 1) / len(length), most)
        below, shares = np.minimum(seats.astype(int), most - 1), np.arange(len(self._shares))
        low, high = self._rates[shares, below], self._rates[shares, below + 1]
        coded = of_hits(length) * (low + (high - low) * (seats - below)) / seats
        once = of_hits(length * part)
        plain = once - of_hits(length * (part == 1)) * self._share
        cost: Table = (asked @ (length * part))[:, None] - once + np.minimum(coded, plain)
        cost += _OWN_PENALTY * self._own * length.sum()
        return cost

    def _judge(self, costs: Table, requested: float, stock: Stock) -> Advice | None:
        aim = self._aim
        here = self._place(aim.own, aim.share)
        batches = _HORIZONS * max(_LATELY, 2 * stock.length / requested)
        self._sums = self._sums * (1 - 1 / batches).reshape(-1, 1, 1, 1, 1) + costs
        self._batches += 1
        size, spread = self._population
        beyond = np.maximum(0, 1 - self._reach / size) ** (1 + spread)
        hope = np.maximum(0, 1 - beyond / _FAR_END)
        costs = (1 - hope) * costs[0] + hope * costs[1]
        totals = (1 - hope) * self._sums[:, 0] + hope * self._sums[:, 1]
        cost = np.where(totals[-1, 0] <= totals[-1, 1], costs[0], costs[1])
        self._lead = np.maximum(0, self._lead + cost[here] * (1 - _MARGIN) - cost)
        if self._previous:
            self._saved += cost[self._place(*self._previous)] - cost[here]
        guessed = (
            not self._sure and self._shadows.are_young and 0 < 3 * self._moved_at <= self._batches
        )
        for sums, payment in zip(totals.min(axis=1), _PAYMENTS, strict=True):
            row, column = np.unravel_index(np.argmin(sums), sums.shape)
            own = _OWN_PARTS[row]
            # With all of a cache for the own part, there is no shared list to lay out.
            share = aim.share if own == OWN_STEPS else self._shares[column]
            stake = self._stake(own, share, stock)
            early = share != aim.share and self._batches < _FIRST_BATCHES
            gain = sums[here] - sums[row, column]
            paid = self._lead[row, column] >= payment * self._patience * stake
            paid |= guessed and gain >= _SECOND_LOOK * self._patience * stake
            if paid and not early and gain > _MARGIN * sums[here]:
                self._note_move(own, share, stake)
                reason = f"the latest requests would have cost {gain / sums[here]:.0%} less"
                return Advice(Aim(aim.seats, share, own, learned=True), reason)
        return None

    def _note_move(self, own: int, share: Fraction, stake: float) -> None:
        if self._saved >= 2 * self._staked:
            self._patience = max(1.0, self._patience / 2)
        elif self._turns_back(own, share):
            self._patience = min(_MOST_PATIENCE, 4 * self._patience)
        self._previous, self._saved, self._staked = (self._aim.own, self._aim.share), 0.0, stake
        self._moved_at = self._batches

    def _turns_back(self, own: int, share: Fraction) -> bool:
        aim, (own_before, share_before) = self._aim, self._previous or (own, share)
        owns = (own - aim.own) * (aim.own - own_before)
        return owns < 0 or (share - aim.share) * (aim.share - share_before) < 0

    def _stake(self, own: int, share: Fraction, stock: Stock) -> float:
        """About how many bytes the move would cost."""
        aim, memory = self._aim, self._memory
        moving = stock.cut if share != aim.share else 0
        return moving + memory * (abs(own - aim.own) / OWN_STEPS + 0.25)

    def _place(self, own: int, share: Fraction) -> tuple[int, int]:
        row = min(range(len(_OWN_PARTS)), key=lambda row: abs(_OWN_PARTS[row] - own))
        return row, self._shares.index(share) if share in self._shares else len(self._shares) - 1
