"""Read random files through a running service's gateways, compare every byte with the library,
and print the saving by the origin's count of its link. The exit code is 1 if anything failed."""

import argparse
import dataclasses
from pathlib import Path

from xorcast.units import format_size, parse_seconds
from xorcast_cli import output
from xorcast_cli.arguments import add_json, fill, typed
from xorcast_cli.daemon import add_daemon_flags, start_daemon, token_from
from xorcast_client.client import make_contact
from xorcast_fanout import runtime
from xorcast_fanout.listen import Address
from xorcast_lab.service.trial import Trial, TrialSettings, run_trial


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("url", metavar="URL", help="the origin, like http://127.0.0.1:8470")
    add("library", type=Path, metavar="DIR", help="the origin's files, or a copy of them")
    add(
        "--gateways",
        type=typed(lambda text: [Address.parse(part) for part in text.split(",")]),
        required=True,
        metavar="HOST:PORT,...",
        help="one reader for each; a name stands for all of its IPv4 addresses",
    )
    add("--clients", type=int, metavar="K", help="wait until this many gateways are found")
    add("--requests", type=int, metavar="N", help="files for each reader (default 32)")
    add(
        "--wait",
        type=typed(parse_seconds),
        metavar="TIME",
        help="the longest wait for the gateways, and for an idle link (default 2min)",
    )
    add("--expect", choices=["udp", "nats"], help="fail unless every client stays on this fan-out")
    add("--seed", type=int, metavar="S", help="seed of the requests (default 1)")
    add("--ca-file", type=Path, metavar="FILE", help="trust these PEM certificates for https")
    add_json(parser)
    add_daemon_flags(parser)


def execute(options: argparse.Namespace) -> int:
    origin = make_contact(options.url, token_from(options), ca_file=options.ca_file)
    settings = fill(TrialSettings, options)
    start_daemon(options)
    trial = runtime.run(run_trial(origin, settings))
    if options.json:
        output.print_json(dataclasses.asdict(trial))
    else:
        _print(trial)
    for failure in trial.failures:
        output.note(f"failed: {failure}")
    return 1 if trial.failures else 0


def _print(trial: Trial) -> None:
    transports = ", ".join(f"{count} on {name}" for name, count in trial.transports.items())
    print(
        f"{trial.exact:,} of {trial.requests:,} files exact, through {trial.gateways} gateways, "
        f"in {trial.seconds:.1f} s\nclients: {transports or 'none'}; {trial.fallbacks} fallbacks"
    )
    if trial.saving is None:
        return
    sizes = {
        "delivered, which plain HTTP would send": trial.delivered,
        "plain caches of this size, calculated": trial.plain_caches,
        "the origin's wire count": trial.wire,
        "before the load, as in filling the caches": trial.wire_before,
    }
    print()
    output.print_table([[label, format_size(size)] for label, size in sizes.items()])
    print(f"\nsaving: {trial.saving:.1%} of plain HTTP's bytes, during the load")
