"""Run LRU and then the paper's coded LRS (least recently sent) on the same requests, with eight
client processes on this machine."""

import argparse

from xorcast_cli import output
from xorcast_cli.arguments import add_json
from xorcast_cli.commands.run import measure
from xorcast_cli.viewers_demo import show_viewers
from xorcast_io import runtime
from xorcast_lab.harness.runner import RunOptions
from xorcast_lab.model.settings import Settings
from xorcast_lab.model.tuning import prepare


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--viewers",
        action="store_true",
        help="instead, show what 16 video viewers cost the link, beside ordinary caches",
    )
    add_json(parser)


def execute(options: argparse.Namespace) -> int:
    if options.viewers:
        return runtime.run(show_viewers(options.json))
    reports = {
        scheme: measure(prepare(Settings(warmup=100, scheme=scheme)), RunOptions()).as_json()
        for scheme in ("lru", "coded-lrs")
    }
    plain, coded = reports.values()
    if options.json:
        output.print_json({"format": 1, "runs": reports})
    else:
        print(f"\n{output.describe(coded['settings'])}\n")
        output.print_table(
            [["files sent a slot", "warm-up", "steady", "steady, on the wire", "verified"]]
            + [
                [
                    scheme,
                    report["warmup_rate"]["payload"],
                    report["rate"]["payload"],
                    report["rate"]["wire"],
                    f"{report['verified']} of {report['requests']}",
                ]
                for scheme, report in reports.items()
            ]
        )
        payload, wire = (plain["rate"][kind] / coded["rate"][kind] for kind in ("payload", "wire"))
        if coded["settings"]["transport"] == "ws":
            print(f"\nLRU sent {payload:.1f} times the payload. Over ws, each client gets a copy.")
        else:
            print(f"\nLRU put {wire:.1f} times as many bytes on the wire.")
    return 1 if plain["failed"] or coded["failed"] else 0
