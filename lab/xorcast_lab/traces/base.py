"""What a format is given, and what it yields."""

import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from xorcast_lab.traces.text import Text

Row = tuple[int, float, str, str, int]  # line, epoch seconds, user, file, bytes or NO_SIZE
NO_SIZE = -1
UNREADABLE = "unreadable"


@dataclass
class Reading:
    """The state of one pass over a trace's files."""

    progress: Callable[[int], object]
    objection: Callable[[str], str | None]  # why a file's rows are left out, if they are
    skipped: Counter[str] = field(default_factory=Counter)  # rows, by cause
    first_unreadable: str | None = None

    def unreadable(self, text: Text, number: int, line: str) -> None:
        """Count a line that is no row of its format, unless it is empty or a comment."""
        if line.strip(" \t\xa0,;|")[:1] not in ("", "#"):
            self.skipped[UNREADABLE] += 1
            self.first_unreadable = self.first_unreadable or f"{text.path.name!r}, line {number}"

    def matches(self, text: Text, row: re.Pattern[str]) -> Iterator[tuple[int, re.Match[str]]]:
        """The lines that are rows, with their numbers. The others count as unreadable."""
        for number, line in enumerate(text.lines(self.progress), 1):
            if match := row.match(line):
                yield number, match
            else:
                self.unreadable(text, number, line)


class Format(NamedTuple):
    name: str
    recognise: Callable[[Sequence[str]], bool]  # by a file's first lines
    read: Callable[[Text, Reading], Iterator[Row]]
    in_parts: bool = False  # a folder of such files is one trace
    by_day: bool = False  # rows of one day are in no meaningful order


def http_objection(method: str, status: str) -> str | None:
    """Why a logged request is not one for a whole file, if it is not."""
    if method != "GET":
        return "not a GET"
    if status in ("200", "203"):
        return None
    known = {"206": "part of a file (206)", "304": "not modified (304)"}
    return known.get(status) or ("error (4xx, 5xx)" if status >= "4" else "other status")
