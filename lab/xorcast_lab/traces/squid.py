"""Squid's native access log."""

import re
from collections.abc import Iterator, Sequence

from xorcast_lab.traces.base import NO_SIZE, Format, Reading, Row, http_objection
from xorcast_lab.traces.text import Text

_LINE = re.compile(
    r"\s*+(\d{1,11}(?:\.\d++)?)\s++-?\d++\s++(\S++)\s++\w++/(\d{1,3})\s++(\d{1,20}|-)\s++"
    r"(\S++)\s++(\S++)\s"  # a URL that ends the line may be cut off
)


def recognise(head: Sequence[str]) -> bool:
    return any(map(_LINE.match, head))


def read(text: Text, reading: Reading) -> Iterator[Row]:
    for number, match in reading.matches(text, _LINE):
        time, client, status, size, method, url = match.groups()
        if objection := http_objection(method, status):
            reading.skipped[objection] += 1
        elif url[-1] == "?":  # strip_query_terms: different files would pass for one
            reading.skipped["query not logged"] += 1
        else:
            yield number, float(time), client, url, NO_SIZE if size == "-" else int(size)


FORMAT = Format("Squid log", recognise, read, in_parts=True)
