"""Which URLs the origin may fetch. Every name and every redirect passes here.

A target is appended to the prefix as it is written, so it can leave the prefix only if the server
finds a dot segment in it. Servers decode once or twice, and split at backslashes and semicolons, so
a path is refused if any such reading has one.
"""

import re
from typing import NamedTuple
from urllib.parse import quote, unquote_to_bytes, urljoin, urlsplit

from yarl import URL

from xorcast.errors import ForbiddenError, NotFoundError, UserError
from xorcast.limits import MAX_NAME_SIZE
from xorcast.wire import hosts
from xorcast.wire.http import escaped, is_target, path_of

_DECODINGS = 4
_DOTS = re.compile(rb"(?:^|[/\\])\s*\.\.?[.\s]*(?:$|[/\\;?#])")
# NUL, and spellings of dots and slashes that lax decoders accept: overlong UTF-8, and %u002e.
_DISGUISED = re.compile(
    rb"\x00|\xc0[\xae\xaf]|\xc1\x9c|\x80[\xae\xaf](?<=[\xe0\x80]..)|%[uU]00", re.S
)


class Prefix(NamedTuple):
    server: str  # the scheme, the host and a port that is not the default
    path: str  # it begins and ends with a slash

    @classmethod
    def parse(cls, text: str) -> "Prefix":
        if "@" in text.partition("://")[2].partition("/")[0]:
            raise UserError(
                "a URL cannot hold credentials, which would show in logs: "
                "use --upstream-auth-file or XORCAST_UPSTREAM_AUTH"
            )
        if "?" in text or "#" in text:
            raise UserError("the URL is a prefix, and can have no query or fragment")
        if not ((parts := _split(text)) and _stays_below(parts[1])) or " " in parts[0]:
            raise UserError(f"{text[:200]!r} is no URL like https://example.org/path/")
        return cls(parts[0], parts[1].removesuffix("/") + "/")

    def __str__(self) -> str:
        return self.server + self.path

    def url_of(self, target: str) -> str:
        return f"{self}{target[1:]}"

    def names(self, host: str, port: int) -> bool:
        server = URL(self.server)
        return (server.raw_host, server.port) == (host, port)

    def target_of(self, url: str) -> str | None:
        """None unless the URL lies below this prefix."""
        server, rest = _split(url) or ("", "")
        if server == self.server and rest.startswith(self.path) and _stays_below(path_of(rest)):
            return rest[len(self.path) - 1 :]
        return None


def sendable(base: str, reference: str) -> str | None:
    """The URL that a response names, if a request can be made of it."""
    try:
        parts = _split(urljoin(base, reference))
    except ValueError:
        return None
    return "".join(parts) if parts else None


class Hosts(NamedTuple):
    """Like a prefix, for all the hosts of --allow-host. A target's first step names one."""

    patterns: tuple[str, ...]

    def __str__(self) -> str:
        return hosts.AT

    def url_of(self, target: str) -> str:
        return allowed_url(self.patterns, hosts.AT + target[1:])

    def target_of(self, url: str) -> str | None:
        target = escaped(hosts.target_for(self.patterns, url) or "")
        fit = target and target.isascii() and _stays_below(path_of(target))
        return target[len(hosts.AT) - 1 :] if fit else None

    def names(self, host: str, port: int) -> bool:
        return hosts.Server(f"[{host}]" if ":" in host else host, port).is_named(self.patterns)


def allowed_url(patterns: tuple[str, ...], target: str) -> str:
    if not (url := hosts.url_for(patterns, target)):
        raise ForbiddenError("the origin's --allow-host does not name that host and port")
    return url


def is_url(text: str) -> bool:
    return re.match(r"[A-Za-z][A-Za-z0-9+.-]*://", text) is not None


def checked_target(name: str) -> str:
    """A name without a leading slash is a plain path, as in a folder."""
    try:
        if len(name.encode()) <= MAX_NAME_SIZE:
            target = escaped(name) if is_target(name) else "/" + quote(name)
            if target.isascii() and _stays_below(path_of(target)):
                return target
    except UnicodeError:
        pass
    raise NotFoundError("nothing can have that name")


def _stays_below(path: str) -> bool:
    reading = path.encode()
    for _ in range(_DECODINGS):
        if _DOTS.search(reading) or _DISGUISED.search(reading):
            return False
        if reading == (reading := unquote_to_bytes(reading)):
            return True
    return False


def _split(url: str) -> tuple[str, str] | None:
    """The server, and the path with the query."""
    try:
        parts = urlsplit(url)
        if parts.scheme not in ("http", "https") or not parts.hostname or "@" in parts.netloc:
            return None
        server = str(URL(f"{parts.scheme}://{parts.netloc}").origin())
        rest = escaped((parts.path or "/") + (f"?{parts.query}" if parts.query else ""))
    except ValueError:
        return None
    return (server, rest) if rest.isascii() else None
