"""What a benchmark is given, and what it hands back."""

import contextlib
import os
import platform
import re
import statistics
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any, TypeVar

from xorcast.errors import UserError
from xorcast.units import format_size

Item = TypeVar("Item")

SPREAD = ("least", "median", "mean", "most")

# A label, a total and a unit give a function to call with each step.
Progress = Callable[[str, int | None, str], AbstractContextManager[Callable[[int], object]]]


@dataclass(frozen=True)
class Setup:
    quick: bool  # a short run, which shows that the benchmark works
    progress: Progress
    cases: Sequence[str] = ()  # of a benchmark that names its cases; none stands for all
    plot: Path | None = None  # where a benchmark that has a picture draws it

    def chosen(self, cases: Collection[str]) -> list[str]:
        """Of a benchmark that has these cases, and no picture."""
        if self.plot:
            raise UserError("this benchmark has no picture: leave out --plot")
        return known("case", self.cases or list(cases), cases)

    def each(self, label: str, items: Collection[Item], unit: str = "cases") -> Iterator[Item]:
        """The items, behind a progress bar."""
        with self.progress(label, len(items), unit) as step:
            for item in items:
                yield item
                step(1)


@dataclass(frozen=True)
class Table:
    title: str
    rows: list[list[object]]  # the first holds the headings

    def add(self, *cells: object) -> None:
        self.rows.append(list(cells))


@dataclass(frozen=True)
class Target:
    name: str
    measured: float
    limit: float  # the most that meets the target, or the least
    at_least: bool = False

    @property
    def met(self) -> bool:
        return self.measured >= self.limit if self.at_least else self.measured <= self.limit


@dataclass
class Report:
    figures: dict[str, Any] = field(default_factory=dict)
    tables: list[Table] = field(default_factory=list)
    targets: list[Target] = field(default_factory=list)
    failures: list[str] = field(default_factory=list)  # xorcast's wrong or missing files

    def table(self, title: str, *headings: object) -> Table:
        self.tables.append(Table(title, [list(headings)]))
        return self.tables[-1]

    def at_most(self, name: str, measured: float, limit: float) -> None:
        self.targets.append(Target(name, measured, limit))

    def at_least(self, name: str, measured: float, limit: float) -> None:
        self.targets.append(Target(name, measured, limit, at_least=True))

    def fail(self, case: str, failures: Iterable[str]) -> None:
        self.failures += [f"{case}: {failure}" for failure in failures]

    def as_json(self) -> dict[str, Any]:
        targets = [asdict(target) | {"met": target.met} for target in self.targets]
        return self.figures | {"targets": targets, "failures": self.failures}


def known(kind: str, names: Sequence[str], choices: Collection[str]) -> list[str]:
    """The names, once each."""
    for name in names:
        if name not in choices:
            raise UserError(f"no {kind} is called {name!r}: choose from {', '.join(choices)}")
    return list(dict.fromkeys(names))


def spread(seconds: Sequence[float], digits: int) -> list[str]:
    """Milliseconds, for the columns of SPREAD."""
    figures = min(seconds), statistics.median(seconds), statistics.fmean(seconds), max(seconds)
    return [f"{1000 * figure:.{digits}f}" for figure in figures]


def wire_error(run: dict[str, Any]) -> float:
    """How far a run's own count of its bytes is from the kernel's, in per cent."""
    return float(100 * abs(run["bytes"]["wire"] / run["bytes"]["kernel"] - 1))


def peak_megabytes(run: dict[str, Any]) -> tuple[float, float]:
    """Of a run's origin, and the most that a client had beyond its cache."""
    beyond = max(client["peak_memory_bytes"] - client["cache_bytes"] for client in run["clients"])
    return run["origin"]["peak_memory_bytes"] / 1e6, beyond / 1e6


def hardware() -> str:
    processor = platform.machine()
    with contextlib.suppress(OSError):
        if found := re.search(r"model name\s*: (.+)", Path("/proc/cpuinfo").read_text()):
            processor = found[1]
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    return (
        f"{cores} cores of {processor}, {format_size(memory)}, "
        f"{platform.system()} {platform.release()}, "
        f"{platform.python_implementation()} {platform.python_version()}"
    )
