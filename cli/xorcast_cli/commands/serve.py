"""Serve folders and web servers to xorcast clients, until SIGTERM or Ctrl-C."""

import argparse
import os
from functools import partial
from pathlib import Path
from typing import Any

from xorcast.units import format_size, parse_fraction, parse_seconds, parse_size
from xorcast.wire.hosts import AT
from xorcast_cli.arguments import fill, typed
from xorcast_cli.config import fill_in, flags_of, naming, read_config, values_of
from xorcast_cli.daemon import (
    add_last_flags,
    start_daemon,
    token_from,
    until_stopped,
)
from xorcast_cli.fanout_flags import add_fanout, fanout_from
from xorcast_cli.mount_flags import Written, add_mounts, mounts_from, secrets_in, written_in
from xorcast_cli.upstream_flags import add_upstream
from xorcast_io import runtime
from xorcast_io.listen import Address
from xorcast_io.tokens import read_token
from xorcast_server.files.mount_options import FolderOptions, Mounts
from xorcast_server.service import serving
from xorcast_server.settings import DEFAULT_LISTEN, SERVED_SCHEMES, ServeSettings


def configure(parser: argparse.ArgumentParser) -> None:
    size, add = typed(parse_size), parser.add_argument
    add_mounts(parser)
    add(
        "--listen",
        type=typed(Address.parse),
        metavar="HOST:PORT",
        help=f"where clients connect; beyond loopback it needs a token (default {DEFAULT_LISTEN})",
    )
    add(
        "--clients",
        type=int,
        metavar="K",
        help="clients to code for; more may join (default 8, and more when more stay)",
    )
    add(
        "--cache-size",
        type=size,
        metavar="SIZE",
        help="the size of each client's cache (default 1GiB)",
    )
    add(
        "--state-dir",
        type=Path,
        metavar="DIR",
        help="remembers the caches across restarts (default: under ~/.local/state/xorcast)",
    )
    add(
        "--scheme",
        choices=SERVED_SCHEMES,
        help="adaptive tunes itself to the requests; coded-lrs is the paper's, with a fixed share "
        "(default: adaptive, unless --share is given)",
    )
    add(
        "--share",
        type=typed(parse_fraction),
        metavar="PART",
        help="the part of each chunk that a client keeps, like 1/4 or 25%% "
        "(default: learned; under coded-lrs, cache size ÷ library size and at least 1/K)",
    )
    add(
        "--chunk-size",
        type=size,
        metavar="SIZE",
        help="files are cut into chunks of this size "
        "(default: as before the restart; at first 256KiB, or 1MiB for over 16 clients)",
    )
    add(
        "--max-wait",
        type=typed(parse_seconds),
        metavar="TIME",
        help="how long an idle link waits for the clients of the last slot, to code their requests "
        "together; each one that asks restarts the wait (default: the round trip + 100ms, and "
        "only for clients that download back to back)",
    )
    add(
        "--max-stale",
        type=typed(parse_seconds),
        metavar="TIME",
        help="while the origin is down, gateways serve the files that they hold whole, if it "
        "confirmed them within this time; 0 for never (default 24h)",
    )
    add(
        "--prefetch",
        action=argparse.BooleanOptionalAction,
        help="fill the caches while the link is idle (default: off)",
    )
    add(
        "--insecure",
        action=argparse.BooleanOptionalAction,
        help="let anyone in, with no token, beyond loopback (default: off)",
    )
    add(
        "--admin-token-file",
        type=Path,
        metavar="FILE",
        help="the secret for push, pushes, unpin and purge (default: none; then only an origin on "
        "loopback without any token takes them)",
    )
    add("--tls-cert", type=Path, metavar="FILE", help="serve over TLS with this PEM certificate")
    add("--tls-key", type=Path, metavar="FILE", help="its key, if that is in another file")
    add_upstream(parser)
    add_fanout(parser)
    add_last_flags(parser)


def settings_from(options: argparse.Namespace) -> ServeSettings:
    """It completes the options with those of --config."""
    values, in_file = _configured(options.config) if options.config else ({}, {})
    fill_in(options, values)
    options.token, options.fanout = token_from(options), fanout_from(options)
    # A token file stays secret even if a flag has overruled it.
    names = "token_file", "admin_token_file", "upstream_auth_file"
    secrets = [given.get(name) for given in (vars(options), values) for name in names]
    secrets += secrets_in(in_file)
    secrets += map(os.environ.get, ("XORCAST_TOKEN_FILE", "XORCAST_ADMIN_TOKEN_FILE"))
    if options.admin_token_file:
        options.admin_token = read_token(options.admin_token_file, "admin token")
    options.hidden = tuple(Path(path) for path in secrets if path)
    options.mounts = mounts_from(options, in_file)
    if options.prefetch is None:
        options.prefetch = bool(options.prefetch_list)
    return fill(partial(ServeSettings, None), options)


def _configured(config: Path) -> tuple[dict[str, Any], dict[str, Written]]:
    configure(parser := argparse.ArgumentParser())
    table, flags = read_config(config), flags_of(parser)
    with naming(str(config)):
        values = values_of(table, flags, config.absolute().parent, others=("mount",))
    return values, written_in(table.get("mount", {}), config, flags)


def _described(mounts: Mounts) -> str:
    sources = {
        prefix: repr(str(one.root if isinstance(one, FolderOptions) else one.url))
        for prefix, one in mounts.items()
    }
    allowed = ["the allowed hosts"] if sources.pop(AT, None) else []
    mounted = [one if at == "/" else f"{one} as {at}" for at, one in sources.items()]
    return ", ".join(mounted + allowed)


def execute(options: argparse.Namespace) -> int:
    settings = settings_from(options)
    announcer = start_daemon(options)

    async def serve() -> None:
        async with serving(settings) as service:
            announcer.info(
                "serving %s at %s; each client keeps %.1f%% of a chunk, in %s",
                _described(settings.all_mounts),
                service.url,
                100 * service.driver.origin.directory.placement.share,
                format_size(settings.cache_size),
            )
            if advice := settings.chunk_advice(service.driver.origin.regime):
                announcer.warning("%s", advice)
            await until_stopped(service.work)

    runtime.run(serve())
    return 0
