"""What a shared cache may store and for how long (RFC 9111), and which parts fit (RFC 9110).

No sockets and no clock: times are seconds since 1970.
"""

import re
from datetime import UTC
from email.utils import parsedate_to_datetime
from typing import NamedTuple

from xorcast.wire.http import CREDENTIALS, VARYING, Headers, header, only, path_of

HEURISTIC = 0.1  # of the time since the last change
MAX_HEURISTIC = 86_400.0
_FOREVER = 1 << 31  # seconds
_DIRECTIVE = re.compile(r'([^\s,;="]+)(?:\s*=\s*(?:"([^"]*)"?|([^\s,;]*)))?')
_CONTENT_RANGE = re.compile(r"bytes[ =]([0-9]{1,18})-([0-9]{1,18})/([0-9]{1,18})")
_NEVER_STALE = {"no-cache", "must-revalidate", "proxy-revalidate", "s-maxage"}


class Stored(NamedTuple):
    """A response that may be shared, without its body."""

    version: bytes
    key: str  # its target, without the parameters that are ignored
    target: str  # as it was last asked for
    asked: Headers  # the request's, as far as it may vary with them
    url: str  # where it came from in the end
    detour: bool  # a redirect led there that may lead elsewhere next time
    size: int  # UNKNOWN until a body without a length has ended
    headers: Headers
    born: float  # when its age was 0
    ranges: bool  # the server has them, and a validator shows that they fit together
    hasty: bool  # it may have changed again without a new validator
    live: bool  # a playlist that has not shown its end


UNKNOWN = -1


class Policy(NamedTuple):
    fresh_for: float | None  # in place of the heuristic
    forced: bool  # and of what the server says
    max_stale: float

    def lifetime(self, stored: Stored) -> float:
        if stored.live or stored.detour:
            return 0
        if not self.forced and (given := stated_lifetime(stored.headers)) is not None:
            return given
        if self.fresh_for is not None:
            return self.fresh_for
        modified = _time(stored.headers, "last-modified")
        since = 0 if modified is None else (_time(stored.headers, "date") or 0) - modified
        return min(MAX_HEURISTIC, HEURISTIC * since)

    def is_fresh(self, stored: Stored, asked: Headers, now: float) -> bool:
        wishes = directives(asked)
        if "no-cache" in wishes or (not wishes and "no-cache" in header(asked, "pragma").lower()):
            return False
        oldest = _seconds(wishes["max-age"]) if "max-age" in wishes else _FOREVER
        return 0 <= now - stored.born < min(self.lifetime(stored), oldest)

    def usable_for(self, stored: Stored, now: float) -> float:
        """Seconds from now in which it may be served if nobody can be asked."""
        said, grace = directives(stored.headers), self.max_stale
        if stored.live or (said.keys() & _NEVER_STALE and not self.forced):
            grace = 0
        elif "stale-if-error" in said:
            grace = min(grace, _seconds(said["stale-if-error"]))
        return stored.born + self.lifetime(stored) + grace - now if grace else 0


def directives(headers: Headers) -> dict[str, str]:
    """Of Cache-Control. The first of a name counts."""
    found: dict[str, str] = {}
    for name, quoted, bare in _DIRECTIVE.findall(header(headers, "cache-control")):
        found.setdefault(name.lower(), quoted or bare)
    return found


def asks_privately(asked: Headers) -> bool:
    return bool(only(asked, CREDENTIALS)) or "no-store" in directives(asked)


def is_private(headers: Headers) -> bool:
    """By the mere words, so that no malformed header can hide them."""
    control = header(headers, "cache-control").lower()
    cookies = only(headers, ("set-cookie", "set-cookie2"))
    return "private" in control or "no-store" in control or bool(cookies) or "*" in _vary(headers)


def is_passing(status: int) -> bool:
    """Whether it tells of the server's trouble, and nothing of the file."""
    return status >= 500 or status in (408, 429)


