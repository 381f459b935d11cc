"""Simulate several schemes at each value of one setting. Every point has the real rate and the
rate with infinite files."""

import argparse
from collections.abc import Sequence
from pathlib import Path

from xorcast.errors import UserError
from xorcast.policy.schemes import SCHEMES
from xorcast_cli import output
from xorcast_cli.arguments import add_json, fill
from xorcast_cli.workload_flags import add_scheme, add_workload, load_trace
from xorcast_lab.model.settings import Settings
from xorcast_lab.reports import charts, pages
from xorcast_lab.reports.files import as_csv, check_outputs, write_files
from xorcast_lab.reports.sweep import (
    AXES,
    DEFAULT_SCHEMES,
    Point,
    Sweep,
    rate_chart,
    tuned_on_trace,
)


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("sweep").add_argument
    add("--vary", choices=AXES, required=True, help="the setting that varies")
    add(
        "--values",
        required=True,
        metavar="A,B,C",
        help="its values, like 5,10,20 or 1KiB,64KiB,1MiB",
    )
    add(
        "--schemes",
        metavar="A,B",
        help=f"schemes to compare (default {','.join(DEFAULT_SCHEMES)}, or --scheme)",
    )
    add_workload(parser)
    add_scheme(parser)
    add = parser.add_argument_group("output").add_argument
    add("--csv", type=Path, metavar="FILE", help="write a row for each value and scheme")
    add("--plot", type=Path, metavar="FILE", help="draw the rates, as .png, .svg or .pdf")
    add("--report", type=Path, metavar="FILE.html", help="write one self-contained page")
    add_json(parser)


def execute(options: argparse.Namespace) -> int:
    if getattr(options, AXES[options.vary].setting) is not None:
        raise UserError(
            f"--vary {options.vary} takes its values from --values, not --{options.vary}"
        )
    if options.scheme and options.schemes is not None:
        raise UserError("give --scheme or --schemes, not both")
    settings = fill(Settings, options)
    sweep = Sweep.parse(settings, options.vary, options.values, options.scheme or options.schemes)
    kind = charts.format_of(options.plot) if options.plot else None
    check_outputs([options.csv, options.plot, options.report], pages.inputs_of(settings))
    if options.plot or options.report:
        charts.require_plotting()
    trace = load_trace(settings)
    with output.progress("sweeping", len(sweep.values) * len(sweep.schemes), "points") as step:
        points = sweep.run(trace, step)
    try:
        files = {options.csv: as_csv([point.as_row() for point in points])} if options.csv else {}
        if kind:
            files[options.plot] = charts.draw(rate_chart(sweep.vary, points), kind)
        if options.report:
            files[options.report] = pages.sweep_page(sweep.vary, points)
        write_files(files)
    finally:  # a full disk should not cost the result
        if options.json:
            output.print_json(sweep.as_json(points))
        else:
            _print(sweep.vary, points)
    return 0


def _print(vary: str, points: Sequence[Point]) -> None:
    rows: list[list[object]] = [["scheme", vary, "N′", "files a slot", "with infinite files"]]
    for value, scheme, summary in points:
        size = f"{summary.settings['list_size']:,}" if SCHEMES[scheme].partial else ""
        rate = summary.report["rate"]
        rows.append([scheme, AXES[vary].show(value), size, rate["payload"], rate["ideal"]])
    output.print_table(rows)
    if tuned_on_trace(points):
        print("N′ is tuned on this very trace.")
