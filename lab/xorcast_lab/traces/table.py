"""A table with a time, a client, a file and perhaps a size. MovieLens's CSV is one too."""

import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from itertools import islice
from typing import NamedTuple

from xorcast_lab.traces.base import Format, Reading, Record, Row, Source
from xorcast_lab.traces.cells import DELIMITERS, heading, identifier, is_blank, records
from xorcast_lab.traces.fields import candidates, position
from xorcast_lab.traces.rows import read_rows
from xorcast_lab.traces.text import Text
from xorcast_lab.traces.values import is_time

_EVIDENCE = 50_000  # rows that may show what a column with no heading is
_WIDEST = 1000  # columns
_AMOUNT = re.compile(r"\d[\d.,'’\s]*+(?:[kmgt]?i?b)?", re.IGNORECASE)


class Layout(NamedTuple):
    delimiter: str
    names: Sequence[str]
    header: int = 0  # its line; 0 where there is none
    roles: Mapping[str, int] | None = None


def numbered(delimiter: str, width: int, roles: Mapping[str, int]) -> Layout:
    return Layout(delimiter, [f"column {n + 1}" for n in range(width)], 0, roles)


def read_table(text: Text, reading: Reading, layout: Layout) -> Iterator[Row]:
    delimiter, names, header, roles = layout
    width = len(names)

    def body(reading: Reading, wanted: Collection[int]) -> Iterator[Record]:
        for number, cells in records(text.lines(reading.progress), delimiter):
            if number <= header:
                continue
            if len(cells) < 2 or not any(cells):
                reading.unreadable(text, number, "".join(cells))
                continue
            if len(cells) == width:
                cells.append("")
            elif is_blank(cells[width:]):
                cells = cells[:width] + [""] * max(1, width + 1 - len(cells))
            else:  # an unquoted delimiter has shifted the cells
                reading.unreadable(text, number, " ".join(cells))
                continue
            yield number, cells

    return read_rows(text, reading, Source(names, body, roles, delimiter))


def find_layout(head: Sequence[str], named: Mapping[str, str]) -> Layout | None:
    """The first row that names a time, a client and a file, or else the one that names most."""
    best, most = None, 1
    for delimiter in DELIMITERS:
        for number, cells in records(head, delimiter):
            if not 1 < len(cells) <= _WIDEST:
                continue
            headings = {heading(cell) for cell in cells} if named else ()
            roles = candidates(cells, table=True).keys() - {"date"}
            roles |= {role for role, name in named.items() if name and heading(name) in headings}
            if {"time", "client", "file"} <= roles:
                return Layout(delimiter, cells, number)
            # Between spaces, a title may have such words in it.
            if len(roles) > most and (delimiter != " " or len(roles) == len(cells)):
                best, most = Layout(delimiter, cells, number), len(roles)
    return best


def read(text: Text, reading: Reading) -> Iterator[Row]:
    layout = find_layout(text.head(), reading.named)
    assert layout
    headings = [heading(name) for name in layout.names]
    for role, (at, *_) in candidates(layout.names, table=True).items():
        if headings.count(headings[at]) > 1 and role not in reading.named:
            raise text.error(f"two columns are called {headings[at]!r}: rename one", layout.header)
    return read_table(text, reading, layout)


def _bare_layout(head: Sequence[str]) -> Layout | None:
    """With no header, the order is time, client, file, size."""
    for delimiter in DELIMITERS:
        rows = [cells for _, cells in records(head, delimiter) if not is_blank(cells)]
        fitting = [row for row in rows if len(row) in (3, 4) and is_time(row[0].strip())]
        if not fitting:  # research traces count their time from 0
            counted = [row for row in rows if len(row) == 3 and all(map(_is_number, row))]
            times = [int(identifier(row[0])) for row in counted]
            fitting = counted if times == sorted(times) else []
        # Between spaces, the time of day would be taken for the client.
        if len(fitting) > len(rows) / 2 and (delimiter != " " or "-" not in fitting[0][0]):
            roles = ("time", "client", "file", "size")[: max(map(len, fitting))]
            return numbered(delimiter, len(roles), {role: at for at, role in enumerate(roles)})
    return None


def _is_number(cell: str) -> bool:
    return len(cell) < 30 and identifier(cell).isdecimal()


def _read_bare(text: Text, reading: Reading) -> Iterator[Row]:
    layout = _bare_layout(text.head())
    assert layout
    start = islice(records(text.lines(), layout.delimiter), _EVIDENCE)
    rows = [[cell.strip() for cell in row[1:4]] for _, row in start if not is_blank(row[2:])]
    if sum(bool(_AMOUNT.fullmatch(row[1])) for row in rows) > 0.8 * len(rows):
        three = all(is_blank(row[2:]) for row in rows)
        if sized := _keeps_its_number(rows, 1 if three else 5):
            layout = layout._replace(roles={"time": 0, "file": 1, "size": 2})
        if sized or three:
            chosen, other = ("file,size", "client,file") if sized else ("client,file", "file,size")
            reading.warn(
                f"The table has no header, and was read as time,{chosen}. "
                f"If that is wrong, give --fields time,{other}."
            )
    return read_table(text, reading, layout)


def _keeps_its_number(rows: Sequence[Sequence[str]], repeats: int) -> bool:
    """A file comes again with the same size, but a client with another file."""
    last: dict[str, str] = {}
    same = []
    for name, number, *_ in rows:
        if name in last:
            same.append(last[name] == number)
        last[name] = number
    return len(same) >= repeats and sum(same) >= 0.8 * len(same)


def _read_placed(text: Text, reading: Reading) -> Iterator[Row]:
    needed = 1 + max(position(name) or 0 for name in reading.named.values())
    for delimiter in DELIMITERS:
        widths = [len(row) for _, row in records(text.head(), delimiter) if not is_blank(row)]
        if sum(width >= max(2, needed) for width in widths) > len(widths) / 2:
            width = min(max(sorted(widths)[len(widths) // 2], needed), _WIDEST)
            return read_table(text, reading, numbered(delimiter, width, {}))
    raise text.error(f"is no table with the {needed} columns that --fields asks for")


def with_header(named: Mapping[str, str]) -> Format:
    return Format("table", lambda head: bool(find_layout(head, named)), read)


BARE_FORMAT = Format("table with no header", lambda head: bool(_bare_layout(head)), _read_bare)
PLACED_FORMAT = Format("table with no header", lambda head: not is_blank(head), _read_placed)
