"""Start an origin and one process for each client, move a workload's files over real sockets,
and check every file that arrives. The exit code is 1 if a file failed."""

import argparse
from collections.abc import Callable

from xorcast.units import parse_fraction, parse_seconds
from xorcast_cli import output
from xorcast_cli.arguments import add_json, add_report, typed
from xorcast_cli.fanout_flags import add_fanout, fanout_from
from xorcast_cli.workload_flags import add_scheme, add_workload, load_workload, settings_from
from xorcast_io import runtime
from xorcast_io.listen import Address
from xorcast_lab.harness.runner import RunOptions, run
from xorcast_lab.model.experiment import Experiment
from xorcast_lab.model.result import Result
from xorcast_lab.model.tuning import prepare
from xorcast_lab.reports.pages import check_report, write_report

_TIME = typed(parse_seconds)
_LINK_FLAGS: list[tuple[str, Callable[[str], object], str, str]] = [
    ("--loss-burst", float, "DATAGRAMS", "losses come in bursts of this mean length"),
    ("--delay", _TIME, "TIME", "add this to the round trip, like 600ms"),
    ("--jitter", _TIME, "TIME", "add up to this much more, at random, in each direction"),
    ("--queue", _TIME, "TIME", "how much the link's buffer holds (default 100ms)"),
    ("--mtu", int, "BYTES", "the MTU of the last hop to each client (default 1500)"),
    ("--cross-traffic", int, "FLOWS", "so many TCP downloads share the link"),
]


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
    for flag, kind, metavar, text in _LINK_FLAGS:
        add(flag, type=kind, metavar=metavar, help=f"in the testbed, {text}")
    add_fanout(parser)
    add_report(parser)
    add_json(parser)


def execute(options: argparse.Namespace) -> int:
    names = [flag[2:].replace("-", "_") for flag, *_ in _LINK_FLAGS]
    network = RunOptions.of(
        fanout_from(options),
        options.listen and str(options.listen),
        bool(options.testbed),
        None if options.loss is None else float(options.loss),
        **{name: getattr(options, name) for name in names},
    )
    settings = settings_from(options)
    check_report(options.report, settings)
    result = measure(prepare(settings, load_workload(settings)), network)
    try:
        write_report(options.report, result)
    finally:  # a full disk should not cost the result
        (output.print_json if options.json else output.print_result)(result.as_json())
    return 1 if result.measured["failed"] else 0


def measure(experiment: Experiment, options: RunOptions) -> Result:
    with output.progress(
        experiment.settings.scheme, len(experiment.workload.files), "files"
    ) as step:
        result = runtime.run(run(experiment, options, step))
    for failure in result.measured["failures"]:
        output.note(f"failed: {failure}")
    return result
