"""A table with a time, a client, a file and perhaps a size. MovieLens's CSV is one too."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from xorcast_lab.traces.base import NO_SIZE, Format, Reading, Row, http_objection
from xorcast_lab.traces.cells import (
    DELIMITERS,
    find_columns,
    heading,
    identifier,
    is_blank,
    records,
)
from xorcast_lab.traces.text import Text, quote
from xorcast_lab.traces.values import AmbiguousError, Column, is_time, size_unit

_UNITS = ("kb", "kib", "mb", "mib", "gb", "gib")
_HEADINGS = {
    role: names.split()
    for role, names in {
        "time": "time timestamp datetime ts epoch timeutc timestamputc times timems date",
        "client": "client clientid user userid customer customerid clientip ip remoteaddr host",
        "file": "file fileid filename url uri path object objectid movieid movie itemid item key",
        "size": "size bytes sizebytes filesize bytessent bodybytessent contentlength "
        + " ".join(f"size{unit}" for unit in _UNITS),
        "status": "status statuscode",
        "method": "method",
        "date": "date",
    }.items()
}


class Layout(NamedTuple):
    delimiter: str
    columns: dict[str, int]
    header: int = 0  # its line; 0 where there is none
    headings: Sequence[str] = ()


def find_layout(head: Sequence[str]) -> Layout | None:
    for delimiter in DELIMITERS:
        for number, cells in records(head, delimiter):
            columns = find_columns(cells, _HEADINGS)
            if {"time", "client", "file"} <= columns.keys():
                return Layout(delimiter, columns, number, [heading(cell) for cell in cells])
    return None


def _bare_layout(head: Sequence[str]) -> Layout | None:
    """With no header, the order is time, client, file, size."""
    for delimiter in DELIMITERS:
        rows = [cells for _, cells in records(head, delimiter) if not is_blank(cells)]
        fitting = [row for row in rows if len(row) in (3, 4) and is_time(row[0].strip())]
        # Between spaces, the time of day would be taken for the client.
        if len(fitting) > len(rows) / 2 and (delimiter != " " or "-" not in fitting[0][0]):
            roles = ("time", "client", "file", "size")[: max(map(len, fitting))]
            return Layout(delimiter, {role: index for index, role in enumerate(roles)})
    return None


def read(text: Text, reading: Reading) -> Iterator[Row]:
    head = text.head()
    layout = find_layout(head) or _bare_layout(head)
    assert layout
    for index in layout.columns.values():
        if layout.header and layout.headings.count(name := layout.headings[index]) > 1:
            raise text.error(f"two columns are called {name!r}: rename one", layout.header)
    return read_rows(text, reading, layout)


def read_rows(text: Text, reading: Reading, layout: Layout) -> Iterator[Row]:
    delimiter, columns, header, headings = layout
    when, who, what = columns["time"], columns["client"], columns["file"]
    size_at, status_at, method_at = map(columns.get, ("size", "status", "method"))
    date_at = columns.get("date") if columns.get("date") != when else None
    unit = 1
    if size_at is not None and headings and headings[size_at][4:] in _UNITS:
        unit = size_unit(headings[size_at][4:])
    width = len(headings) or max(columns.values()) + 1

    def stamp(cells: list[str]) -> str:
        cell = cells[when].strip()
        return cell if date_at is None or is_time(cell) else f"{cells[date_at].strip()} {cell}"

    def body() -> Iterator[list[str]]:
        rows = records(text.lines(), delimiter)
        return (cells + [""] * width for number, cells in rows if number > header)

    times = Column(lambda: map(stamp, body()), delimiter)
    sizes = Column(lambda: (cells[size_at or 0].strip() for cells in body()), delimiter)
    rows = records(text.lines(reading.progress), delimiter)
    last_stamp, time, value = None, 0.0, ""
    while header and next(rows)[0] < header:
        pass
    for number, cells in rows:
        try:
            if len(cells) != width:
                if not is_blank(cells[width:]):  # an unquoted delimiter has shifted the cells
                    raise ValueError
                cells += [""] * (width - len(cells))
            user, file = cells[who].strip(), cells[what].strip()
            both = f"{user} {file}"
            if ".0" in both or ",0" in both or not both.isascii():  # rare; calls are dear here
                user, file = identifier(user), identifier(file)
            if not (user and file):
                raise ValueError
            value = cells[when].strip() if date_at is None else stamp(cells)
            if len(value) == 10 and value.isdecimal():
                time, last_stamp = float(value), value
            elif value != last_stamp:
                time, last_stamp = times.time(value), value
            size = NO_SIZE if size_at is None else sizes.size(value := cells[size_at].strip(), unit)
        except ValueError:
            if [heading(cell) for cell in cells] != headings:  # joined files repeat the header
                reading.unreadable(text, number, " ".join(cells))
            continue
        except AmbiguousError as doubt:
            raise text.error(f"{quote(value)} {doubt}", number) from None
        if status_at is not None or method_at is not None:
            method = "GET" if method_at is None else cells[method_at].strip().upper()
            status = "" if status_at is None else cells[status_at].strip()
            if objection := http_objection(method, status if status.isdecimal() else "200"):
                reading.skipped[objection] += 1
                continue
        yield number, time, user, file, size


FORMAT = Format("table", lambda head: bool(find_layout(head)), read)
BARE_FORMAT = Format("table with no header", lambda head: bool(_bare_layout(head)), read)
