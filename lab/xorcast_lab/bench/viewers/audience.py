"""The largest audience that one slow link carries without a stall."""

import math
from collections.abc import Awaitable, Callable
from contextlib import AbstractAsyncContextManager
from dataclasses import dataclass, replace

from xorcast_lab.bench.report import Report, Table
from xorcast_lab.bench.viewers.paced import Paced
from xorcast_lab.bench.viewers.results import report_of
from xorcast_lab.bench.viewers.sides import Run, Show, Side, at_once, nginx_side, xorcast_side
from xorcast_lab.harness.testbed import Link
from xorcast_lab.harness.viewing.titles import MAIN, segment_name

GAIN = 2.5
_NGINX_GUESS = 6
_LEAD_IN = 12  # segments, from which xorcast learns that its link has become slow


async def largest(carries: Callable[[int], Awaitable[bool]], guess: int, most: int) -> int:
    """Strides that double away from the guess, then halving. A right guess takes two trials.

    It assumes that a link which carries an audience carries any smaller one.
    """
    good, bad, trial, stride = 0, most + 1, min(max(guess, 1), most), 1
    while bad - good > 1:
        if await carries(trial):
            good, trial = trial, min(trial + stride, most)
        else:
            bad, trial = trial, max(trial - stride, 1)
        stride *= 2
        if good and bad <= most:
            trial = (good + bad) // 2
    return good


@dataclass(frozen=True)
class Audience:
    rate: float

    async def measure(self) -> Report:
        base, trials = Paced(link=Link(self.rate)), list[Side]()
        # The end of a title, so that no viewer's start is the better for it.
        numbers = range(base.segments - _LEAD_IN, base.segments)
        lead_in = [segment_name(0, MAIN, number) for number in numbers]
        async with base.library() as library:

            async def search(
                contestant: Callable[[Show], AbstractAsyncContextManager[Run]], guess: int
            ) -> int:
                async def carries(viewers: int) -> bool:
                    """On new caches, which no earlier trial has taught these very titles."""
                    show = replace(base, viewers=viewers).show(library, until_stall=True)
                    (side,) = await at_once(contestant(replace(show, lead_in=lead_in)))
                    trials.append(side)
                    return not (side.failures or any(seen.stalled for seen in side.viewings))

                return await largest(carries, guess, base.seats)

            theirs = await search(nginx_side, _NGINX_GUESS)
            ours = await search(xorcast_side, math.ceil(GAIN * theirs))
        link = f"{self.rate / 1e6:g} Mbit/s"
        labels = [f"{side.program}, {len(side.viewings)} viewers" for side in trials]
        report = report_of(f"Trials behind {link}; each ends at its first stall", trials, labels)
        report.figures |= {"rate": self.rate, "largest": {"nginx": theirs, "xorcast": ours}}
        rows: list[list[object]] = [["", "viewers"], ["nginx", theirs], ["xorcast", ours]]
        report.tables.append(Table(f"The most that {link} carries, of {base.seats}", rows))
        report.at_least("viewers ÷ nginx's", ours / max(1, theirs), GAIN)
        return report
