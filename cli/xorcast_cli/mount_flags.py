"""The mounts of `serve`: from its argument, from --mount, and from the tables of --config.

A mount's own key wins over a flag, which is the default for all mounts. A mount on the command
line takes the place of the file's at that path, and inherits none of its keys.
"""

import argparse
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from xorcast.errors import UserError
from xorcast.wire.hosts import AT, parse_patterns
from xorcast_cli.arguments import typed
from xorcast_cli.config import Flags, Table, naming, path_in, text_in, values_of
from xorcast_cli.environment import Extend
from xorcast_cli.rule_keys import FILES, path_rules, rule_keys, with_preset
from xorcast_cli.upstream_flags import login_from, rule_flags, upstream_from
from xorcast_server.files.library import checked_root
from xorcast_server.files.mount_options import FolderOptions, Mounts, prefix_of
from xorcast_server.files.upstream.options import Mirror, UpstreamOptions
from xorcast_server.files.upstream.site import Hosts, Prefix, is_url

_OF_ANY_MOUNT = ("fresh_for",)
_OF_ALL_SERVERS = ("spool_size", "spool_dir", "prefetch_list", "public")
_LOGIN = "upstream_auth_file"
_OF_MOUNTED_SERVERS = (_LOGIN, "allow_redirect", "allow_post", "public")


class Written(NamedTuple):
    """A mount before the flags are added to it."""

    source: Path | list[tuple[Prefix, Path | None]]  # a folder, or URLs with their logins' files
    rules: Table  # by the names that the flags' values have
    place: str = ""  # where it is written, for errors


def add_mounts(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "folder",
        nargs="?",
        metavar="DIR",
        help="the files to serve at /: a folder, or the URL of a web server",
    )
    add(
        "--mount",
        action=Extend,
        type=typed(_pairs),
        metavar="/PATH=DIR|URL",
        help="serve a folder or a web server below this path; repeat it for more, or with the "
        "same path for mirrors (default: none)",
    )
    add(
        "--config",
        type=Path,
        metavar="FILE.toml",
        help="mounts with rules of their own, and any of these flags (default: none)",
    )


def written_in(tables: object, config: Path, general: Flags) -> dict[str, Written]:
    """`tables` is the file's key `mount`. `general` are all the flags of `serve`."""
    if not isinstance(tables, dict):
        raise UserError(
            f'{config}: mount: each needs a table with its path, like [mount."/debian"]'
        )
    mounts: dict[str, Written] = {}
    beside: dict[str, Written] = {}
    for path, table in tables.items():
        with naming(place := f'{config}: mount."{path[:200].encode("unicode_escape").decode()}"'):
            if (prefix := prefix_of(path)) in mounts:
                raise UserError("that path is mounted twice")
            mounts[prefix] = _written(table, config.absolute().parent, general)._replace(
                place=place
            )
            if "files" in table:
                with naming("files"):
                    beside[prefix + FILES] = _files(mounts[prefix], table["files"])
    return beside | mounts


def mounts_from(options: argparse.Namespace, in_file: dict[str, Written]) -> Mounts:
    written = in_file | _on_the_line(options)
    hosts = Hosts(parse_patterns(options.allow_host or ()))
    if not (written or hosts.patterns):
        raise UserError("give a folder or a URL to serve, or --mount, or a --config with mounts")
    servers = [prefix for prefix, one in written.items() if isinstance(one.source, list)]
    defaults = {flag.dest: getattr(options, flag.dest) for flag in rule_flags().values()}
    for name in () if servers or hosts.patterns else (*defaults, *_OF_ALL_SERVERS):
        if name not in _OF_ANY_MOUNT and getattr(options, name) is not None:
            raise UserError(f"--{name.replace('_', '-')} needs a URL, not a folder")
    # Credentials are no default: they are for one server.
    logins = (
        {"/" if "/" in servers else servers[0]: login_from(defaults[_LOGIN])} if servers else {}
    )
    if any(logins.values()) and servers[1:] and "/" not in servers:
        raise UserError(
            "it is unclear which server --upstream-auth-file (XORCAST_UPSTREAM_AUTH) is for: "
            "make upstream-auth-file a key of that mount, in --config"
        )
    for name in () if servers else _OF_MOUNTED_SERVERS:
        if getattr(options, name) is not None:
            raise UserError(f"--{name.replace('_', '-')} needs a URL: it is not for allowed hosts")
    mounts: dict[str, FolderOptions | UpstreamOptions] = {}
    for prefix, (source, rules, place) in written.items():
        with naming(place):
            own = {**rules, "rules": path_rules(prefix, rules, options.public)}
            mounts[prefix] = _options(source, defaults | own, logins.get(prefix, ""))
    if hosts.patterns:
        general = defaults | dict.fromkeys(_OF_MOUNTED_SERVERS)
        mounts[AT] = upstream_from(general, Mirror(hosts), ())
    return mounts


