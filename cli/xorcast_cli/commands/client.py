"""Cache an origin's files and offer them over HTTP, until SIGTERM or Ctrl-C."""

import argparse
import contextlib
from pathlib import Path

from xorcast.units import parse_size
from xorcast_cli.arguments import typed
from xorcast_cli.daemon import (
    add_last_flags,
    add_origin_flags,
    reopened_on_hangup,
    start_daemon,
    token_from,
    until_stopped,
)
from xorcast_cli.environment import Extend
from xorcast_client.gateway.cors import parse_origins
from xorcast_client.link.contact import make_contact
from xorcast_client.service import DEFAULT_LISTEN, Service, serving
from xorcast_io import runtime
from xorcast_io.listen import Address
from xorcast_io.logfile import LogFile


def configure(parser: argparse.ArgumentParser) -> None:
    add_origin_flags(parser)
    add = parser.add_argument
    add(
        "--listen",
        type=typed(Address.parse),
        metavar="HOST:PORT",
        help=f"where to offer the files; readers need no token (default {DEFAULT_LISTEN})",
    )
    add(
        "--allow-origin",
        action=Extend,
        type=typed(parse_origins),
        metavar="ORIGIN",
        help="let web pages on this origin, such as https://tv.example, read the files; "
        "repeat it or use commas for several, or * for all (default: none)",
    )
    add(
        "--cache-dir",
        type=Path,
        metavar="DIR",
        help="holds the cache (default: under ~/.cache/xorcast)",
    )
    add(
        "--cache-size",
        type=typed(parse_size),
        metavar="SIZE",
        help="a larger cache keeps more whole chunks, and a smaller one what fits "
        "(default: the origin's --cache-size)",
    )
    add("--name", help="what the origin calls this client (default: the host's name)")
    add(
        "--interface",
        metavar="IP",
        help="receive multicast on this IPv4 address (default: the one that reaches the origin)",
    )
    add(
        "--nats-url",
        metavar="URL",
        help="if the origin uses nats: the server on this side of the shared link "
        "(default: the origin's)",
    )
    add(
        "--look-ahead",
        action=argparse.BooleanOptionalAction,
        help="let what readers will probably ask next ride along in other clients' slots "
        "(default: on)",
    )
    add(
        "--access-log",
        type=Path,
        metavar="FILE",
        help="append a line for each request, in the combined format with the cache status and "
        "the seconds taken; - is standard output, and SIGHUP reopens a file (default: none)",
    )
    add_last_flags(parser)


def execute(options: argparse.Namespace) -> int:
    token = token_from(options)
    contact = make_contact(
        options.url, token, options.name, options.ca_file, options.interface, options.nats_url
    )
    announcer = start_daemon(options)

    def announce(service: Service) -> None:
        folder = str(service.cache_dir)
        announcer.info(
            "serving at %s from the origin %s; cache in %r", service.url, contact.url, folder
        )

    async def serve() -> None:
        behaviour = options.allow_origin or (), options.look_ahead is not False
        path = options.access_log
        with reopened_on_hangup(LogFile(path)) if path else contextlib.nullcontext() as log:
            write = log.write if log else None
            places = options.listen, options.cache_dir
            async with serving(
                contact, *places, announce, *behaviour, write, options.cache_size
            ) as service:
                await until_stopped(service.work)

    runtime.run(serve())
    return 0
