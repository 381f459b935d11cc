"""User, film, rating and time with no header: MovieTweetings, MovieLens 1M and 100K."""

import re
from collections.abc import Iterator, Sequence

from xorcast_lab.traces.base import Format, Reading, Row
from xorcast_lab.traces.cells import DELIMITERS, is_blank, records
from xorcast_lab.traces.table import numbered, read_table
from xorcast_lab.traces.text import Text
from xorcast_lab.traces.values import is_time

_RATING = re.compile(r"(10|\d)([.,]\d+)?")


def _delimiter(head: Sequence[str]) -> str | None:
    for delimiter in DELIMITERS:
        rows = [
            [c.strip() for c in row] for _, row in records(head, delimiter) if not is_blank(row)
        ]
        fitting = [
            row
            for row in rows
            if len(row) >= 4 and is_blank(row[4:]) and _RATING.fullmatch(row[2]) and is_time(row[3])
        ]
        if len(fitting) > len(rows) / 2:
            return delimiter
    return None


def read(text: Text, reading: Reading) -> Iterator[Row]:
    delimiter = _delimiter(text.head())
    assert delimiter
    return read_table(text, reading, numbered(delimiter, 4, {"client": 0, "file": 1, "time": 3}))


FORMAT = Format("ratings", lambda head: bool(_delimiter(head)), read)
