"""One chart of the benchmark: link bytes against the number of viewers."""

from collections.abc import Mapping
from typing import Any

from xorcast_lab.reports.charts import BLUE, RED, Chart, Line

_STEADY = ("steady-4", "steady-8", "steady")
_RESTLESS = ("uniform-4", "uniform-8", "uniform")
PICTURED = _STEADY + _RESTLESS
_PROGRAMS = (("nginx", RED), ("xorcast", BLUE))


def chart_of(cases: Mapping[str, Any]) -> Chart:
    """From the figures of those pictured cases that were run; there must be one."""
    lines = [
        Line(
            f"{program}, {habit}",
            [case["viewers"] for case in shown],
            [case["sides"][side]["link_bytes"] / 1e6 for case in shown],
            colour,
            "-" if names is _STEADY else ":",
            marker="o",
        )
        for side, (program, colour) in enumerate(_PROGRAMS)
        for habit, names in (("watching straight through", _STEADY), ("skipping about", _RESTLESS))
        if (shown := [cases[name] for name in names if name in cases])
    ]
    seats = next(cases[name]["seats"] for name in PICTURED if name in cases)
    note = (
        f"{seats} caches, each a quarter of the library. Each viewer watches a different 2 Mbit/s "
        "video from a moment of their own. The kernel counts the bytes."
    )
    title = "Data sent over the shared link: less is better"
    return Chart(title, "viewers", "megabytes", lines, note, "count", inches=(8, 4.4))
