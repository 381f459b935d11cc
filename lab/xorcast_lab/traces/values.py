"""Times and sizes as people write them. What a cell leaves open, its column must settle."""

import re
from collections.abc import Callable, Iterable
from datetime import UTC, datetime
from functools import cached_property, lru_cache

from xorcast.errors import UserError
from xorcast.units import parse_size

_MONTH_NAMES = "jan feb mar apr may jun jul aug sep oct nov dec"
MONTHS = {name: number for number, name in enumerate(_MONTH_NAMES.split(), 1)}
ABSENT = frozenset(("", "-", "na", "n/a", "#n/a", "nan", "null", "none", "\\n"))
_EPOCH = datetime(1970, 1, 1)
_LATEST = 1e11  # seconds; a larger number counts milli-, micro- or nanoseconds

_SPACES = re.compile(r"[\s'’]")
_EITHER_MARK = re.compile(r"[1-9]\d{0,2}[.,]\d{3}")
_NUMBERS = {
    ".": re.compile(r"(\d*|[1-9]\d{0,2}(,\d{2,3})*,\d{3})(\.\d*)?"),
    ",": re.compile(r"(\d*|[1-9]\d{0,2}(\.\d{3})+)(,\d*)?"),
}
_ROUNDED = re.compile(r"\d[.,]?(\d*)[eE]\+?(\d+)")
_DATE = re.compile(
    r"(?:[a-z]{3,9},? (?=\w+[ -]\w+,?[ -]\d{4}))?"  # a weekday
    r"(\d{1,4}|[a-z]{3,9})(?:st|nd|rd|th)?([-/. ]) ?(\d\d?|[a-z]{3,9})(?:st|nd|rd|th)?"
    r"[-/., ]+(\d{1,4})"
    r"(?:[t:, ]+(\d\d?)[:.](\d\d)(?:[:.](\d\d(?:[.,]\d+)?))? ?([ap]m)?)?"
    r" ?(?:z|utc|gmt)?(?:([+-])(\d\d):?(\d\d)?)?"
)
_LOG_TIME = re.compile(r"(\d\d/[A-Za-z]{3}/\d{4}:\d\d:\d\d):(\d\d(?:\.\d+)?) ?([+-]\d{4}|)")
_COMPACT_DATE = re.compile(r"((?:19|20)\d\d(?:0[1-9]|1[0-2])[0-3]\d)(\d{6})?")


class AmbiguousError(Exception):
    """Says what a value may mean, and how to settle it. A ValueError only skips its row."""


