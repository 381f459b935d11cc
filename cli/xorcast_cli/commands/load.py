"""Read random files through a running service's gateways, compare every byte with the library,
and print the saving by the origin's count of its link. The exit code is 1 if anything failed."""

import argparse
import dataclasses
from pathlib import Path

from xorcast.units import format_size, parse_seconds
from xorcast_cli import output
from xorcast_cli.arguments import add_json, fill, typed
from xorcast_cli.daemon import (
    add_last_flags,
    add_origin_flags,
    start_logging,
    token_from,
)
from xorcast_client.link.contact import make_contact
from xorcast_io import runtime
from xorcast_io.listen import Address
from xorcast_lab.harness.load import LoadResult, LoadSettings, run_load


def configure(parser: argparse.ArgumentParser) -> None:
    add_origin_flags(parser)
    add = parser.add_argument
    add("library", type=Path, metavar="DIR", help="the origin's files, or a copy of them")
    add(
        "--gateways",
        type=typed(lambda text: [Address.parse(part) for part in text.split(",")]),
        required=True,
        metavar="HOST:PORT,...",
        help="the clients' --listen addresses, each of which gets one reader; "
        "a name stands for all of its IPv4 addresses",
    )
    add(
        "--min-gateways",
        type=int,
        metavar="N",
        help="wait until this many gateways are found (default 1)",
    )
    add("--requests", type=int, metavar="N", help="files for each reader (default 32)")
    add(
        "--wait",
        type=typed(parse_seconds),
        metavar="TIME",
        help="the longest wait for the gateways, and for an idle link (default 2min)",
    )
    add(
        "--expect-transport",
        choices=["udp", "nats"],
        help="fail unless every client stays on this fan-out",
    )
    add("--seed", type=int, metavar="S", help="seed of the requests (default 1)")
    add_json(parser)
    add_last_flags(parser)


def execute(options: argparse.Namespace) -> int:
    origin = make_contact(options.url, token_from(options), ca_file=options.ca_file)
    settings = fill(LoadSettings, options)
    start_logging(options)
    result = runtime.run(run_load(origin, settings))
    if options.json:
        output.print_json({"format": 1} | dataclasses.asdict(result))
    else:
        _print(result)
    for failure in result.failures:
        output.note(f"failed: {failure}")
    return 1 if result.failures else 0


def _print(result: LoadResult) -> None:
    transports = ", ".join(f"{count} on {name}" for name, count in result.transports.items())
    print(
        f"{result.verified:,} of {result.requests:,} files verified, "
        f"through {output.counted(result.gateways, 'gateway')}, in {result.seconds:.1f} s\n"
        f"clients: {transports or 'none'}; {output.counted(result.fallbacks, 'fallback')}"
    )
    if result.saving is None:
        return
    sizes = {
        "delivered, which plain HTTP would send": result.bytes["delivered"],
        "plain caches of this size, calculated": result.bytes["plain_caches"],
        "the origin's wire count": result.bytes["wire"],
        "before the load, as in filling the caches": result.bytes["wire_before"],
    }
    if others := int(result.saving["requested"] or 0) - result.bytes["delivered"]:
        sizes["asked for by others, also in the saving"] = others
    print()
    output.print_table([[label, format_size(size)] for label, size in sizes.items()])
    print(f"\nsaving: {result.saving['saved']:.1%} of plain HTTP's bytes, during the load")
