"""Take files out of the origin's spool and out of every site's cache, pinned or not."""

import argparse
from functools import partial
from typing import Any

from xorcast.units import format_size
from xorcast_cli import admin
from xorcast_cli.output import counted, harmless, note, print_json
from xorcast_cli.push_tables import names_of

_STATES = {
    "confirmed": "confirmed by",
    "away": "away, and told first thing when they return",
    "older": "of an older release, which cannot confirm it",
    "silent": "silent, and now disconnected",
}


def configure(parser: argparse.ArgumentParser) -> None:
    admin.add_admin_flags(parser)
    admin.add_paths(parser, "as a reader asks for it; a trailing * takes all that begin so")


def execute(options: argparse.Namespace) -> int:
    return admin.run(options, partial(_purge, options, admin.paths_from(options)))


async def _purge(options: argparse.Namespace, paths: list[str], api: admin.Api) -> int:
    answer = await api.call("POST", "purge", paths=paths)
    if options.json:
        print_json(answer)
    else:
        _print(answer)
    if silent := [site for site in answer["sites"] if site["state"] == "silent"]:
        note(f"xorcast: may still serve it until they connect again: {names_of(silent)}")
    return admin.verdict(answer) or int(bool(silent))


def _print(answer: Any) -> None:
    took = f"{counted(answer['files'], 'file')}, {counted(answer['chunks'], 'cached chunk')}"
    spool = f", {format_size(size)} of the spool" if (size := answer["spool_bytes"]) else ""
    print(f"purge {answer['number']}: {took}{spool}")
    for state, meaning in _STATES.items():
        if sites := [site for site in answer["sites"] if site["state"] == state]:
            print(f"{meaning}: {names_of(sites)}")
    if there := answer["still_in_library"]:
        some = harmless(there[0]) + " and others" * bool(there[1:])
        print(f"still in the library, so readers can fetch it again: {some}")
    if not answer["files"]:
        print("the origin knew of no such file; for all below a folder, end its path with /*")
