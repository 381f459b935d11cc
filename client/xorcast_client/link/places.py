"""Shares out the requests that a client may have open. No sockets and no clock.

Gets for consecutive parts of a file form a *line*, as one reader's window does; any other request
is a line of its own. Someone waits for the head of a line, and the rest is read-ahead. Gets with a
`due` are all in one line, which has no head.

An open request cannot be taken back without waste, and may stay open for as long as a web server
stalls. So room is left beforehand. Three eighths of the places are for heads alone: at protocol 3,
more than a gateway has responses. Of the others, a line may take the more, the more are free, and
the shortest line goes first. Where even heads may run short, one file leaves a fifth to the others.
"""

from collections import Counter
from collections.abc import Hashable, Iterator
from dataclasses import dataclass, field
from typing import Generic, TypeVar

from xorcast.wire.messages import Get, Request

Asker = TypeVar("Asker", bound=Hashable)
_Part = tuple[str, bytes, int]  # name, version and number

_LONGEST = 40  # open requests of one line, if all places were free
_OF_FILE = 4  # heads that a file may have open, for each free place


def shared_places(limit: int) -> int:
    """With so many requests open, only heads get in."""
    return limit * 5 // 8


@dataclass(eq=False)
class _Line(Generic[Asker]):
    name: str | None  # None for the line without a head
    next: _Part | None = None  # what would carry it on
    open: int = 0
    waiting: dict[Asker, None] = field(default_factory=dict)


class Places(Generic[Asker]):
    """After any change, send what `admit` gives."""

    def __init__(self, limit: int) -> None:
        self._limit = limit
        self._lines: dict[Asker, _Line[Asker]] = {}  # the oldest asker first
        self._ahead = _Line[Asker](None)
        self._ends: dict[_Part, dict[_Line[Asker], None]] = {}  # lines, by their `next`
        self._open: dict[Asker, str | None] = {}  # with its file's name, if it got in as a head
        self._heads: Counter[str | None] = Counter()  # of those, by name
        self._unserved: dict[str, dict[_Line[Asker], None]] = {}  # whose heads wait, by name
        self._hungry: dict[_Line[Asker], None] = {}  # in which only read-ahead waits

    def __iter__(self) -> Iterator[Asker]:
        return iter(list(self._lines))

    def __contains__(self, asker: Asker) -> bool:
        return asker in self._lines

    def enter(self, asker: Asker, asked: Request, awaited: bool = False) -> None:
        """An asker that is here already changes lines. One that is `awaited` begins a line."""
        self._step_out(asker)
        line = _Line[Asker](asked.name)
        if isinstance(asked, Get) and asked.due:
            line = self._ahead
        elif isinstance(asked, Get):
            part = asked.name, asked.version, asked.part
            # A file's first part is asked for before its version is known.
            ends = self._ends.get(part) or self._ends.get((asked.name, b"", asked.part))
            if ends and not awaited:
                line = next(reversed(ends))
            self._lead_to(line, (asked.name, asked.version, asked.part + 1))
        self._lines[asker] = line
        if asker in self._open:
            line.open += 1
        else:
            line.waiting[asker] = None
        self._file(line)

    def is_held_back(self, asker: Asker) -> bool:
        """Whether it waits as read-ahead."""
        line = self._lines[asker]
        return asker in line.waiting and (line in self._hungry or next(iter(line.waiting)) != asker)

    def leave(self, asker: Asker) -> None:
        self._step_out(asker)
        del self._lines[asker]
        if asker in self._open:
            self._heads[name := self._open.pop(asker)] -= 1
            if not self._heads[name]:
                del self._heads[name]

    def admit(self) -> Iterator[Asker]:
        while line := self._next_head() or self._next_ahead():
            asker = next(iter(line.waiting))
            del line.waiting[asker]
            self._open[asker] = name = None if line.open else line.name
            self._heads[name] += 1
            line.open += 1
            self._file(line)
            if name in self._unserved:  # files take turns
                self._unserved[name] = self._unserved.pop(name)
            yield asker

    def _next_head(self) -> _Line[Asker] | None:
        if (free := self._limit - len(self._open)) > 0:
            for name, lines in self._unserved.items():
                if self._heads[name] < _OF_FILE * free:
                    return next(iter(lines))
        return None

    def _next_ahead(self) -> _Line[Asker] | None:
        shared = shared_places(self._limit)
        if (free := shared - len(self._open)) <= 0 or not self._hungry:
            return None
        line = min(self._hungry, key=lambda line: line.open)
        return line if line.open * shared < _LONGEST * free else None

    def _step_out(self, asker: Asker) -> None:
        if line := self._lines.get(asker):
            line.open -= asker in self._open
            line.waiting.pop(asker, None)
            self._file(line)
            if not (line.open or line.waiting):
                self._lead_to(line, None)

    def _lead_to(self, line: _Line[Asker], part: _Part | None) -> None:
        if line.next:
            del self._ends[line.next][line]
            if not self._ends[line.next]:
                del self._ends[line.next]
        line.next = part
        if part:
            self._ends.setdefault(part, {})[line] = None

    def _file(self, line: _Line[Asker]) -> None:
        """Note what it waits for, if anything."""
        if line.waiting and (line.open or line.name is None):
            self._hungry[line] = None
        else:
            self._hungry.pop(line, None)
        if line.name is None:
            return
        lines = self._unserved.setdefault(line.name, {})
        if line.waiting and not line.open:
            lines[line] = None
        else:
            lines.pop(line, None)
        if not lines:
            del self._unserved[line.name]
