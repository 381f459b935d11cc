"""From the paths that an operator writes, as a reader asks for them, to the library's names."""

import asyncio
import unicodedata
from collections.abc import AsyncIterator, Iterable
from urllib.parse import quote, unquote

from xorcast.errors import FolderError, NotFoundError, UserError
from xorcast.limits import MAX_NAME_SIZE, MAX_PATHS
from xorcast.wire.http import escaped, is_target
from xorcast.wire.patterns import Patterns
from xorcast_server.files.supply import Supply
from xorcast_server.files.upstream.site import Prefix, checked_target, is_url

_MOST_LOOKS = 4 * MAX_PATHS  # at files and folders, with those that are named twice
_MOST_DEPTH = 32  # a link may lead a folder back into itself


def name_of(path: str, url: str) -> str:
    """`url` is the library's, if it is a web server. A folder's name is empty or ends in /."""
    try:
        return _target(path, url) if url else _plain_name(path)
    except (NotFoundError, UnicodeError):
        raise UserError(f"no file can have the path {path[:200]!r}") from None


def path_of_name(name: str) -> str:
    """It leads back to the name, and has no more escapes than that takes."""
    if is_target(name):
        return name.removesuffix("*") + "%2A" * name.endswith("*")
    return "/" + "".join(quote(c) if c in "%?*" or not c.isprintable() else c for c in name)


def patterns_of(paths: Iterable[str], url: str, folders: bool = False) -> Patterns:
    """A trailing * takes all that begin so. With `folders`, each takes all below it too."""
    names, prefixes = [], []
    for path in paths:
        name = name_of(path.removesuffix("*"), url)
        if path.endswith("*"):
            prefixes.append(name)
        elif folders:
            names.append(name)
            prefixes.append(name if _is_folder(name) else f"{name}/")
        elif url or not _is_folder(name):
            names.append(name)
        else:
            raise UserError(f"{path[:200]!r} is a folder: add a * to take all below it")
    return Patterns(names, prefixes)


async def expanded(paths: Iterable[str], supply: Supply) -> list[str]:
    """The files in order, with all that lie below a folder or a *."""
    files, looks = dict[str, None](), 0
    for path in paths:
        async for name in _named(path, supply):
            if supply.url or not _is_folder(name):
                files[name] = None
            if len(files) > MAX_PATHS or (looks := looks + 1) > _MOST_LOOKS:
                raise UserError(f"a push takes at most {MAX_PATHS:,} files")
        await asyncio.sleep(0)
    return list(files)


async def _named(path: str, supply: Supply) -> AsyncIterator[str]:
    name, starred = name_of(path.removesuffix("*"), supply.url), path.endswith("*")
    if supply.url:
        if starred:
            raise UserError("a web server's files cannot be listed: name them, or their manifest")
        yield name
        return
    try:
        if not (starred or _is_folder(name)):
            try:
                await supply.info(name)
            except FolderError:
                name += "/"
            else:
                yield name
                return
        found = False
        async for one in _below(name, supply, _MOST_DEPTH):
            found = found or not _is_folder(one)
            yield one
    except NotFoundError:
        raise UserError(f"the library has no {path[:200]!r}") from None
    if not found:
        raise UserError(f"the library has no file under {path[:200]!r}")


async def _below(prefix: str, supply: Supply, depth: int) -> AsyncIterator[str]:
    folder, slash, start = prefix.rpartition("/")
    if not depth:
        raise UserError(f"folders lie too deep, or a link makes a loop, at {prefix[:200]!r}")
    entries = await supply.entries(folder)
    if not start:
        yield prefix
    for entry, _ in entries:
        name = folder + slash + entry
        if name == "-/" or not _composed(entry).startswith(_composed(start)):
            continue
        if _is_folder(name):
            async for one in _below(name, supply, depth - 1):
                yield one
        else:
            yield name


def _composed(text: str) -> str:
    return unicodedata.normalize("NFC", text)


def _is_folder(name: str) -> bool:
    return name[-1:] in ("", "/")


def _target(path: str, url: str) -> str:
    if not is_url(path):
        return checked_target("/" + escaped(path.removeprefix("./").removeprefix("/")))
    if not (target := Prefix.parse(url).target_of(path)):
        raise UserError(f"{path.partition('?')[0][:200]!r} is not below {url}: give its path")
    return checked_target(target)


def _plain_name(path: str) -> str:
    """A gateway ignores the query, and no reader sends a fragment, so a # is part of the name."""
    if is_url(path):
        raise UserError(f"{path.partition('?')[0][:200]!r} is a URL: give only its path")
    written = path.partition("?")[0].removeprefix("./").removeprefix("/")
    steps = [unquote(step, errors="strict") for step in written.split("/")]
    name = "/".join(steps)
    odd = any(step in (".", "..") or "/" in step or "\0" in step for step in steps)
    if odd or "" in steps[:-1] or len(name.encode()) > MAX_NAME_SIZE:
        raise NotFoundError
    return name
