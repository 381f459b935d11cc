"""The Netflix Prize: `7:` opens a film, and `1234,3,2005-09-06` is a user's rating of it."""

import re
from collections.abc import Iterator, Sequence
from itertools import pairwise

from xorcast_lab.traces.base import NO_SIZE, Format, Reading, Row
from xorcast_lab.traces.text import Text
from xorcast_lab.traces.values import iso_time

_FILM = re.compile(r"\s*(\d+):[\s,]*")
_RATING = re.compile(r"\s*\d+, *\d, *\d{4}-\d\d-\d\d\s*")


def recognise(head: Sequence[str]) -> bool:
    lines = filter(str.strip, head)
    return any(_FILM.fullmatch(a) and _RATING.fullmatch(b) for a, b in pairwise(lines))


def read(text: Text, reading: Reading) -> Iterator[Row]:
    film, objection, unwanted = "", None, 0
    days: dict[str, float] = {}
    reading.fields |= {"time": "date", "client": "customer", "file": "film"}
    for number, line in enumerate(text.lines(reading.progress), 1):
        if ":" in line:
            if objection and unwanted:
                reading.skipped[objection] += unwanted
            # After a damaged opening, the ratings must not go to the film before.
            film = opening[1] if (opening := _FILM.fullmatch(line)) else ""
            objection, unwanted = film and reading.objection(film), 0
            if not film:
                reading.unreadable(text, number, line)
        elif objection:
            unwanted += "," in line  # most of the 100 million rows end here, unparsed
        else:
            try:
                user, _, day = line.split(",")
                time = days.get(day) or days.setdefault(day, iso_time(day.strip()))
            except ValueError:
                user = ""
            if film and (user := user.strip()):
                yield number, time, user, film, NO_SIZE, None
            else:
                reading.unreadable(text, number, line)
    if objection and unwanted:
        reading.skipped[objection] += unwanted


FORMAT = Format("Netflix Prize", recognise, read, in_parts=True, by_day=True)
