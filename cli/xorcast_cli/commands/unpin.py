"""Let pinned files give way to others again. They stay until their room is needed."""

import argparse
from functools import partial

from xorcast.units import format_size
from xorcast_cli import admin
from xorcast_cli.output import counted, print_json
from xorcast_cli.titles import expand


def configure(parser: argparse.ArgumentParser) -> None:
    admin.add_admin_flags(parser)
    admin.add_paths(parser, "as for push; a trailing * takes all that begin so")


def execute(options: argparse.Namespace) -> int:
    return admin.run(options, partial(_unpin, options, admin.paths_from(options)))


async def _unpin(options: argparse.Namespace, given: list[str], api: admin.Api) -> int:
    titles = await expand(given, api.manifest, strict=False)
    answer = await api.call("POST", "unpin", paths=list(titles.paths))
    if options.json:
        print_json(answer)
    else:
        print(f"unpinned {counted(answer['files'], 'file')}, {format_size(answer['bytes'])}")
    return admin.verdict(answer)
