"""Reading request traces."""

import contextlib
import os
from collections.abc import Callable, Sequence
from pathlib import Path

from xorcast.errors import UserError
from xorcast_lab.traces.base import Reading
from xorcast_lab.traces.collector import ADVICE, Collector
from xorcast_lab.traces.fields import parse_fields
from xorcast_lab.traces.finding import FORMATS, Finder, Found, oldest_first, stored_size
from xorcast_lab.traces.room import STANDARD_INPUT, copied, free_memory, is_stream
from xorcast_lab.traces.text import Text
from xorcast_lab.traces.titles import Titles, read_titles
from xorcast_lab.traces.trace import Trace

__all__ = ["FORMATS", "Trace", "read_trace", "stored_size"]


def read_trace(
    path: Path,
    titles: Path | None = None,
    released: tuple[int, int] | None = None,
    year: int | None = None,
    seed: int = 1,
    progress: Callable[[int], object] = lambda size: None,
    *,
    more: Sequence[Path] = (),
    fields: str | None = None,
    log_format: str | None = None,
) -> Trace:
    """Keep the requests made in `year` for films `released` in these years, both included.

    `more` are merged with `path` by time. `progress` is told of bytes, up to their `stored_size`.
    """
    if released and not titles:
        raise UserError("--released needs --titles, the file with each film's year")
    known = read_titles(titles) if titles else Titles()

    def objection(file: str) -> str | None:
        if not released:
            return None
        if not (title := known.find(file)):
            return "not among the titles"
        if title.year is None:
            return "no year of release"
        return None if released[0] <= title.year <= released[1] else "released in another year"

    paths, named = [path, *more], parse_fields(fields or "")
    if paths.count(STANDARD_INPUT) > 1:
        raise UserError("--trace names standard input twice")
    reading, finder = Reading(progress, objection, named), Finder(named, log_format)
    with contextlib.suppress(MemoryError):  # and what was read is freed before the message
        return _merge(paths, finder, reading, known, year, seed)
    raise UserError(f"the trace does not fit in memory: {ADVICE}")


def _merge(
    paths: Sequence[Path],
    finder: Finder,
    reading: Reading,
    titles: Titles,
    year: int | None,
    seed: int,
) -> Trace:
    collector, parts = Collector(reading, year, free_memory()), list[Found]()
    with contextlib.ExitStack() as copies:
        for path in paths:
            text = Text(path)
            if is_stream(path):
                text = copies.enter_context(copied(path, finder.file, reading.progress))
            if os.path.isdir(text.path):
                parts += finder.folder(path, reading)
            elif found := finder.file(text):
                parts.append(found)
        if not parts:
            raise text.error("is empty")
        for kind, part in oldest_first(parts, reading):
            reading.idle = 0
            collector.add(part, kind.read(part, reading))
    if not collector:
        causes = "".join(f"; {cause}: {count:,}" for cause, count in reading.skipped.most_common())
        where = f" (first at {reading.first_unreadable})" if reading.first_unreadable else ""
        raise text.error(f"leaves no requests{causes}{where}")
    name = " and ".join(dict.fromkeys(kind.name for kind, _ in parts))
    return collector.finish(name, all(kind.by_day for kind, _ in parts), titles, seed)