def secrets_in(in_file: dict[str, Written]) -> Iterator[Path]:
    """No folder may serve them."""
    for source, _, _ in in_file.values():
        yield from (login for _, login in (source if isinstance(source, list) else ()) if login)


def _options(
    source: Path | list[tuple[Prefix, Path | None]], rules: dict[str, Any], login: str
) -> FolderOptions | UpstreamOptions:
    """`login` is for the first URL, unless that has its own."""
    if isinstance(source, Path):
        checked_root(source)
        return FolderOptions(source, rules["fresh_for"] or 0)
    first, *others = (Mirror(url, login_from(file) if file else "") for url, file in source)
    return upstream_from(rules, Mirror(first.url, first.auth or login), tuple(others))


def _pairs(text: str) -> list[tuple[str, str]]:
    """A variable holds several, with spaces between them."""
    pairs = []
    for pair in re.split(r"\s+(?=/[^\s=]*=)", text.strip()):
        path, _, source = pair.partition("=")
        if not source or is_url(path):
            raise UserError("write it as /PATH=DIR or /PATH=URL")
        pairs.append((prefix_of(path), source))
    return pairs


def _on_the_line(options: argparse.Namespace) -> dict[str, Written]:
    sources: dict[str, list[str]] = {} if options.folder is None else {"/": [options.folder]}
    for prefix, source in options.mount or ():
        sources.setdefault(prefix, []).append(source)
    mounts = {}
    for prefix, given in sources.items():
        place = f"--mount {prefix}" if given != [options.folder] or prefix != "/" else ""
        with naming(place):
            if all(map(is_url, given)):
                mounts[prefix] = Written([(Prefix.parse(url), None) for url in given], {}, place)
            elif given[1:]:
                raise UserError("that path is mounted twice, and only URLs can be mirrors")
            else:  # no shell expands a ~ after the =
                folder = os.path.expanduser(given[0]) if place else given[0]
                mounts[prefix] = Written(Path(folder), {}, place)
    return mounts


def _written(table: object, base: Path, general: Flags) -> Written:
    if not isinstance(table, dict):
        raise UserError('must be a table, like { url = "https://example.org/" }')
    flags = {**rule_flags(), **rule_keys()}
    for key in table.keys() & general.keys() - flags.keys():
        raise UserError(f"{key} is for the whole origin, so it belongs above the first table")
    others = "url", "folder", "preset", "files"
    for key in table.keys() & others[2:] if "folder" in table else ():
        raise UserError(f"{key} needs a url, not a folder")
    rules = values_of(with_preset(table), flags, base, others)
    if ("url" in table) == ("folder" in table):
        raise UserError("needs either url or folder")
    if "folder" in table:
        for name in rules.keys() - {*_OF_ANY_MOUNT}:
            raise UserError(f"{name.replace('_', '-')} needs a url, not a folder")
        with naming("folder"):
            return Written(path_in(table["folder"], base), rules)
    with naming("url"):
        given = table["url"] if isinstance(table["url"], list) else [table["url"]]
        if not (urls := [_mirror(one, base) for one in given]):
            raise UserError("the list is empty")
    urls[0] = urls[0][0], urls[0][1] or rules.get(_LOGIN)
    return Written(urls, rules)


def _files(index: Written, url: object) -> Written:
    """The host of an index's files has its rules, but not its login."""
    rules = {name: one for name, one in index.rules.items() if not name.startswith("registry")}
    return Written([(Prefix.parse(text_in(url)), None)], rules, index.place)


def _mirror(given: object, base: Path) -> tuple[Prefix, Path | None]:
    table = given if isinstance(given, dict) else {"url": given}
    login = {"upstream-auth-file": rule_flags()["upstream-auth-file"]}
    file = values_of(table, login, base, others=("url",)).get(_LOGIN)
    return Prefix.parse(text_in(table.get("url"))), file
