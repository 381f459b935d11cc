"""Start an origin and one process for each client, move a workload's files over real sockets,
and check every file that arrives. The exit code is 1 if a file failed."""

import argparse
from collections.abc import Callable

from xorcast.errors import UserError
from xorcast.units import parse_fraction, parse_seconds
from xorcast_cli import output
from xorcast_cli.arguments import add_json, add_report, fill, typed
from xorcast_cli.commands.simulate import deliver
from xorcast_cli.fanout_flags import add_fanout, fanout_from
from xorcast_cli.workload_flags import add_scheme, add_workload, load_trace
from xorcast_io import runtime
from xorcast_io.listen import Address
from xorcast_lab.harness.link import Link
from xorcast_lab.harness.runner import RunOptions, run
from xorcast_lab.model.experiment import Experiment
from xorcast_lab.model.result import Result
from xorcast_lab.model.settings import Settings
from xorcast_lab.model.tuning import prepare
from xorcast_lab.reports.pages import check_report

_TIME = typed(parse_seconds)
_LINK_FLAGS: list[tuple[str, Callable[[str], object], str, str]] = [
    (
        "--loss",
        typed(lambda text: float(parse_fraction(text))),
        "CHANCE",
        "each client misses this part of the UDP datagrams, like 1%%; TCP is spared",
    ),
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
    for flag, kind, metavar, text in _LINK_FLAGS:
        add(flag, type=kind, metavar=metavar, help=f"in the testbed, {text}")
    add_fanout(parser)
    add_report(parser)
    add_json(parser)


def execute(options: argparse.Namespace) -> int:
    fanout = fanout_from(options)
    for flag, *_ in () if options.testbed else _LINK_FLAGS:
        if getattr(options, flag[2:].replace("-", "_")) is not None:
            raise UserError(f"{flag} needs --testbed netns")
    # The link is shaped to the rate that the fan-out is told.
    options.rate = fanout.link_rate
    link = fill(Link, options) if options.testbed else None
    network = RunOptions(fanout, options.listen and str(options.listen), link)
    settings = fill(Settings, options)
    check_report(options.report, settings)
    result = measure(prepare(settings, settings.workload(load_trace(settings))), network)
    deliver(result, options)
    return 1 if result.measured["failed"] else 0


def measure(experiment: Experiment, options: RunOptions) -> Result:
    with output.progress(
        experiment.settings.scheme, len(experiment.workload.files), "files"
    ) as step:
        result = runtime.run(run(experiment, options, step))
    for failure in result.measured["failures"]:
        output.note(f"failed: {failure}")
    return result
