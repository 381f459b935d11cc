"""The flags of `serve` for web servers."""

import argparse
import os
import re
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path

from xorcast.units import parse_seconds, parse_size
from xorcast.wire import globs
from xorcast.wire.hosts import parse_patterns
from xorcast_cli.arguments import fill, typed
from xorcast_cli.config import Flags, flags_of
from xorcast_cli.environment import Extend
from xorcast_io.tokens import check_token, read_token
from xorcast_server.files.upstream.options import Mirror, UpstreamOptions
from xorcast_server.files.upstream.proxy import Proxy
from xorcast_server.files.upstream.site import Prefix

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
    add(
        "--prefetch-list",
        type=Path,
        metavar="FILE",
        help="the files for --prefetch, which it implies: one URL or path on each line",
    )
    add(
        "--public",
        action=Extend,
        type=typed(partial(_patterns, "public")),
        metavar="PATTERN",
        help="paths that are the same for everyone, like '/cdn/*.bin': cookies are dropped both "
        "ways; repeat it for several (default: none)",
    )
    add(
        "--allow-host",
        action=Extend,
        type=typed(lambda text: list(parse_patterns(_words(text)))),
        metavar="HOST[:PORT]",
        help="a further host, or *.example.org, for readers that use a gateway as http_proxy; "
        "repeat it or use commas for several (default: none)",
    )
    _add_rules(add, parser.add_argument)


def rule_flags() -> Flags:
    """Those that are also keys of a mount."""
    parser = argparse.ArgumentParser()
    _add_rules(parser.add_argument, parser.add_argument)
    return flags_of(parser)


def _add_rules(add: Callable[..., object], add_for_folders_too: Callable[..., object]) -> None:
    add_for_folders_too(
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
        "--allow-post",
        action=Extend,
        type=typed(partial(_patterns, "allow-post")),
        metavar="PATTERN",
        help="let POSTs to these paths below a mount through, uncached; repeat it for several "
        "(default: none)",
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


def login_from(path: Path | None) -> str:
    if path:
        return read_token(path, "login", _MAX_AUTH_SIZE)
    return check_token(os.environ.get(_AUTH_VARIABLE, ""), "login", _MAX_AUTH_SIZE)


def upstream_from(
    rules: Mapping[str, object], first: Mirror, mirrors: tuple[Mirror, ...]
) -> UpstreamOptions:
    """`rules` has the value of each of the `rule_flags`, or None."""
    given = {name: tuple(one) if isinstance(one, list) else one for name, one in rules.items()}
    given |= {"url": first.url, "upstream_auth": first.auth, "mirrors": mirrors}
    options = fill(UpstreamOptions, argparse.Namespace(**given))
    options.tls()  # it fails now, while the error can name its mount
    return options


def _patterns(rule: str, text: str) -> list[str]:
    """A variable holds several, with spaces between them."""
    globs.check(rule, patterns := re.split(r"\s+(?=[/*^])", text.strip()))
    return patterns


def _words(text: str) -> list[str]:
    return text.replace(",", " ").split()
