"""What origin and client agree on about HTTP, when the library is a web server.

A name that begins with a slash is a *target*: a path and a query, with their percent-escapes as the
reader wrote them. No file in a folder has such a name.
"""

import re
from collections.abc import Collection, Iterable
from urllib.parse import quote, unquote

Headers = tuple[tuple[str, str], ...]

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
# Headers of a request that say nothing of who asks. Any other may be a credential.
_KNOWN = {
    *(*VARYING, *CACHING, *PARTIAL, "accept-charset", "accept-encoding", "content-type", "date"),
    "content-encoding",
    *("dnt", "icy-metadata", "link", "max-forwards", "origin", "priority", "purpose", "referer"),
    *("save-data", "upgrade-insecure-requests", "via", "want-content-digest", "want-repr-digest"),
    *("traceparent", "tracestate", "x-request-id", "x-playback-session-id"),
    *("npm-auth-type", "npm-command", "npm-in-ci", "npm-scope", "npm-session"),
    *("pacote-integrity", "pacote-pkg-id", "pacote-req-type", "pacote-version"),
}
_KNOWN_FAMILIES = ("sec-ch-", "sec-fetch-", "sec-gpc", "sec-purpose")
# With these a reader could have the server take another host, path or method than the one that is
# checked and stored. A reverse proxy before the gateway adds some of them, too.
_STEERING = (
    *("host", "forwarded", "x-forwarded-", "x-real-ip", "x-host", "x-original-", "x-rewrite-url"),
    *("x-http-method", "x-method-override", "x-http-host-override", "proxy", "cmcd-"),
)
_OF_ONE_HOP = (
    *("connection", "keep-alive", "te", "trailer", "transfer-encoding", "upgrade"),
    *("proxy-authenticate", "proxy-authentication-info", "proxy-authorization", "proxy-connection"),
)
# A target that begins so is below a place that the server redirects to, and not below its own URL.
DETOUR = "/.xorcast-to/"
VIA = "1.1 xorcast"
MAX_HEADERS_SIZE = 32 << 10  # characters of one request's, or one response's
MAX_BODY_PIECE = 64 << 10  # of a relayed response; also what is sent before any More

_UNSAFE = re.compile(
    r'[^!-~\ufdd0\ufdd1]|["#<>]'
)  # the two that no text has mark a template's gaps
_RAW = 0x10FF00  # plus a byte that is no UTF-8: a character for private use stands for it
_NOT_TEXT = re.compile("[\udc80-\udcff\U0010ff80-\U0010ffff]")
_MARKED = re.compile("[\U0010ff80-\U0010ffff]")
_TOKEN = re.compile(r"[-!#$%&'*+.^_`|~0-9A-Za-z]+")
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


def names_in(headers: Headers) -> set[str]:
    return {key.lower() for key, _ in headers}


def end_to_end(headers: Headers) -> Headers:
    """Without those that are about one connection (RFC 9110, 7.6.1)."""
    named = header(headers, "connection").lower().replace(",", " ").split()
    return apart_from(headers, {*_OF_ONE_HOP, *named})


def passed_on(headers: Headers) -> Headers:
    """Those of a reader's headers that reach the server."""
    ours = ("content-length", "expect", "accept-encoding")
    return tuple(
        (key, value)
        for key, value in apart_from(end_to_end(headers), ours)
        if _TOKEN.fullmatch(key) and not key.lower().replace("_", "-").startswith(_STEERING)
    )


def strange(headers: Headers) -> Headers:
    """Those that reach the server and may tell it who asks, the usual credentials included."""
    unlisted = apart_from(passed_on(headers), _KNOWN)
    return tuple(pair for pair in unlisted if not pair[0].lower().startswith(_KNOWN_FAMILIES))


def received(lines: Iterable[tuple[bytes, bytes]]) -> Headers:
    """As text that msgpack can carry. `octets` gives the bytes back."""

    def marked(found: re.Match[str]) -> str:
        return "".join(chr(_RAW + byte) for byte in found[0].encode(errors="surrogateescape"))

    return as_text(
        (key.decode("latin-1"), _NOT_TEXT.sub(marked, value.decode(errors="surrogateescape")))
        for key, value in lines
    )


def octets(text: str) -> bytes:
    unmarked = _MARKED.sub(lambda found: chr(0xDC00 + ord(found[0]) - _RAW), text)
    return unmarked.encode(errors="surrogateescape")


def as_text(headers: Iterable[tuple[str, str]]) -> Headers:
    """Fit to be sent on: no line can be broken."""
    return tuple(
        (_CONTROL.sub(" ", key).strip(" \t"), _CONTROL.sub(" ", value).strip(" \t"))
        for key, value in headers
    )


def unmarked(headers: Headers) -> Headers:
    """For a peer before protocol 3, which reads a value that is no UTF-8 as Latin-1."""
    return tuple(
        (key, octets(value).decode("latin-1") if _MARKED.search(value) else value)
        for key, value in headers
    )


def size_of(headers: Headers) -> int:
    return sum(len(key) + len(value) + 4 for key, value in headers)