def varies_with(headers: Headers) -> list[str]:
    """The server sees no other header that differs between readers."""
    return [name for name in VARYING if name in _vary(headers)]


def suits(stored: Stored, asked: Headers) -> bool:
    names = varies_with(stored.headers)
    return all(header(asked, name) == header(stored.asked, name) for name in names)


def stated_lifetime(headers: Headers) -> float | None:
    said = directives(headers)
    if "no-cache" in said or (not said and "no-cache" in header(headers, "pragma").lower()):
        return 0
    for name in ("s-maxage", "max-age"):
        if name in said:
            return _seconds(said[name])
    if only(headers, ("expires",)):
        expires, date = _time(headers, "expires"), _time(headers, "date")
        return 0 if expires is None or date is None else expires - date
    return None


def birth(headers: Headers, asked_at: float, answered_at: float) -> float:
    """RFC 9111, 4.2.3. A Date names a whole second, so the response may be as young as its end."""
    age = _seconds(header(headers, "age").partition(",")[0])
    date = _time(headers, "date")
    return min(asked_at - age, answered_at if date is None else date + 1)


def modified(headers: Headers) -> int:
    return max(0, _time(headers, "last-modified") or 0)


def is_hasty(headers: Headers) -> bool:
    """Whether its validator only names a second that was not over yet, as nginx's ETag does too."""
    changed, date = _time(headers, "last-modified"), _time(headers, "date")
    tag = header(headers, "etag").removeprefix("W/")
    if changed is None or date is None or changed < date:
        return False
    return not tag or tag.startswith(f'"{changed:x}-')


def strong_validator(headers: Headers) -> str:
    """For If-Range. Empty if there is none."""
    if tag := header(headers, "etag"):
        return "" if tag.startswith("W/") else tag
    return header(headers, "last-modified") if _time(headers, "last-modified") is not None else ""


def conditions(stored: Stored) -> Headers:
    """Those that make the server answer 304 while it is current."""
    if stored.hasty or stored.size == UNKNOWN:
        return ()
    if tag := header(stored.headers, "etag"):
        return (("If-None-Match", tag),)
    date = header(stored.headers, "last-modified")
    return (("If-Modified-Since", date),) if date else ()


def same_validators(one: Headers, other: Headers) -> bool:
    tagged = bool(header(one, "etag") or header(other, "etag"))
    names = ("etag" if tagged else "last-modified", "content-encoding")
    return all(header(one, name) == header(other, name) for name in names)


def content_range(headers: Headers) -> tuple[int, int, int] | None:
    """The start, the stop and the size."""
    if match := _CONTENT_RANGE.fullmatch(header(headers, "content-range")):
        first, last, size = map(int, match.groups())
        if first <= last < size:
            return first, last + 1, size
    return None


def is_playlist(target: str, headers: Headers) -> bool:
    kind = header(headers, "content-type").lower()
    named = path_of(target).lower().endswith((".m3u8", ".m3u", ".mpd"))
    return named or "mpegurl" in kind or "dash+xml" in kind


def shows_its_end(chunk: bytes) -> bool:
    """Whether this part of a playlist proves that it will not grow."""
    if opening := re.search(rb"<(?:\w{1,20}:)?MPD\b[^<>]*>", chunk):
        return b"dynamic" not in opening[0]
    return re.search(rb"^#EXT-X-(?:ENDLIST|STREAM-INF)\b", chunk, re.M) is not None


def _vary(headers: Headers) -> set[str]:
    return set(header(headers, "vary").lower().replace(",", " ").split())


def _seconds(text: str) -> int:
    """0 if it is malformed."""
    text = text.strip()
    if not (text.isascii() and text.isdigit()):
        return 0
    return min(_FOREVER, int(text.lstrip("0")[:12] or "0"))


def _time(headers: Headers, name: str) -> int | None:
    try:
        moment = parsedate_to_datetime(only(headers, (name,))[0][1])
        return int(moment.replace(tzinfo=moment.tzinfo or UTC).timestamp())
    except (IndexError, ValueError, OverflowError):
        return None
