"""From a URI reference to a name in the library. Every name that others supply passes here.

urljoin() will not do: it stops at the root where we must refuse, and it takes an encoded base.
"""

import re
from urllib.parse import unquote_to_bytes

MAX_URI_LENGTH = 8192  # characters, with the query
MAX_GUESSED_NAME_SIZE = 1024  # bytes
RESERVED = "-/"

_ELSEWHERE = re.compile(r"[A-Za-z][A-Za-z0-9+.-]*:|//")
_AMBIGUOUS = re.compile(r"[\x00-\x1f\\]")  # browsers drop the former, and read the latter as "/"


def resolve(base: str | None, uri: str) -> str | None:
    """The file or folder that `uri` means beside the name `base`. None is outside the library."""
    if base is None or len(uri) > MAX_URI_LENGTH:
        return None
    path = uri.strip().partition("#")[0].partition("?")[0]
    if _ELSEWHERE.match(path) or _AMBIGUOUS.search(path):
        return None
    if not path:
        return base
    steps = [] if path.startswith("/") else base.split("/")[:-1]
    written = path.removeprefix("/").split("/")
    if written[-1] in (".", ".."):
        written.append("")
    try:
        for step in written:
            if step == "..":
                if not steps:
                    return None
                steps.pop()
            elif step != ".":
                plain = unquote_to_bytes(step).decode() if "%" in step else step
                if plain in (".", "..") or "/" in plain or "\0" in plain:
                    return None
                steps.append(plain)
        name = "/".join(steps)
        size = len(name.encode())
    except UnicodeError:
        return None
    if "" in steps[:-1] or name.startswith(RESERVED) or size > MAX_GUESSED_NAME_SIZE:
        return None
    return name


def resolve_file(base: str | None, uri: str) -> str | None:
    name = resolve(base, uri)
    return name if name and not name.endswith("/") else None
