"""Keeps a mount's cookies to that mount, though by path all mounts are one host to a reader.

A cookie's Path is moved below the mount's prefix. No Path can leave out a web server that is
mounted further in, so there the cookie's name is marked too, and only its own mount gets it back.
"""

import re

from xorcast.chunks import digest_of
from xorcast.wire.http import Headers, apart_from
from xorcast.wire.mounts import Map, Mount

SETTING = ("set-cookie", "set-cookie2")
_MARKED = re.compile(r"xorcast-[0-9a-f]{12}\.")


def confined(given: Headers, library: Map, mount: Mount | None, above: str) -> Headers:
    """A response's, for a reader that came by path. `above` is a reverse proxy's prefix."""
    if not mount:  # by its path an allowed host is sent no cookie
        return apart_from(given, SETTING)
    others = [one for one in library.mounts if one.urls and one != mount]
    if mount.prefix == "/" and not others:
        return given
    mark = _mark(mount) if any(one.prefix.startswith(mount.prefix) for one in others) else ""
    result = []
    for key, value in given:
        if key.lower() not in SETTING:
            result.append((key, value))
        elif key.lower() == "set-cookie" and (moved := _moved(value, mount, above)):
            result.append((key, mark + moved))
    return tuple(result)


def returned(asked: Headers, mount: Mount) -> Headers:
    """A request's, with its own mount's cookies as they were set, and without another's."""
    result = []
    for key, value in asked:
        if key.lower() != "cookie" or not _MARKED.search(value):
            result.append((key, value))
            continue
        pairs = (pair.strip().removeprefix(_mark(mount)) for pair in value.split(";"))
        if kept := [pair for pair in pairs if pair and not _MARKED.match(pair)]:
            result.append((key, "; ".join(kept)))
    return tuple(result)


def _mark(mount: Mount) -> str:
    return f"xorcast-{digest_of(mount.prefix.encode())[:6].hex()}."


def _moved(cookie: str, mount: Mount, above: str) -> str | None:
    """None if it is for no path of the mount. Without a Path it is for the request's folder."""
    pair, *attributes = cookie.split(";")
    for at, attribute in enumerate(attributes):
        name, _, path = (part.strip() for part in attribute.partition("="))
        if name.lower() == "path" and path.startswith("/"):
            if (rest := _below(path, mount)) is None:
                return None
            attributes[at] = f" Path={above}{mount.prefix}{rest}"
    return ";".join([pair, *attributes])


def _below(path: str, mount: Mount) -> str | None:
    for root in ("/" + url.split("/", 3)[-1] for url in mount.urls):
        if root.startswith(path.removesuffix("/") + "/"):
            return ""
        if path.startswith(root):
            return path.removeprefix(root)
    return None
