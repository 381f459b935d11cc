"""Lines as rows of cells, and the header that names them."""

import csv
import re
import unicodedata
from collections.abc import Iterable, Iterator, Mapping, Sequence

DELIMITERS = (",", ";", "\t", "::", "|", " ")
_MARKS = re.compile(r"[\W_]+")
_CELL_LINES = 32  # a quote that is still open after so many lines is a stray one

Cells = tuple[int, list[str]]  # with their line's number


def records(lines: Iterable[str], delimiter: str) -> Iterator[Cells]:
    """Cells keep their spaces. Unlike in csv.reader, a stray quote cannot swallow rows."""
    numbered = enumerate(lines, 1)
    separator = None if delimiter == " " else delimiter
    for number, line in numbered:
        if '"' in line and len(delimiter) == 1:
            yield from _quoted([(number, line)], numbered, delimiter)
        elif line:
            yield number, line.split(separator)


def _quoted(
    held: list[tuple[int, str]], rest: Iterator[tuple[int, str]], delimiter: str
) -> Iterator[Cells]:
    def ahead() -> Iterator[str]:
        for index in range(_CELL_LINES):
            if index == len(held):
                if not (following := next(rest, None)):
                    return
                held.append(following)
            yield held[index][1] + "\n"

    while held:
        number, line = held[0]
        reader = csv.reader(ahead(), delimiter=delimiter, skipinitialspace=True, strict=True)
        try:
            cells, used = next(reader), reader.line_num
        except csv.Error:
            cells, used = [_unquoted(cell) for cell in line.split(delimiter)], 1
        del held[:used]
        yield number, cells


def _unquoted(cell: str) -> str:
    bare = cell.strip()
    return bare[1:].removesuffix('"') if bare.startswith('"') else cell


def is_blank(cells: Sequence[str]) -> bool:
    return not "".join(cells).strip()


def identifier(cell: str) -> str:
    """12.0 is 12, as a data frame writes it; and what looks alike is alike."""
    cell = cell.strip()
    if not cell.isascii():
        cell = unicodedata.normalize("NFKC", cell)
    return cell[:-2] if cell.endswith((".0", ",0")) and cell[:-2].isdecimal() else cell


def heading(cell: str) -> str:
    """'User ID' and 'user_id' are one heading."""
    return _MARKS.sub("", cell.lower())


def find_columns(cells: Sequence[str], wanted: Mapping[str, Sequence[str]]) -> dict[str, int]:
    """Each role's column, by the first of its headings that the row has."""
    headings = [heading(cell) for cell in cells]
    return {
        role: headings.index(name)
        for role, names in wanted.items()
        for name in reversed(names)
        if name in headings
    }
