"""The sides of a case, as figures and a table."""

from collections.abc import Sequence
from dataclasses import asdict

from xorcast.units import format_size
from xorcast_lab.bench.report import Report, Table
from xorcast_lab.bench.viewers.sides import FULL, Side

_TIMES = {
    "first frame": "first_frame_median",
    "most": "first_frame_most",
    "stalled": "stalled_total",
    "worst": "stalled_most",
    "longest": "seconds_most",
}


def report_of(title: str, sides: Sequence[Side], labels: Sequence[str] = ()) -> Report:
    """Each side is compared with the first, unless they have labels: those ran different shows."""
    rows: list[list[object]] = [["", "link", "÷ served", "fewer", *_TIMES, "unused", "full", "CPU"]]
    listed = []
    for number, side in enumerate(sides):
        figures, fewer = side.figures(), None if labels else gain(sides[0], side)
        viewings = [asdict(seen) for seen in side.viewings]
        listed.append(
            figures
            | {"fewer": fewer, "cost": asdict(side.cost), "viewers": viewings}
            | side.details
        )
        rows.append(
            [
                labels[number] if labels else side.program,
                *(format_size(side.cost.down), f"{figures['link_per_served']:.3f}", fewer or "-"),
                *("-" if figures[key] is None else figures[key] for key in _TIMES.values()),
                *(format_size(side.unused), f"{side.fullness:.0%}", f"{side.cost.busy:.0%}"),
            ]
        )
    failures = [failure for side in sides for failure in side.failures]
    if cold := [side.program for side in sides if side.fullness < FULL]:
        title += f" (NOT COMPARABLE: the caches of {' and '.join(cold)} did not fill)"
    return Report({"sides": listed}, [Table(title, rows)], failures=failures)


def gain(theirs: Side, ours: Side) -> float:
    return theirs.cost.down / max(1, ours.cost.down)
