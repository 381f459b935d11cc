"""Drive the origin's own directory through a workload without moving bytes.
rate.payload equals that of `xorcast run` with the same settings."""

import argparse

from xorcast_cli import output
from xorcast_cli.arguments import add_json, add_report, fill
from xorcast_cli.workload_flags import add_scheme, add_workload, load_trace
from xorcast_lab.model.result import Result
from xorcast_lab.model.settings import Settings
from xorcast_lab.model.simulator import simulate
from xorcast_lab.model.tuning import prepare
from xorcast_lab.reports.files import write_files
from xorcast_lab.reports.pages import check_report, result_page
from xorcast_lab.reports.summary import Summary


def configure(parser: argparse.ArgumentParser) -> None:
    add_workload(parser)
    add_scheme(parser)
    add_report(parser)
    add_json(parser)


def execute(options: argparse.Namespace) -> int:
    settings = fill(Settings, options)
    check_report(options.report, settings)
    experiment = prepare(settings, settings.workload(load_trace(settings)))
    with output.progress("simulating", experiment.workload.slots, "slots") as step:
        result = simulate(experiment, step)
    deliver(result, options)
    return 0


def deliver(result: Result, options: argparse.Namespace) -> None:
    try:
        if options.report:
            write_files({options.report: result_page(Summary.of(result))})
    finally:  # a full disk should not cost the result
        (output.print_json if options.json else output.print_result)(result.as_json())
