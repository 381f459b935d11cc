"""What a benchmark is given, and what it hands back."""

import contextlib
import os
import platform
import re
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from xorcast.units import format_size

# A label, a total and a unit give a function to call with each step.
Progress = Callable[[str, int | None, str], AbstractContextManager[Callable[[int], object]]]


@dataclass(frozen=True)
class Setup:
    quick: bool  # a short run, which shows that the benchmark works
    progress: Progress
    cases: Sequence[str] = ()  # of a benchmark that names its cases; none stands for all
    plot: Path | None = None  # where a benchmark that has a picture draws it


@dataclass(frozen=True)
class Table:
    title: str
    rows: list[list[object]]  # the first holds the headings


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

    def as_json(self) -> dict[str, Any]:
        targets = [asdict(target) | {"met": target.met} for target in self.targets]
        return self.figures | {"targets": targets, "failures": self.failures}


def wire_error(run: dict[str, Any]) -> float:
    """How far a run's own count of its bytes is from the kernel's, in per cent."""
    return float(100 * abs(run["bytes"]["wire"] / run["bytes"]["kernel"] - 1))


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
