"""Whom and what the link's bytes were for: by site, by file and by time of day.

A frame serves many at once, so its payload is split. The askers of a whole chunk pay equal parts of
it, and the rest is split in proportion to what each request lacked. What goes to everyone unasked,
and control, is split equally among the sites that are connected. Headers, repair and copies cannot
be traced to a frame: `split` adds them in proportion, so that the sites' parts add up to the link.
"""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from itertools import accumulate, pairwise

from xorcast.chunks import Source
from xorcast.coding.plan import Plan
from xorcast.coding.slot import NOBODY, Demand
from xorcast_server.core.actions import Transmit
from xorcast_server.core.costs import Costs
from xorcast_server.core.day import Day, Step
from xorcast_server.core.history import Sample
from xorcast_server.core.names import shown
from xorcast_server.core.sites import Sites

PRIVATE = ""  # in place of the name of any response that goes to its asker alone


class Accounts:
    def __init__(
        self, sites: Sites | None = None, day: Day | None = None, link_rate: float | None = None
    ) -> None:
        self.sites = sites or Sites((), 0.0)
        self.day = day or Day({})
        self.link_rate = link_rate  # bytes a second, if the operator has said
        self.files, self.folders = Costs(), Costs()
        self._last = Sample(0.0)
        self._control = 0

    def sent(self, frame: Transmit, sources: Mapping[tuple[int, ...], Source]) -> None:
        """With its chunks by seat and request."""
        for demand, size in prices(frame.slot.demands, frame.plan):
            seat = demand.seat if frame.seat is None else frame.seat
            self.charge(seat, sources[demand[:2]].name, size)

    def charge(self, seat: int, name: str, size: float) -> None:
        if seat == NOBODY:
            self.sites.charge_all(size)
        else:
            self.sites.at(seat).charged += size
        self.files.add(name := shown(name), size)
        self.folders.add(name and (name[: name.rfind("/") + 1] or "/"), size)

    def relayed(self, seat: int, size: int) -> None:
        self.sites.at(seat).requested += size
        self.charge(seat, PRIVATE, size)

    def sampled(self, sample: Sample) -> None:
        last = self._last
        if (seconds := sample.seconds - last.seconds) <= 0:
            return
        sizes = sample.wire - last.wire, sample.requested - last.requested
        self.day.add(sample.time, Step(seconds, seconds if sample.unsent else 0.0, *sizes))
        self.sites.advance(sample.time)
        self.sites.charge_all(max(0, sample.control - self._control))  # that count may dip
        self.files.advance(sample.seconds)
        self.folders.advance(sample.seconds)
        self._last, self._control = sample, max(self._control, sample.control)


def prices(demands: Sequence[Demand], plan: Plan) -> Iterator[tuple[Demand, float]]:
    """The demands that cost anything, each with its part of the plan's size."""
    askers = Counter(demand.chunk_id for demand in demands)
    verbatim = {number: span.stop - span.start for number, (_, span) in plan.verbatim.items()}
    lacking = []
    for demand in demands:
        if demand.chunk_id in verbatim:
            yield demand, verbatim[demand.chunk_id] / askers[demand.chunk_id]
        elif lacked := demand.size * (1 - float(plan.placements[demand.layout].share)):
            lacking.append((demand, lacked))
    rest, total = plan.size - sum(verbatim.values()), sum(lacked for _, lacked in lacking)
    for demand, lacked in lacking if rest else ():
        yield demand, rest * lacked / total


def split(total: int, weights: Sequence[float]) -> list[int]:
    """Whole numbers that add up to `total`. Without any weight, the last gets it all."""
    *inner, whole = accumulate(weights)
    edges = [0, *(round(total * (upto / whole)) if whole else 0 for upto in inner), total]
    return [right - left for left, right in pairwise(edges)]
