"""The two sides of a case, as figures, a table and targets."""

import statistics
from dataclasses import asdict
from typing import Any

from xorcast.units import format_size
from xorcast_lab.bench.abr.case import Case
from xorcast_lab.bench.abr.sides import Side
from xorcast_lab.bench.report import Report
from xorcast_lab.harness.viewing.adaptive.ladder import LEVELS

FIRST_FRAME = 1.3  # times nginx's
_HEADINGS = (
    *("", "kbit/s", "median viewer", "% low/mid/top", "stalls", "stalled s", "first frame", "most"),
    *("estimate Mbit/s", "gave up", "link", "unread", "full", "CPU"),
)


def figures_of(side: Side) -> dict[str, Any]:
    viewings = side.viewings
    levels = [level for seen in viewings for level in seen.levels]
    firsts = [seen.first_frame for seen in viewings if seen.first_frame is not None] or [0.0]
    estimates = [load.estimate for seen in viewings for load in seen.loads if load.estimate]
    return {
        "program": side.program,
        "bit_rate": statistics.fmean(seen.bit_rate for seen in viewings),
        "bit_rate_median": statistics.median(seen.bit_rate for seen in viewings),
        "level_parts": [levels.count(level) / max(1, len(levels)) for level in LEVELS],
        "stalls": sum(len(seen.stalls) for seen in viewings),
        "stalled_seconds": float(sum(sum(seen.stalls) for seen in viewings)),
        "first_frame_mean": statistics.fmean(firsts),
        "first_frame_most": max(firsts),
        "estimate_median": statistics.median(estimates or [0.0]),
        "abandoned": sum(seen.abandoned for seen in viewings),
        "link_bytes": side.cost.down,
        "ahead_unused_bytes": side.unused,
        "cache_fullness": side.fullness,
        "cost": asdict(side.cost),
        "viewers": [asdict(seen) for seen in viewings],
    } | side.details


def add_case(report: Report, name: str, case: Case, nginx: Side, xorcast: Side) -> None:
    theirs, ours = figures_of(nginx), figures_of(xorcast)
    report.figures["cases"][name] = {"title": case.title, "sides": [theirs, ours]}
    table = report.table(f"{name}: {case.title}", *_HEADINGS)
    for side in theirs, ours:
        table.add(
            side["program"],
            *(round(side[key] / 1000) for key in ("bit_rate", "bit_rate_median")),
            "/".join(f"{100 * part:.0f}" for part in side["level_parts"]),
            *(side[key] for key in ("stalls", "stalled_seconds")),
            *(side[key] for key in ("first_frame_mean", "first_frame_most")),
            side["estimate_median"] / 1e6,
            side["abandoned"],
            *(format_size(side[key]) for key in ("link_bytes", "ahead_unused_bytes")),
            f"{side['cache_fullness']:.0%}",
            f"{side['cost']['busy']:.0%}",
        )
    gain, later = (ours[key] / theirs[key] for key in ("bit_rate", "first_frame_mean"))
    report.at_most(f"{name}: stalls", ours["stalls"], theirs["stalls"])
    report.at_least(f"{name}: bit rate ÷ nginx's", gain, case.least_gain)
    report.at_most(f"{name}: time to the first frame ÷ nginx's", later, FIRST_FRAME)
