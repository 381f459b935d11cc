"""Predict what a service would save on a trace or a model, beside LRU, and print the `serve`
command with the share and chunk size that save most."""

import argparse
from dataclasses import replace

from xorcast.errors import UserError
from xorcast.units import format_size, parse_size
from xorcast_cli import output
from xorcast_cli.arguments import add_json, typed
from xorcast_cli.workload_flags import add_workload, load_workload, settings_from
from xorcast_lab.model.forecast import forecast, long_enough
from xorcast_server.settings import SERVED_SCHEMES

_ROWS = {
    "requested": "no cache",
    "lru": "LRU at each client",
    "uncoded_lrs": "xorcast with whole files",
    "xorcast": "xorcast as recommended",
    "xorcast_apart": "  if no two clients ask at once",
}


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--cache-size",
        type=typed(parse_size),
        metavar="SIZE",
        help="the size of each client's cache, in place of --memory",
    )
    parser.add_argument(
        "--scheme",
        choices=SERVED_SCHEMES,
        help="adaptive is simulated; for coded-lrs the best share is found (default coded-lrs)",
    )
    add_workload(parser, slots="enough for the caches to settle", warmup="a fifth of the slots")
    add_json(parser)


def execute(options: argparse.Namespace) -> int:
    if options.cache_size is not None and options.memory is not None:
        raise UserError("give --cache-size or --memory, not both")
    settings = long_enough(settings_from(options))
    workload = load_workload(settings)
    if options.warmup is None:
        settings = replace(settings, warmup=workload.slots // 5)
    report = forecast(settings, workload, options.cache_size).as_json()
    if options.json:
        output.print_json(report)
        return 0
    chosen, sizes = report["settings"], report["bytes_after_warmup"]
    print(output.describe(chosen), end="\n\n")
    output.print_table(
        [["payload after the warm-up", "files a slot", "bytes", "of LRU's"]]
        + [
            [
                label,
                report["rate"][key],
                format_size(sizes[key]),
                f"{sizes[key] / sizes['lru']:.0%}" if sizes["lru"] else "-",
            ]
            for key, label in _ROWS.items()
        ]
    )
    print(f"\n{report['verdict']}")
    print(f"Keep {chosen['share']:.1%} of each chunk of {format_size(chosen['chunk_size'])}:\n")
    print(f"  {report['command']}")
    return 0
