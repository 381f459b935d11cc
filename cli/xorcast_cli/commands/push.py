"""Send files whole to every site, once on the link, in the time that readers leave idle."""

import argparse
import asyncio
from functools import partial
from typing import Any

from xorcast.errors import UnavailableError
from xorcast.units import parse_rate
from xorcast_cli import admin
from xorcast_cli.arguments import typed
from xorcast_cli.output import counted, harmless, note, print_json, progress
from xorcast_cli.push_tables import headline, names_of, print_push
from xorcast_cli.titles import expand
from xorcast_io import runtime

OUTAGE_TIME = 120.0  # for which --wait outlasts the origin
_PAUSES = (0.05, 1.0)  # between two looks: the first and the longest


def configure(parser: argparse.ArgumentParser) -> None:
    admin.add_admin_flags(parser)
    admin.add_paths(
        parser,
        "as a reader asks for it: a file, a folder, or an HLS or DASH manifest with all it names",
    )
    add = parser.add_argument
    add("--pin", action="store_true", help="keep the files at every site until `xorcast unpin`")
    add(
        "--between",
        metavar="HH:MM-HH:MM",
        help="send only at these times, by the origin's clock (default: at any time)",
    )
    add(
        "--rate",
        type=typed(parse_rate),
        metavar="RATE",
        help="send no faster than this, like 2mbit (default: all that the link has to spare)",
    )
    add(
        "--wait",
        action="store_true",
        help="show the progress, and succeed only when every connected site has every byte",
    )


def execute(options: argparse.Namespace) -> int:
    return admin.run(options, partial(_push, options, admin.paths_from(options)))


async def _push(options: argparse.Namespace, given: list[str], api: admin.Api) -> int:
    titles = await expand(given, api.manifest)
    if elsewhere := list(titles.elsewhere):
        what = f"{counted(len(elsewhere), 'link')} outside the library, such as {elsewhere[0]}"
        note(harmless(f"xorcast: not pushed: {what}"))
    terms = {name: getattr(options, name) for name in ("pin", "between", "rate")}
    parts = list(titles.paths)[len(given) :]
    push = await api.call("POST", "pushes", paths=given, parts=parts, **terms)
    if options.wait:
        push = await _wait(api, push)
    if options.json:
        print_json(push | {"elsewhere": elsewhere})
    elif options.wait:
        print_push(push)
    else:
        print(headline(push))
    return _verdict(push) if options.wait else 0


async def _wait(api: admin.Api, push: Any) -> Any:
    """The bar is that of the connected site which has least."""
    pause, shown, heard_at = _PAUSES[0], 0, runtime.now()
    said: set[str] = set()
    with progress(f"push {push['id']}", push["bytes"], "B") as advance:
        while _is_under_way(push):
            for line in _obstacles(push) - said:
                said.add(line)
                note(harmless(line))
            await asyncio.sleep(pause)
            pause = min(1.1 * pause, _PAUSES[1])
            try:
                push, heard_at = await api.call("GET", f"pushes/{push['id']}"), runtime.now()
            except UnavailableError:
                if runtime.now() - heard_at > OUTAGE_TIME:
                    raise
            held = min((s["held_bytes"] for s in push["sites"] if s["connected"]), default=0)
            advance(held - shown)
            shown = held
    return push


def _is_under_way(push: Any) -> bool:
    """A site that has only just connected does not count for the state yet."""
    sites = (site for site in push["sites"] if site["connected"] and not site["no_room_bytes"])
    lacking = not all(site["complete"] for site in sites)
    return push["state"] in ("sending", "waiting") or (push["state"] == "done" and lacking)


def _obstacles(push: Any) -> set[str]:
    lines = {f"{site['name']}: {site['note']}" for site in push["sites"] if site["note"]}
    lines |= {f"{problem['name']}: {problem['error']}" for problem in push["problems"]}
    if not any(site["connected"] for site in push["sites"]):
        lines.add("waiting for a site to connect")
    elif push["state"] == "waiting" and push["between"]:
        lines.add(f"waiting for {push['between']}, by the origin's clock")
    return lines


def _verdict(push: Any) -> int:
    connected = [site for site in push["sites"] if site["connected"]]
    if away := [site for site in push["sites"] if not site["connected"]]:
        note(f"away, and sent what they lack when they return: {names_of(away)}")
    if lacking := [site for site in connected if not site["complete"]]:
        note(f"xorcast: not every byte is at {names_of(lacking)}")
    if small := [site for site in lacking if site["no_room_bytes"]]:
        note(f"xorcast: the cache is too small for all of it at {names_of(small)}")
    return 0 if push["state"] == "done" and connected and not lacking else 1
