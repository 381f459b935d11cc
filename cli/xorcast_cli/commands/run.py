"""Start an origin and one process for each client, move a workload's files over real sockets,
and check every file that arrives."""

import argparse
from typing import Any

from xorcast.units import parse_fraction
from xorcast_cli import output
from xorcast_cli.arguments import add_json, typed
from xorcast_cli.fanout_flags import add_fanout, fanout_from
from xorcast_cli.workload_flags import add_scheme, add_workload, settings_from
from xorcast_fanout import runtime
from xorcast_fanout.listen import Address
from xorcast_lab.experiment import Experiment
from xorcast_lab.runner import RunOptions, run
from xorcast_lab.tuning import prepare


def configure(parser: argparse.ArgumentParser) -> None:
    add_workload(parser)
    add_scheme(parser)
    add = parser.add_argument_group("network").add_argument
    add(
        "--listen",
        type=typed(Address.parse),
        metavar="HOST:PORT",
        help="the origin's address (default: a free port on 127.0.0.1)",
    )
    add(
        "--testbed",
        choices=["netns"],
        help="put each process in a network namespace, behind one link that the kernel counts "
        "and shapes to --link-rate",
    )
    add(
        "--loss",
        type=typed(parse_fraction),
        metavar="CHANCE",
        help="in the testbed, each client misses this part of the UDP datagrams, like 1%%; "
        "TCP is spared",
    )
    add_fanout(parser)
    add_json(parser)


def execute(options: argparse.Namespace) -> int:
    network = RunOptions.of(
        fanout_from(options),
        options.listen and str(options.listen),
        bool(options.testbed),
        None if options.loss is None else float(options.loss),
    )
    report = measure(prepare(settings_from(options)), network)
    (output.print_json if options.json else output.print_result)(report)
    return 1 if report["failed"] else 0


def measure(experiment: Experiment, options: RunOptions) -> dict[str, Any]:
    with output.progress(
        experiment.settings.scheme, len(experiment.workload.files), "files"
    ) as step:
        report = runtime.run(run(experiment, options, step)).as_json()
    for failure in report["failures"]:
        output.note(f"failed: {failure}")
    return report
