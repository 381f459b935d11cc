"""The flags of `serve URL`."""

import argparse
import inspect
import os
from pathlib import Path

from xorcast.errors import UserError
from xorcast.units import parse_seconds, parse_size
from xorcast_cli.arguments import fill, typed
from xorcast_cli.environment import Extend
from xorcast_io.tokens import check_token, read_token
from xorcast_server.files.upstream.options import UpstreamOptions
from xorcast_server.files.upstream.proxy import Proxy
from xorcast_server.files.upstream.site import Prefix, is_url

_AUTH_VARIABLE = "XORCAST_UPSTREAM_AUTH"
_MAX_AUTH_SIZE = 8000


def add_upstream(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("with a URL").add_argument
    add(
        "--spool-size",
        type=typed(parse_size),
        metavar="SIZE",
        help="how much of what it has fetched the origin keeps on its disk (default 10GiB)",
    )
    add(
        "--spool-dir",
        type=Path,
        metavar="DIR",
        help="where it keeps that (default: in the state folder)",
    )
    parser.add_argument(
        "--fresh-for",
        type=typed(parse_seconds),
        metavar="TIME",
        help="how long a response is fresh if the server does not say, or a folder's file "
        "(default: a tenth of the time since it was modified, and at most 24h; none in a folder)",
    )
    add(
        "--force-fresh",
        action=argparse.BooleanOptionalAction,
        help="apply --fresh-for even where the server does say (default: off)",
    )
    add(
        "--ignore-param",
        action=Extend,
        type=_words,
        metavar="NAME",
        help="a query parameter that is no part of a file's name, such as a signature; "
        "repeat it or use commas for several (default: none)",
    )
    add(
        "--allow-redirect",
        action=Extend,
        type=typed(lambda text: [Prefix.parse(word) for word in _words(text)]),
        metavar="URL",
        help="follow redirects to URLs below this one; repeat it or use commas for several "
        "(default: none, so readers get all redirects)",
    )
    add(
        "--prefetch-list",
        type=Path,
        metavar="FILE",
        help="the files for --prefetch, which it implies: one URL or path on each line",
    )
    add(
        "--upstream-timeout",
        type=typed(parse_seconds),
        metavar="TIME",
        help="how long the server may be silent (default 30s)",
    )
    add(
        "--upstream-ca-file",
        type=Path,
        metavar="FILE",
        help="trust these PEM certificates (default: the system's)",
    )
    add(
        "--upstream-auth-file",
        type=Path,
        metavar="FILE",
        help=f"the origin's credentials: USER:PASSWORD, or like Bearer TOKEN (or {_AUTH_VARIABLE})",
    )
    add(
        "--upstream-proxy",
        type=typed(Proxy.parse),
        metavar="URL",
        help="reach the server through this proxy, like http://USER:PASSWORD@HOST:PORT; "
        "http_proxy and https_proxy are ignored (default: none)",
    )


def library_from(options: argparse.Namespace) -> Path | UpstreamOptions:
    if not is_url(options.folder):
        names = [*inspect.signature(UpstreamOptions).parameters, "upstream_auth_file"]
        for name in [*names, "prefetch_list"]:
            if name != "fresh_for" and getattr(options, name, None) is not None:
                raise UserError(f"--{name.replace('_', '-')} needs a URL, not a folder")
        return Path(options.folder)
    if path := options.upstream_auth_file:
        auth = read_token(path, "login", _MAX_AUTH_SIZE)
    else:
        auth = check_token(os.environ.get(_AUTH_VARIABLE, ""), "login", _MAX_AUTH_SIZE)
    given = {"url": Prefix.parse(options.folder), "upstream_auth": auth}
    given |= {name: tuple(vars(options)[name] or ()) for name in ("ignore_param", "allow_redirect")}
    return fill(UpstreamOptions, argparse.Namespace(**vars(options) | given))


def _words(text: str) -> list[str]:
    return text.replace(",", " ").split()
