"""What a log says of one exchange: its outcome, its client and its range."""

import re
from functools import lru_cache
from http import HTTPStatus

from xorcast_lab.traces.base import NO_SIZE, Part

PARTIAL = "partial"
ADDRESS = r"(?:\d{1,3}+(?:\.\d{1,3}+){3}|(?=[\da-fA-F]*+:[\da-fA-F]*+:)[\da-fA-F:.]++)"

_MACHINE = re.compile(
    rf"(?:::ffff:)?(\d{{1,3}}(?:\.\d{{1,3}}){{3}})(?::\d+)?|\[({ADDRESS})\](?::\d+)?|({ADDRESS})"
)
_LIST = re.compile(r",(?:\+|%20| )*")  # IIS and CloudFront escape the spaces
_CODE = re.compile(r"(?<![\d.])\d{3}(?!\d)")
_PHRASES = {status.phrase.lower(): status.value for status in HTTPStatus}
_PHRASES |= dict.fromkeys(("error", "failed", "failure", "denied"), 500)
_RANGE = re.compile(r"(?:bytes[= +]?)?(\d{1,18})-(\d{0,18})(?:/(\d{1,18})|/\*)?")


@lru_cache(1024)
def outcome(method: str, status: str) -> str | None:
    """None for a whole file, PARTIAL for a range, or else why no file crossed the link."""
    if method.strip().upper() != "GET":
        return "not a GET"
    status = status.strip()
    if found := _CODE.search(status):
        code = int(found[0])
    elif re.fullmatch(r"-?\d+([.,]0*)?", status):
        code = 0
    else:
        code = _PHRASES.get(status.lower(), 200)
    if code in (200, 203):
        return None
    known = {206: PARTIAL, 304: "not modified (304)"}
    return known.get(code) or ("error (4xx, 5xx)" if code >= 400 else "other status")


@lru_cache(1 << 16)
def machine(addresses: str) -> str | None:
    """The first address of a list, without its port."""
    for entry in _LIST.split(addresses):
        if found := _MACHINE.fullmatch(entry.strip()):
            return found[1] or found[2] or found[3]
    return None


def part_of(header: str, sent: int, total: int, promised: int) -> tuple[int, Part]:
    """A partial response's length and place, from its Range or Content-Range if that is logged.

    `sent` may include headers or be broken off. `promised` is its Content-Length.
    """
    if not (found := _RANGE.fullmatch(header)):  # also a suffix, and several ranges in one
        return (promised if sent == NO_SIZE else sent), Part(NO_SIZE, total)
    first = int(found[1])
    asked = int(found[2]) - first + 1 if found[2] else NO_SIZE
    known = [length for length in (sent, asked, promised) if length >= 0]
    return min(known, default=NO_SIZE), Part(first, int(found[3]) if found[3] else total)
