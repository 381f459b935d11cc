"""Show each push, how much of it each site holds, and what is pinned."""

import argparse
from functools import partial

from xorcast.units import format_size
from xorcast_cli import admin
from xorcast_cli.output import harmless, print_json, print_table
from xorcast_cli.push_tables import headline, print_pins, print_push


def configure(parser: argparse.ArgumentParser) -> None:
    admin.add_admin_flags(parser)
    add = parser.add_argument
    add("--pins", action="store_true", help="also name the first 100 pinned files")
    add("--cancel", type=_number, metavar="N", help="stop and forget that push, with its pins")


def execute(options: argparse.Namespace) -> int:
    return admin.run(options, partial(_show if options.cancel is None else _cancel, options))


async def _show(options: argparse.Namespace, api: admin.Api) -> int:
    answer = await api.call("GET", "pushes")
    if options.json:
        print_json(answer)
        return 0
    for push in answer["pushes"]:
        print_push(push)
        print()
    if not answer["pushes"]:
        print("no pushes")
    print_pins(answer["pins"])
    if options.pins and (pins := answer["pins"]["names"]):
        print_table([[f"  {harmless(pin['name'])}", format_size(pin["bytes"])] for pin in pins])
    return 0


async def _cancel(options: argparse.Namespace, api: admin.Api) -> int:
    push = await api.call("DELETE", f"pushes/{options.cancel}")
    if options.json:
        print_json(push)
    else:
        print(headline(push))
    return admin.verdict(push)


def _number(text: str) -> int:
    if not (text.isascii() and text.isdigit() and len(text) <= 18):
        raise argparse.ArgumentTypeError("give a push's number, as this command shows it")
    return int(text)
