"""Redraw the figures of "Online Coded Caching" by simulation, each as a PNG and a CSV, and add
the rate against file size. This takes a few minutes."""

import argparse
from pathlib import Path

from xorcast_cli import output
from xorcast_cli.arguments import fill
from xorcast_cli.workload_flags import add_trace, load_trace
from xorcast_lab.model.settings import Settings
from xorcast_lab.reports import charts, paper
from xorcast_lab.reports.files import as_csv, check_outputs, make_folder, write_files
from xorcast_lab.reports.pages import inputs_of


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "--out",
        type=Path,
        default=Path("figures"),
        metavar="DIR",
        help="the folder to write into (default: figures)",
    )
    add("--quick", action="store_true", help="a small setting, not the paper's, in seconds")
    add = parser.add_argument_group("trace, for two more figures").add_argument
    assigning = "deal the requests out in order (the default), or pin each user to a client"
    add_trace(add, "film ratings, or any trace of `simulate`", assigning)


def execute(options: argparse.Namespace) -> int:
    if options.trace:
        options.assign = options.assign or "deal"  # as in the paper, every cache asks in every slot
    settings, scale = fill(Settings, options), paper.QUICK if options.quick else paper.FULL
    charts.require_plotting()
    figures = paper.model_figures(scale)
    names = [figure.name for figure in figures] + list(paper.TRACE_FIGURES if options.trace else ())
    paths = {name: [options.out / f"{name}.{kind}" for kind in ("png", "csv")] for name in names}
    make_folder(options.out)
    check_outputs((path for pair in paths.values() for path in pair), inputs_of(settings))
    if trace := load_trace(settings):
        figures += paper.trace_figures(trace, settings, scale)
    for figure in figures:
        rows = []
        with output.progress(figure.name, figure.steps, "points") as step:
            for row in figure.measure():
                rows.append(row)
                step(1)
        chart, (picture, table) = figure.draw(rows), paths[figure.name]
        write_files({picture: charts.draw(chart, "png"), table: as_csv(rows)})
        print(f"{picture}, {table.name}\n  {chart.title}. {chart.note}", flush=True)
    if not options.trace:
        print(f"Skipped {' and '.join(paper.TRACE_FIGURES)}: they need --trace.")
    if options.quick:
        print("--quick is not the paper's setting: do not quote these figures.")
    return 0
