"""Rows gathered into arrays, in order of time."""

from array import array
from collections.abc import Iterable
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from xorcast_lab.model.workload import MAX_FILE_SIZE, MAX_REQUESTS, Integers
from xorcast_lab.traces.base import NO_SIZE, Format, Reading, Row
from xorcast_lab.traces.clock import resolution_of
from xorcast_lab.traces.text import Text, legible, quote
from xorcast_lab.traces.titles import Titles

MAX_NAMES = 20_000_000  # users, and files
_DAY = 86_400


@dataclass(frozen=True)
class Trace:
    """Requests in order of time. Users and files are numbered from 0."""

    format: str
    seconds: NDArray[np.float64]  # since 1970; only an order unless `timed`
    users: NDArray[np.int32]
    files: NDArray[np.int32]
    user_names: list[str]
    names: list[str]  # each file's title, or else what the trace calls it
    sizes: Integers  # the largest that was logged for each file, or NO_SIZE
    skipped: dict[str, int]  # rows, by cause
    first_unreadable: str | None
    shuffled: bool  # within each day
    offsets: Integers  # the first byte that each request asks for
    lengths: Integers  # and how many; NO_SIZE for the whole of a file of unknown size
    resolution: float  # of the times, in seconds; 0 where they are absent
    warnings: list[str]  # a sentence for each guess that may decide a result

    @property
    def timed(self) -> bool:
        return self.resolution > 0

    @cached_property
    def times(self) -> Integers:
        """Whole seconds."""
        return self.seconds.astype(np.int64)


class Collector:
    """Keeps 16 bytes for each row, and each name once."""

    def __init__(self, reading: Reading, year: int | None) -> None:
        self._reading = reading
        self._period = (_new_year(year), _new_year(year + 1)) if year else (-np.inf, np.inf)
        self._times, self._users, self._files = array("d"), array("i"), array("i")
        self._sizes = array("q")
        self._user_numbers: dict[str, int] = {}
        self._file_numbers: dict[str, int] = {}
        self._spellings: dict[str, str] = {}

    def __len__(self) -> int:
        return len(self._times)

    def add(self, text: Text, rows: Iterable[Row]) -> None:
        users, files, sizes = self._user_numbers, self._file_numbers, self._sizes
        add_time, add_user, add_file = self._times.append, self._users.append, self._files.append
        skipped, objection = self._reading.skipped, self._reading.objection
        (start, end), room = self._period, MAX_REQUESTS - len(self)
        for line, time, user, file, size in rows:
            known = files.get(file)
            if known is None and (cause := objection(file)):
                skipped[cause] += 1
            elif not start <= time < end:
                if 20_000 < time < 80_000:  # as days, from 1954 to 2119
                    raise text.error(
                        f"the time {time:g} may be seconds or a spreadsheet's days: "
                        "write dates as year-month-day, or leave out --year",
                        line,
                    )
                skipped["requested in another year"] += 1
            elif size > MAX_FILE_SIZE:
                skipped["larger than 1 TiB"] += 1
            else:
                if known is None:
                    known = self._number(files, file, text, line)
                    sizes.append(size)
                elif size != NO_SIZE and size > sizes[known]:
                    sizes[known] = size
                if (asker := users.get(user)) is None:
                    asker = self._number(users, user, text, line)
                if (room := room - 1) < 0:
                    raise text.error(f"a trace has at most {MAX_REQUESTS:,} requests", line)
                add_time(time)
                add_user(asker)
                add_file(known)

    def _number(self, numbers: dict[str, int], name: str, text: Text, line: int) -> int:
        if len(numbers) == MAX_NAMES:
            raise text.error(f"a trace has at most {MAX_NAMES:,} users and as many files", line)
        if not name.isascii():
            shown = legible(name)
            if self._spellings.setdefault(shown, name) != name:
                raise text.error(
                    f"{quote(name)} occurs both in UTF-8 and in a code page, as one name or two: "
                    "save the whole trace as UTF-8",
                    line,
                )
        return numbers.setdefault(name, len(numbers))

    def finish(self, kind: Format, titles: Titles, seed: int) -> Trace:
        times = np.frombuffer(self._times, np.float64)
        # Rows that have only a day, and are grouped by something else, would come in bursts.
        shuffled = kind.by_day or bool((times[1:] < times[:-1]).any() and not (times % _DAY).any())
        if shuffled:
            # Unlike Generator's methods, the raw stream is the same in every numpy release.
            order = np.lexsort((np.random.PCG64(seed).random_raw(len(times)), times))
        else:
            order = np.argsort(times, kind="stable")
        files = np.frombuffer(self._files, np.int32)[order]
        sizes = np.array(self._sizes, np.int64)
        return Trace(
            kind.name,
            times[order],
            np.frombuffer(self._users, np.int32)[order],
            files,
            [legible(name) for name in self._user_numbers],
            [
                title.name if titles and (title := titles.find(name)) else legible(name)
                for name in self._file_numbers
            ],
            sizes,
            dict(self._reading.skipped.most_common()),
            self._reading.first_unreadable,
            shuffled,
            np.zeros(len(files), np.int64),
            sizes[files],
            resolution_of(times[order]),
            [],
        )


def _new_year(year: int) -> float:
    return datetime(year, 1, 1, tzinfo=UTC).timestamp()
