"""Common and Combined Log Format, as Apache and nginx write them."""

import re
from collections.abc import Iterator, Sequence
from functools import lru_cache

from xorcast_lab.traces.base import NO_SIZE, Format, Reading, Row, http_objection
from xorcast_lab.traces.text import Text
from xorcast_lab.traces.values import MONTHS, iso_time

_LINE = re.compile(
    r"\s*+(?:([\w.-]++:\d++) (?=\S++ \S++ \S++ \[))?"  # Apache's vhost_combined
    r"(\S++)\s[^\[]*+\[(\d\d?/\w{3}/\d{4}:\d\d:\d\d):(\d\d)(?:\.\d++)? ?([+-]\d{4})?\]\s++"
    r'"([^\s"]*+) *+(.*?)"\s++(\d{3})(?:\s++(\d{1,20})\b|\s|$)'
)


def recognise(head: Sequence[str]) -> bool:
    return any(map(_LINE.match, head))


def read(text: Text, reading: Reading) -> Iterator[Row]:
    for number, match in reading.matches(text, _LINE):
        site, host, minute, second, zone, method, target, status, size = match.groups("")
        url = (target.rpartition(" HTTP/")[0] or target).strip()
        if objection := http_objection(method, status):
            reading.skipped[objection] += 1
        elif url and (time := _minute(minute, zone)) is not None:
            yield number, time + int(second), host, site + url, int(size) if size else NO_SIZE
        else:
            reading.unreadable(text, number, match.string)


@lru_cache(4096)
def _minute(stamp: str, zone: str) -> float | None:
    day, month, rest = stamp.split("/")
    try:
        return iso_time(f"{rest[:4]}-{MONTHS[month.lower()]:02}-{day:0>2}T{rest[5:]}{zone}")
    except (KeyError, ValueError):
        return None


FORMAT = Format("web server log", recognise, read, in_parts=True)
