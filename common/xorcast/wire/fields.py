"""The values of HTTP's header fields that origin and gateway both read (RFC 9110)."""

import contextlib
import re
from datetime import UTC, datetime

ENDLESS = 1 << 62  # bytes: in place of a size that is not known
MADE_UP = '"xorcast-'  # so begins the ETag of a web server's file that came without one

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_CLOCK = r"(?P<hour>\d\d):(?P<minute>\d\d):(?P<second>\d\d)"
_DATES = [
    re.compile(form, re.ASCII | re.IGNORECASE)
    for form in (
        rf"[a-z]{{3}}, (?P<day>\d\d) (?P<month>[a-z]{{3}}) (?P<year>\d{{4}}) {_CLOCK} GMT",
        rf"[a-z]{{3,6}}day, (?P<day>\d\d)-(?P<month>[a-z]{{3}})-(?P<year>\d\d) {_CLOCK} GMT",
        rf"[a-z]{{3}} (?P<month>[a-z]{{3}}) (?P<day>[ \d]\d) {_CLOCK} (?P<year>\d{{4}})",
    )
]
_RANGE = re.compile(r"([0-9]*)-([0-9]*)")
_TAG = re.compile(r'(?:W/)?"[^"]*"')


def date(text: str) -> int | None:
    """Seconds since 1970, if it is in one of the three forms of section 5.6.7."""
    for form in _DATES:
        if match := form.fullmatch(text):
            year = int(match["year"])
            year += 0 if len(match["year"]) == 4 else 2000 if year < 70 else 1900
            rest = map(int, match.group("day", "hour", "minute", "second"))
            with contextlib.suppress(ValueError):
                month = _MONTHS.index(match["month"].lower()) + 1
                day, hour, minute, second = rest
                return int(datetime(year, month, day, hour, minute, second, 0, UTC).timestamp())
    return None


def tags(text: str) -> list[str]:
    """The entity tags of a list."""
    return _TAG.findall(text)


def made_up_tag(version: bytes) -> str:
    return f'{MADE_UP}{version.hex()}"'


def spans(text: str, size: int) -> list[tuple[int, int]] | None:
    """The start and stop of each range that can be satisfied. None if the Range is malformed."""
    unit, _, listed = text.partition("=")
    parts = [part for part in (part.strip(" \t") for part in listed.split(",")) if part]
    if unit.lower() != "bytes" or not parts:
        return None
    found = []
    for part in parts:
        if part == "-" or not (match := _RANGE.fullmatch(part)):
            return None
        first, last = (_number(digits) if digits else None for digits in match.groups())
        if first is None:
            found.append((max(0, size - (last or 0)), size))
        elif last is None:
            found.append((first, size))
        elif first <= last:
            found.append((first, min(last + 1, size)))
        else:
            return None
    return [(start, stop) for start, stop in found if start < stop]


def _number(digits: str) -> int:
    """int() refuses very long numbers, and 30 digits are beyond any file's end."""
    return int(digits.lstrip("0")[:30] or "0")
