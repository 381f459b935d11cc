"""One chart of the benchmark: link bytes against the number of viewers."""

from collections.abc import Mapping
from typing import Any

from xorcast_lab.reports.charts import BLUE, RED, Chart, Line

PICTURED = ("uniform-4", "uniform-8", "uniform")


def chart_of(cases: Mapping[str, Any]) -> Chart:
    """From the figures of those pictured cases that were run; there must be one."""
    shown = [cases[name] for name in PICTURED if name in cases]
    lines = [
        Line(
            label,
            [case["viewers"] for case in shown],
            [case["sides"][side]["link_bytes"] / 1e6 for case in shown],
            colour,
            marker="o",
        )
        for side, (label, colour) in enumerate([("nginx caches", RED), ("xorcast", BLUE)])
    ]
    note = (
        f"{shown[0]['seats']} caches, each a quarter of the library. Each viewer watches 2 Mbit/s "
        "video from a moment of their own. All titles are equally popular. "
        "The kernel counts the bytes."
    )
    title = "Data sent over the shared link: less is better"
    return Chart(title, "viewers", "megabytes", lines, note, "count", inches=(8, 4.2))
