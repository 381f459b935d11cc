"""Serve a folder to xorcast clients, until SIGTERM or Ctrl-C."""

import argparse
from pathlib import Path

from xorcast.units import format_size, parse_fraction, parse_seconds, parse_size
from xorcast_cli.arguments import fill, typed
from xorcast_cli.daemon import add_daemon_flags, start_daemon, token_from, until_stopped
from xorcast_cli.fanout_flags import add_fanout, fanout_from
from xorcast_fanout import runtime
from xorcast_fanout.listen import Address
from xorcast_server.service import serving
from xorcast_server.settings import DEFAULT_LISTEN, ServeSettings


def configure(parser: argparse.ArgumentParser) -> None:
    size, add = typed(parse_size), parser.add_argument
    add("folder", type=Path, metavar="DIR", help="the files to serve")
    add(
        "--listen",
        type=typed(Address.parse),
        metavar="HOST:PORT",
        help=f"(default {DEFAULT_LISTEN})",
    )
    add("--clients", type=int, metavar="K", help="clients to code for; more may join (default 8)")
    add("--cache-size", type=size, metavar="SIZE", help="of each client (default 1GiB)")
    add("--state-dir", type=Path, metavar="DIR", help="(default: under ~/.local/state/xorcast)")
    add(
        "--share",
        type=typed(parse_fraction),
        metavar="PART",
        help="the part of each chunk that a client keeps (default: cache size ÷ library size)",
    )
    add(
        "--chunk-size",
        type=size,
        metavar="SIZE",
        help="(default 256KiB; more for over 16 clients or a large cache)",
    )
    add(
        "--max-wait",
        type=typed(parse_seconds),
        metavar="TIME",
        help="longest wait on an idle link for more requests to code with (default 100ms)",
    )
    add("--prefetch", action="store_true", help="fill the caches while the link is idle")
    add("--insecure", action="store_true", help="let anyone in, with no token, beyond loopback")
    add("--tls-cert", type=Path, metavar="FILE", help="serve over TLS with this PEM certificate")
    add("--tls-key", type=Path, metavar="FILE", help="its key, if that is in another file")
    add_fanout(parser)
    add_daemon_flags(parser)


def execute(options: argparse.Namespace) -> int:
    options.token, options.fanout = token_from(options), fanout_from(options)
    options.hidden = (options.token_file,) if options.token_file else ()
    settings = fill(ServeSettings, options)
    announcer = start_daemon(options)

    async def serve() -> None:
        async with serving(settings) as service:
            announcer.info(
                "serving %r at %s; each client keeps %.1f%% of a chunk, in %s",
                str(settings.folder),
                service.url,
                100 * service.app.origin.planner.placement.share,
                format_size(settings.cache_size),
            )
            await until_stopped(service.work)

    runtime.run(serve())
    return 0
