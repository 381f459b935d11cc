"""Each film's title and year of release."""

import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from xorcast_lab.traces.cells import DELIMITERS, find_columns, identifier, records
from xorcast_lab.traces.text import Text, legible, quote

MAX_TITLES = 5_000_000

_HEADINGS = {
    "id": ("movieid", "id", "itemid", "fileid", "file", "movie", "item"),
    "title": ("title", "movietitle", "name"),
    "year": ("year", "released", "releaseyear", "yearofrelease"),
}
_YEAR = re.compile(r"\((\d{4})(?:[-–]\d{0,4} ?)?\)")
_YEAR_CELL = re.compile(r"(\d)[.,\s]?(\d{3})(?:[.,]0)?|null|n/?a|", re.IGNORECASE)


class Title(NamedTuple):
    name: str
    year: int | None


class Titles(dict[str, Title]):
    def find(self, file: str) -> Title | None:
        return self.get(_key(file))


def read_titles(path: Path) -> Titles:
    text, titles = Text(path), Titles()
    for number, file, name, year in _rows(text):
        years = _YEAR_CELL.fullmatch(year)
        found = (
            years[1] + years[2]
            if years and years[1]
            else (_YEAR.findall(identifier(name)) or [None])[-1]
        )
        title = Title(legible(name), int(found) if found else None)
        if titles.setdefault(_key(file), title).year != title.year:
            raise text.error(f"{quote(file)} is listed again with another year: keep one", number)
        if len(titles) > MAX_TITLES:
            raise text.error(f"has more than {MAX_TITLES:,} titles")
    if not titles:
        raise text.error("holds no titles, such as '7,2003,A Title' or '7::A Title (2003)::Drama'")
    return titles


def _key(file: str) -> str:
    """A spreadsheet drops leading zeros, perhaps from one of the two files only."""
    return file.lstrip("0") if file.isdecimal() else legible(file)


def _rows(text: Text) -> Iterator[tuple[int, str, str, str]]:
    """Line, id, title and year."""
    head = text.head()
    for delimiter in DELIMITERS[:-1]:
        for header, cells in records(head, delimiter):
            columns = find_columns(cells, _HEADINGS)
            if "id" in columns and len(columns) > 1:
                return _body(text, delimiter, columns, header, len(cells))
    delimiter = max(DELIMITERS[:-1], key=lambda delimiter: len(_numbered(head, delimiter)))
    rows = _numbered(head, delimiter)
    if sum(bool(_YEAR_CELL.fullmatch(row[1].strip())) for row in rows) > len(rows) / 2:
        return _body(text, delimiter, {"id": 0, "year": 1, "title": 2}, 0, 3)
    return _body(text, delimiter, {"id": 0, "title": 1}, 0, None)


def _numbered(head: Sequence[str], delimiter: str) -> list[list[str]]:
    rows = (cells for _, cells in records(head, delimiter))
    return [cells for cells in rows if len(cells) > 1 and identifier(cells[0]).isdecimal()]


def _body(
    text: Text, delimiter: str, columns: dict[str, int], header: int, width: int | None
) -> Iterator[tuple[int, str, str, str]]:
    title = columns.get("title")
    # A line at a time: a stray quote at the start of one title must not pair with another's.
    for number, line in enumerate(text.lines(), 1):
        if not line:
            continue
        _, cells = next(records([line], delimiter))
        if title is not None and width and len(cells) > width:  # unquoted commas in the title
            end = title + 1 + len(cells) - width
            cells[title:end] = [delimiter.join(cells[title:end]).rstrip(delimiter)]
        row = {role: cells[at].strip() for role, at in columns.items() if at < len(cells)}
        file = identifier(row.get("id", ""))
        if number > header and len(row) > 1 and (file if header else file.isdecimal()):
            yield number, file, row.get("title") or file, row.get("year", "")