class Column:
    """`cells` reads the column afresh, and is called only when a value is in doubt."""

    def __init__(self, cells: Callable[[], Iterable[str]], delimiter: str) -> None:
        self._cells = cells
        self._delimiter = delimiter

    def time(self, text: str) -> float:
        """Seconds since 1970. A time without a zone is UTC."""
        if text.isdecimal():
            if len(text) in (8, 14) and self._compact and (parts := _COMPACT_DATE.fullmatch(text)):
                return iso_time(f"{parts[1]}T{parts[2] or '00'}")
            seconds = float(text)
        elif text[4:5] == "-":
            try:
                return iso_time(text)
            except ValueError:
                return self._date(text)
        elif text[6:7] == "/" and (logged := _LOG_TIME.fullmatch(text)):
            return _minute(logged[1], logged[3]) + float(logged[2])
        elif text[9:11].count(".") == 1 and text.replace(".", "", 1).isdecimal():
            seconds = float(text)
        else:
            try:
                seconds = self._number(text)
            except ValueError:
                return self._date(text)
        if seconds < _LATEST:
            return seconds
        for unit in (1e3, 1e6, 1e9):
            if seconds / unit < _LATEST:
                return seconds / unit
        raise ValueError(text)

    def size(self, text: str, unit: int) -> int:
        """Bytes, or -1 where the cell gives none."""
        if text.isdecimal():
            return int(text) * unit
        if text[-2:] in (".0", ",0") and text[:-2].isdecimal():  # as a data frame writes it
            return int(text[:-2]) * unit
        if text.lower() in ABSENT:
            return -1
        if suffixed := re.fullmatch(r"(.*\d)\s*([kmgt]i?b|b)(?:ytes)?", text, re.IGNORECASE):
            text, unit = suffixed[1], size_unit(suffixed[2])
        size = self._number(text) * unit
        if unit == 1 and size % 1:
            raise AmbiguousError("is no whole number of bytes: write sizes as plain digits")
        return round(size)

    def _number(self, text: str) -> float:
        text = _SPACES.sub("", text).removeprefix("+")
        if len(text) > 40:
            raise ValueError(text)
        if rounded := _ROUNDED.fullmatch(text):
            if int(rounded[2]) > 20:
                raise ValueError(text)
            if len(rounded[1]) < int(rounded[2]) and int(rounded[2]) > 7 and len(rounded[1]) < 6:
                raise AmbiguousError(
                    "has lost digits: format the column as whole numbers, and export it again"
                )
            return float(text.replace(",", "."))
        marks = _decimal_marks(text)
        if not marks:
            raise ValueError(text)
        mark = self._decimal_mark if _EITHER_MARK.fullmatch(text) else marks[0]
        return float(text.replace("," if mark == "." else ".", "").replace(",", "."))

    @cached_property
    def _decimal_mark(self) -> str:
        found = {m[0] for c in self._cells() if len(m := _decimal_marks(_SPACES.sub("", c))) == 1}
        if len(found) == 1:
            return found.pop()
        if not found and self._delimiter == ",":  # those who write 1,5 separate with semicolons
            return "."
        raise AmbiguousError(
            "may have a decimal mark or a thousands separator: save numbers without separators"
        )

    @cached_property
    def _compact(self) -> bool:
        """Whether 20240131 is a date, and no count of seconds."""
        return all(_COMPACT_DATE.fullmatch(cell) for cell in self._cells() if cell.isdecimal())

    def _date(self, text: str) -> float:
        if not (match := _match_date(text)):
            raise ValueError(text)
        first, mark, second, third, hour, minute, seconds, half, sign, *zone = match.groups()
        if first.isalpha():
            year, month, day = third, first, second
        elif len(first) == 4:
            year, month, day = first, second, third
        elif second.isalpha() or mark == "." or first == second or self._day_first:
            year, month, day = third, second, first
        else:
            year, month, day = third, first, second
        century = 0 if len(year) > 2 else 1900 if int(year) >= 69 else 2000
        moment = datetime(
            century + int(year),
            MONTHS.get(month[:3]) or int(month),
            int(day),
            int(hour) % 12 + 12 * (half == "pm") if half else int(hour or 0),
            int(minute or 0),
            tzinfo=UTC,
        )
        offset = (3600 * int(zone[0]) + 60 * int(zone[1] or 0)) * int(f"{sign}1") if sign else 0
        return moment.timestamp() + float((seconds or "0").replace(",", ".")) - offset

    @cached_property
    def _day_first(self) -> bool:
        orders = set()
        for match in filter(None, map(_match_date, self._cells())):
            first, mark, second = match.group(1, 2, 3)
            if mark != "." and len(first) <= 2 and (first + second).isdecimal():
                low, high = sorted((int(first), int(second)))
                if low <= 12 < high <= 31:
                    orders.add(int(first) == high)
        if len(orders) == 1:
            return orders.pop()
        why = "the file has both orders" if orders else "no other row settles it"
        raise AmbiguousError(
            f"may be day/month or month/day, and {why}: write dates as year-month-day"
        )


def iso_time(text: str) -> float:
    moment = datetime.fromisoformat(text)
    return moment.timestamp() if moment.tzinfo else (moment - _EPOCH).total_seconds()


@lru_cache(4096)
def _minute(stamp: str, zone: str) -> float:
    day, month, rest = stamp.split("/")
    return iso_time(f"{rest[:4]}-{MONTHS.get(month.lower(), 0):02}-{day}T{rest[5:]}{zone}")


def is_time(text: str) -> bool:
    """Whether a cell is plainly a date or an epoch time."""
    epoch = re.fullmatch(r"\d{9,19}([.,]\d+)?|\d{1,3}([.,\s'’]\d{3}){3,4}", text)
    return bool(epoch or _match_date(text))


def size_unit(name: str) -> int:
    try:
        return parse_size(f"1{name}")
    except UserError:
        raise ValueError(name) from None


def _match_date(text: str) -> re.Match[str] | None:
    return _DATE.fullmatch(" ".join(text.lower().strip("[]").split()))


def _decimal_marks(text: str) -> list[str]:
    """Those with which the text is a number."""
    return [mark for mark, pattern in _NUMBERS.items() if pattern.fullmatch(text)]
