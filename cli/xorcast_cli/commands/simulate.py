"""Drive the origin's own planner through a workload without moving bytes.
rate.payload equals that of `xorcast run` with the same settings."""

import argparse

from xorcast_cli import output
from xorcast_cli.arguments import add_json
from xorcast_cli.workload_flags import add_scheme, add_workload, settings_from
from xorcast_lab.simulator import simulate
from xorcast_lab.tuning import prepare


def configure(parser: argparse.ArgumentParser) -> None:
    add_workload(parser)
    add_scheme(parser)
    add_json(parser)


def execute(options: argparse.Namespace) -> int:
    experiment = prepare(settings_from(options))
    with output.progress("simulating", experiment.workload.slots, "slots") as step:
        result = simulate(experiment, step)
    (output.print_json if options.json else output.print_result)(result.as_json())
    return 0
