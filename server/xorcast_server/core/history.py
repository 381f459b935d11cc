"""The origin's recent past: link load, the saving, and the latest slots."""

from collections import Counter, deque
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

from xorcast.chunks import Want
from xorcast.coding.slot import Demand, Route
from xorcast_server.core.names import shown

SAMPLE_INTERVAL = 1.0
MAX_SAMPLES = 300
RECENT_TIME = 10.0
MAX_SLOT_RECORDS = 10
_NAMES_SHOWN = 2

Windows = dict[str, dict[str, float | None]]


class Sample(NamedTuple):
    """Bytes since the origin started."""

    seconds: float
    requested: int = 0
    wire: int = 0
    unsent: int = 0  # queued for the link: in `requested` already, and not yet in `wire`
    plain_cache: int = 0
    control: int = 0
    time: float = 0.0  # Unix time


class SlotRecord(NamedTuple):
    number: int
    uptime_seconds: float  # when it was sent
    coded: int  # requests
    plain: int
    whole: int
    requested: int  # bytes
    payload: int
    files: int
    names: list[str]  # of the first few files
    askers: int  # seats
    riders: int  # those of them that had nothing urgent


class History:
    def __init__(self) -> None:
        self.slots: deque[SlotRecord] = deque(maxlen=MAX_SLOT_RECORDS)  # the latest first
        self._samples = deque([Sample(0.0)], maxlen=MAX_SAMPLES + 1)

    def add_sample(self, sample: Sample) -> None:
        if sample.seconds > self._samples[-1].seconds:
            self._samples.append(sample)

    def add_slot(
        self, seconds: float, demands: Sequence[Demand], wants: Sequence[Want], payload: int
    ) -> SlotRecord:
        routes = Counter(demand.route for demand in demands)
        files = list(dict.fromkeys(want.source.name for want in wants))
        askers = {want.seat for want in wants}
        record = SlotRecord(
            self.slots[0].number + 1 if self.slots else 1,
            round(seconds, 3),
            routes[Route.CODED],
            routes[Route.PLAIN],
            routes[Route.WHOLE],
            sum(map(_asked_for, wants)),
            payload,
            len(files),
            [shown(name) for name in files[:_NAMES_SHOWN]],
            len(askers),
            len(askers - {want.seat for want in wants if want.due is None}),
        )
        self.slots.appendleft(record)
        return record

    def load(self) -> dict[str, list[float]]:
        """Bytes a second in each interval, and when it ended. Columns keep the JSON short."""
        steps = [(a, b, b.seconds - a.seconds) for a, b in pairwise(self._samples)]
        return {
            "uptime_seconds": [round(b.seconds, 1) for _, b, _ in steps],
            "wire": [round((b.wire - a.wire) / time) for a, b, time in steps],
            "requested": [round((b.requested - a.requested) / time) for a, b, time in steps],
        }

    def saving(self, now: Sample) -> Windows:
        """Against plain unicast."""
        return {name: _saving(then, now) for name, then in self._windows(now).items()}

    def saving_on_plain_cache(self, now: Sample) -> Windows:
        """The same figures, with what plain caches would have fetched as `requested`."""
        now = now._replace(requested=now.plain_cache)
        return {
            name: _saving(then._replace(requested=then.plain_cache), now)
            for name, then in self._windows(now).items()
        }

    def _windows(self, now: Sample) -> dict[str, Sample]:
        older = (s for s in reversed(self._samples) if s.seconds <= now.seconds - RECENT_TIME)
        oldest = self._samples[0]
        return {"recent": next(older, oldest), "five_minutes": oldest, "total": Sample(0.0)}


def _asked_for(want: Want) -> int:
    """Of a guess or a piece of a chunk, it is not known yet what a reader takes."""
    return want.requested if want.due is None and want.size == want.chunk.length else want.size


def _saving(then: Sample, now: Sample) -> dict[str, float | None]:
    """A queue that has grown is a cost to come. One that has shrunk may have been thrown away."""
    requested, wire = now.requested - then.requested, now.wire - then.wire
    unsent = max(0, now.unsent - then.unsent)
    return {
        "seconds": round(now.seconds - then.seconds, 3),
        "requested": requested,
        "wire": wire,
        "unsent": unsent,
        "saved": 1 - (wire + unsent) / requested if requested else None,
    }
