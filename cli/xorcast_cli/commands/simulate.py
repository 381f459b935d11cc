"""Drive the origin's own directory through a workload without moving bytes.
rate.payload equals that of `xorcast run` with the same settings."""

import argparse

from xorcast_cli import output
from xorcast_cli.arguments import add_json, add_report
from xorcast_cli.workload_flags import add_scheme, add_workload, load_workload, settings_from
from xorcast_lab.model.simulator import simulate
from xorcast_lab.model.tuning import prepare
from xorcast_lab.reports.pages import check_report, write_report


def configure(parser: argparse.ArgumentParser) -> None:
    add_workload(parser)
    add_scheme(parser)
    add_report(parser)
    add_json(parser)


def execute(options: argparse.Namespace) -> int:
    settings = settings_from(options)
    check_report(options.report, settings)
    experiment = prepare(settings, load_workload(settings))
    with output.progress("simulating", experiment.workload.slots, "slots") as step:
        result = simulate(experiment, step)
    try:
        write_report(options.report, result)
    finally:  # a full disk should not cost the result
        (output.print_json if options.json else output.print_result)(result.as_json())
    return 0
