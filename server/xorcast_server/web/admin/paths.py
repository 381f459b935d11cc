"""From the paths that an operator writes, as a reader asks for them, to the library's names."""

import asyncio
import unicodedata
from collections.abc import AsyncIterator, Iterable
from urllib.parse import quote, unquote

from xorcast.errors import FolderError, NotFoundError, UserError
from xorcast.limits import MAX_NAME_SIZE, MAX_PATHS
from xorcast.wire.http import is_target
from xorcast.wire.mounts import Map
from xorcast.wire.patterns import Patterns
from xorcast_server.files.supply import Supply
from xorcast_server.files.upstream.site import checked_target, is_url

_MOST_LOOKS = 4 * MAX_PATHS  # at files and folders, with those that are named twice
_MOST_DEPTH = 32  # a link may lead a folder back into itself


def name_of(path: str, library: Map) -> str:
    """A folder's name is empty or ends in /. A URL stands for its path on a gateway."""
    written = _path_of_url(path, library) if is_url(path) else path
    written = "/" + written.removeprefix("./").removeprefix("/")
    try:
        return checked_target(written) if library.is_web(written) else _plain_name(written)
    except (NotFoundError, UnicodeError):
        raise UserError(f"no file can have the path {path[:200]!r}") from None


def path_of_name(name: str) -> str:
    """It leads back to the name, and has no more escapes than that takes."""
    if is_target(name):
        return name.removesuffix("*") + "%2A" * name.endswith("*")
    return "/" + "".join(quote(c) if c in "%?*" or not c.isprintable() else c for c in name)


def patterns_of(paths: Iterable[str], library: Map, folders: bool = False) -> Patterns:
    """A trailing * takes all that begin so. With `folders`, each takes all below it too."""
    names, prefixes = [], []
    for path in paths:
        name = name_of(path.removesuffix("*"), library)
        if path.endswith("*"):
            prefixes.append(name)
        elif folders:
            names.append(name)
            prefixes.append(name if _is_folder(name) else f"{name}/")
        elif is_target(name) or not _is_folder(name):
            names.append(name)
        else:
            raise UserError(f"{path[:200]!r} is a folder: add a * to take all below it")
    prefixes += [name for prefix in prefixes for name in _mounts_below(prefix, library)]
    names += [alias for name in names for alias in library.aliases(name)]
    prefixes += [alias for prefix in prefixes for alias in library.aliases(prefix, as_prefix=True)]
    return Patterns(names, dict.fromkeys(prefixes))


def _mounts_below(prefix: str, library: Map) -> list[str]:
    """The beginnings of their names, which may be targets where the prefix is none."""
    start = unquote(prefix) if is_target(prefix) else f"/{prefix}"
    below = (mount for mount in library.mounts if mount.prefix.startswith(start))
    return [mount.prefix if mount.urls else mount.prefix[1:] for mount in below]


async def expanded(paths: Iterable[str], supply: Supply) -> list[str]:
    """The files in order, with all that lie below a folder or a *."""
    files, looks = dict[str, None](), 0
    for path in paths:
        async for name in _named(path, supply):
            if is_target(name) or not _is_folder(name):
                files[name] = None
            if len(files) > MAX_PATHS or (looks := looks + 1) > _MOST_LOOKS:
                raise UserError(f"a push takes at most {MAX_PATHS:,} files")
        await asyncio.sleep(0)
    return list(files)


async def _named(path: str, supply: Supply) -> AsyncIterator[str]:
    name, starred = name_of(path.removesuffix("*"), supply.map), path.endswith("*")
    if is_target(name):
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
        if supply.map.is_web(name):
            continue  # it cannot be listed
        if _is_folder(name):
            async for one in _below(name, supply, depth - 1):
                yield one
        else:
            yield name


def _composed(text: str) -> str:
    return unicodedata.normalize("NFC", text)


def _is_folder(name: str) -> bool:
    return name[-1:] in ("", "/")


def _path_of_url(url: str, library: Map) -> str:
    if target := library.target_of(url):
        return target
    shown = repr(url.partition("?")[0][:200])
    if not library.has_targets:
        raise UserError(f"{shown} is a URL: give only its path")
    below = library.root_url if len(library.mounts) == 1 else ""
    raise UserError(f"{shown} is not below {below or 'any mount'}: give its path")


def _plain_name(path: str) -> str:
    """A gateway ignores the query, and no reader sends a fragment, so a # is part of the name."""
    written = path.partition("?")[0].removeprefix("/")
    steps = [unquote(step, errors="strict") for step in written.split("/")]
    name = "/".join(steps)
    odd = any(step in (".", "..") or "/" in step or "\0" in step for step in steps)
    if odd or "" in steps[:-1] or len(name.encode()) > MAX_NAME_SIZE:
        raise NotFoundError
    return name
