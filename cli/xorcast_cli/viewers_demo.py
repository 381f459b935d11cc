"""What `xorcast demo --viewers` prints."""

import contextlib
import sys
from dataclasses import asdict

from xorcast.units import format_size
from xorcast_cli import output
from xorcast_lab.harness.viewing.demo import DemoSettings, Tally, open_demo
from xorcast_lab.harness.viewing.viewers import Viewing

SETTINGS = DemoSettings()


async def show_viewers(as_json: bool) -> int:
    output.note(
        f"{SETTINGS.viewers} people will watch videos, each from a moment of their own.\n"
        f"Each has a cache that holds a quarter of the {SETTINGS.titles} videos. "
        "All share one link to the server.\nStarting the caches and filling them..."
    )
    async with open_demo(SETTINGS) as demo, contextlib.aclosing(demo.watch()) as tallies:
        output.note(f"Follow it live at {demo.page}\n")
        async for tally in tallies:
            _print_running(tally)
        output.note("")
        failures = demo.failures
        # Before the caches are removed, which can take a slow disk a while.
        _print_result(tally, demo.viewings, failures, as_json)
    return 1 if failures else 0


def _print_result(
    tally: Tally, viewings: list[Viewing], failures: list[str], as_json: bool
) -> None:
    for failure in failures:
        output.note(f"failed: {failure}")
    if as_json:
        seen = {"viewers": [asdict(viewing) for viewing in viewings], "failures": failures}
        counts = {key: count for key, count in tally._asdict().items() if key != "seconds"}
        output.print_json({"format": 1, "settings": asdict(SETTINGS), "bytes": counts} | seen)
    elif not failures:
        output.print_table(
            [
                ["video delivered, every byte checked", format_size(tally.served)],
                ["ordinary caches would fetch (calculated)", format_size(tally.plain_caches)],
                ["xorcast sent (the server's own count)", format_size(tally.wire)],
                ["longest wait for a video to start", _most([v.first_frame for v in viewings])],
                ["longest that a viewer's picture froze", _most([v.stalled for v in viewings])],
            ]
        )
        print(
            f"\nOrdinary caches would put {tally.plain_caches / tally.wire:.1f} times as many "
            "bytes on the link as xorcast did.\nThose are as large, start as full, and drop what "
            "was used longest ago. Neither count\nincludes filling the caches. "
            "`xorcast bench viewers` compares with real nginx."
        )
    sys.stdout.flush()


def _print_running(tally: Tally) -> None:
    line = (
        f"{tally.seconds:3.0f} s   xorcast sent {format_size(tally.wire):>9}   "
        f"ordinary caches (calculated) {format_size(tally.plain_caches):>9}"
    )
    start, end = ("\r", "") if sys.stderr.isatty() else ("", "\n")
    print(start + line, end=end, file=sys.stderr, flush=True)


def _most(times: list[float | None]) -> str:
    return f"{max(seconds or 0.0 for seconds in times):.2f} s"
