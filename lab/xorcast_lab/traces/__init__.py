"""Reading request traces. A format is a module with a `Format`, and a line here."""

import contextlib
from collections.abc import Callable
from pathlib import Path

from xorcast.errors import UserError
from xorcast_lab.traces import netflix, ratings, squid, table, weblog
from xorcast_lab.traces.base import Format, Reading
from xorcast_lab.traces.text import Text, quote
from xorcast_lab.traces.titles import Titles, read_titles
from xorcast_lab.traces.trace import Collector, Trace

__all__ = ["FORMATS", "Trace", "read_trace", "stored_size"]

# The first that recognises a file reads it.
FORMATS = (
    netflix.FORMAT,
    weblog.FORMAT,
    squid.FORMAT,
    table.FORMAT,
    ratings.FORMAT,
    table.BARE_FORMAT,
)


def read_trace(
    path: Path,
    titles: Path | None = None,
    released: tuple[int, int] | None = None,
    year: int | None = None,
    seed: int = 1,
    progress: Callable[[int], object] = lambda size: None,
) -> Trace:
    """Keep the requests made in `year` for films `released` in these years, both included.

    `progress` is told of bytes, up to `stored_size(path)`.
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

    kind, parts = _parts(path)
    reading = Reading(progress, objection)
    collector = Collector(reading, year)
    for text in parts:
        collector.add(text, kind.read(text, reading))
    if not collector:
        causes = "".join(f"; {cause}: {count:,}" for cause, count in reading.skipped.most_common())
        where = f" (first at {reading.first_unreadable})" if reading.first_unreadable else ""
        raise Text(path).error(f"leaves no requests{causes}{where}")
    return collector.finish(kind, known, seed)


def stored_size(path: Path) -> int | None:
    with contextlib.suppress(OSError):
        return sum(file.stat().st_size for file in (_files(path) if path.is_dir() else [path]))
    return None


def _parts(path: Path) -> tuple[Format, list[Text]]:
    text = Text(path)
    try:
        files = _files(path) if path.is_dir() else None
    except OSError as error:
        raise text.error(f"cannot be read: {error.strerror}") from None
    if files is None:
        if kind := _recognise(head := text.head()):
            return kind, [text]
        for number, line in enumerate(head, 1):
            if line.strip():
                raise text.error(
                    f"{quote(line)} starts no known format: "
                    "a table needs a header with the columns time, client and file",
                    number,
                )
        raise text.error("is empty")
    found: dict[Format, list[Text]] = {}
    for part in map(Text, files):
        if (kind := _recognise(part.head())) and kind.in_parts:
            found.setdefault(kind, []).append(part)
    if len(found) != 1:
        what = " and ".join(kind.name for kind in found) or "no Netflix ratings and no logs"
        raise text.error(f"holds {what}: name one file, or a folder of one format")
    return found.popitem()


def _files(folder: Path) -> list[Path]:
    files = (file for file in folder.iterdir() if file.is_file() and file.name[0] != ".")
    return sorted(files, key=lambda file: (len(file.name), file.name))


def _recognise(head: list[str]) -> Format | None:
    return next((kind for kind in FORMATS if kind.recognise(head)), None)
