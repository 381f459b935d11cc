"""From a URI reference to a name in the library. Every name that others supply passes here.

urljoin() will not do: it stops at the root where we must refuse, and it takes an encoded base.
"""

import re
from urllib.parse import unquote_to_bytes

from xorcast.limits import MAX_NAME_SIZE
from xorcast.wire.http import escaped, is_target, path_of
from xorcast_client.links.linker import OWN

MAX_URI_LENGTH = 8192  # characters, with the query
MAX_GUESSED_NAME_SIZE = 1024  # bytes
RESERVED = "-/"

_ELSEWHERE = re.compile(r"[A-Za-z][A-Za-z0-9+.-]*:|//")
_AMBIGUOUS = re.compile(r"[\x00-\x1f\\]")  # browsers drop the former, and read the latter as "/"


def resolve(base: str | None, uri: str) -> str | None:
    """The file or folder that `uri` means beside the name `base`. None is outside the library.

    A link to a mounted server counts once `links.linker.Follower` has put it below `OWN`.
    """
    if uri.startswith(f"{OWN}/"):
        base, uri = "/", uri.removeprefix(OWN)
    if base is None or len(uri) > MAX_URI_LENGTH:
        return None
    path, mark, query = uri.strip().partition("#")[0].partition("?")
    if _ELSEWHERE.match(path) or _AMBIGUOUS.search(path):
        return None
    if is_target(base):
        return _target(base, path, mark + query)
    if not path:
        return base
    folder = [] if path.startswith("/") else base.split("/")[:-1]
    try:
        written = [_decoded(step) for step in path.removeprefix("/").split("/")]
        if (steps := without_dots(folder + written)) is None:
            return None
        name = "/".join(steps)
        size = len(name.encode())
    except ValueError:
        return None
    if "" in steps[:-1] or name.startswith(RESERVED) or size > MAX_GUESSED_NAME_SIZE:
        return None
    return name


def without_dots(written: list[str]) -> list[str] | None:
    """As in RFC 3986, 5.2.4, but None if a `..` would leave the root. A folder's last is empty."""
    steps = list[str]()
    for step in written:
        if step == "..":
            if not steps:
                return None
            steps.pop()
        elif step != ".":
            steps.append(step)
    return [*steps, ""] if written[-1] in (".", "..") else steps


def folder_of(name: str) -> str:
    path = path_of(name) if is_target(name) else name
    return path[: path.rfind("/") + 1]


def resolve_file(base: str | None, uri: str) -> str | None:
    name = resolve(base, uri)
    return name if name and not name.endswith("/") else None


def _decoded(step: str) -> str:
    plain = unquote_to_bytes(step).decode() if "%" in step else step
    if plain != step and (plain in (".", "..") or "/" in plain or "\0" in plain):
        raise ValueError("no file can have that name")
    return plain


def _target(base: str, path: str, query: str) -> str | None:
    """Of a web server's file: escapes stay, and so does the query. The origin checks it further."""
    if not path:
        return path_of(base) + escaped(query) if query else base
    folder = [] if path.startswith("/") else path_of(base).split("/")[1:-1]
    if (steps := without_dots(folder + path.removeprefix("/").split("/"))) is None:
        return None
    try:
        name = escaped("/" + "/".join(steps) + query)
    except UnicodeError:
        return None
    return None if name.startswith("/" + RESERVED) or len(name) > MAX_NAME_SIZE else name
