"""What origin and client agree on about HTTP, when the library is a web server.

A name that begins with a slash is a *target*: a path and a query, with their percent-escapes as the
reader wrote them. No file in a folder has such a name.
"""

import re
from collections.abc import Collection, Iterable
from urllib.parse import quote, unquote

Headers = tuple[tuple[str, str], ...]

# These are all of a reader's headers that leave its gateway.
VARYING = ("accept", "accept-language", "user-agent")
CREDENTIALS = ("authorization", "cookie")
CACHING = ("cache-control", "pragma")
PARTIAL = (
    "range",
    "if-range",
    "if-match",
    "if-none-match",
    "if-modified-since",
    "if-unmodified-since",
)
MAX_HEADERS_SIZE = 32 << 10  # characters of one request's, or one response's
MAX_BODY_PIECE = 64 << 10  # of a relayed response; also what is sent before any More

_UNSAFE = re.compile(
    r'[^!-~\ufdd0\ufdd1]|["#<>]'
)  # the two that no text has mark a template's gaps
_CONTROL = re.compile(r"[\x00-\x08\x0a-\x1f\x7f]")


def is_target(name: str) -> bool:
    return name.startswith("/")


def path_of(name: str) -> str:
    return name.partition("?")[0] if is_target(name) else name


def escaped(text: str) -> str:
    """With what cannot stand in a URL percent-encoded, and all else untouched."""
    return _UNSAFE.sub(lambda found: quote(found[0], errors="surrogateescape"), text)


def without(target: str, parameters: Collection[str]) -> str:
    path, _, query = target.partition("?")
    kept = [p for p in query.split("&") if unquote(p.partition("=")[0]) not in parameters]
    return f"{path}?{'&'.join(kept)}" if any(kept) else path


def header(headers: Headers, name: str) -> str:
    """`name` is in lower case. A header that is repeated counts as one list."""
    return ", ".join(value for key, value in headers if key.lower() == name)


def only(headers: Iterable[tuple[str, str]], names: Collection[str]) -> Headers:
    return tuple((key, value) for key, value in headers if key.lower() in names)


def apart_from(headers: Iterable[tuple[str, str]], names: Collection[str]) -> Headers:
    return tuple((key, value) for key, value in headers if key.lower() not in names)


def as_text(headers: Iterable[tuple[str, str]]) -> Headers:
    """Fit to be sent on: bytes that are no UTF-8 are read as Latin-1, and no line can be broken."""

    def text(value: str) -> str:
        try:
            value.encode()
        except UnicodeEncodeError:
            value = value.encode(errors="surrogateescape").decode("latin-1")
        return _CONTROL.sub(" ", value).strip()

    return tuple((text(key), text(value)) for key, value in headers)


def size_of(headers: Headers) -> int:
    return sum(len(key) + len(value) + 4 for key, value in headers)
