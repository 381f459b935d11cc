"""Simulations that differ in one setting."""

import dataclasses
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

from xorcast.errors import UserError
from xorcast.policy.schemes import SCHEMES
from xorcast.units import parse_size
from xorcast_lab.model.settings import Settings
from xorcast_lab.model.simulator import simulate
from xorcast_lab.model.tuning import prepare
from xorcast_lab.reports.charts import RATE_AXIS, Chart, Line, colour_of, size_label
from xorcast_lab.reports.summary import Summary
from xorcast_lab.traces import Trace

MAX_VALUES = 64
DEFAULT_SCHEMES = ("lru", "uncoded-lrs", "coded-lrs")
_COLUMNS = ("clients", "memory", "files", "file_size", "slots", "warmup", "seed")
_CODED_COLUMNS = ("placement", "alpha", "list_size", "share")


class Axis(NamedTuple):
    setting: str
    label: str
    parse: Callable[[str], float]
    kind: Literal["number", "count", "size"]
    changes_workload: bool

    def show(self, value: float) -> str:
        return size_label(value) if self.kind == "size" else f"{value:.10g}"


AXES = {
    "memory": Axis("memory", "memory M (files in one cache)", float, "number", False),
    "clients": Axis("clients", "clients K", int, "count", True),
    "alpha": Axis("alpha", "α (parts of αN files are cached)", float, "number", False),
    "file-size": Axis("file_size", "file size", parse_size, "size", True),
}


class Point(NamedTuple):
    value: float
    scheme: str
    summary: Summary

    def as_row(self) -> dict[str, object]:
        report, settings = self.summary.report, self.summary.settings
        coded = SCHEMES[self.scheme].partial
        return {
            "scheme": self.scheme,
            "value": self.value,
            "rate_payload": report["rate"]["payload"],
            "rate_ideal": report["rate"]["ideal"],
            **{name: settings[name] for name in _COLUMNS},
            **{name: settings[name] if coded else None for name in _CODED_COLUMNS},
            **{name: report[name] for name in ("requests", "misses")},
            **{f"bytes_{name}": size for name, size in report["bytes"].items()},
        }


@dataclass(frozen=True)
class Sweep:
    base: Settings
    vary: str
    values: Sequence[float]
    schemes: Sequence[str] = DEFAULT_SCHEMES

    @classmethod
    def parse(cls, base: Settings, vary: str, values: str, schemes: str | None) -> "Sweep":
        """Both lists are as typed, with commas."""
        numbers = sorted({_number(AXES[vary], text) for text in values.split(",")})
        names = [name.strip() for name in schemes.split(",")] if schemes is not None else None
        return cls(base, vary, numbers, list(dict.fromkeys(names or DEFAULT_SCHEMES)))

    def __post_init__(self) -> None:
        if len(self.values) > MAX_VALUES:
            raise UserError(f"a sweep has at most {MAX_VALUES} values, not {len(self.values)}")
        for scheme in self.schemes:
            if scheme not in SCHEMES:
                raise UserError(f"--schemes takes {', '.join(SCHEMES)}, not {scheme!r}")
        for value in self.values:
            self._settings(value)
        if self.vary == "file-size" and not min(self.values):
            raise UserError("a file size in --values must be at least 1")
        if self.vary == "alpha" and not any(SCHEMES[name].partial for name in self.schemes):
            raise UserError("alpha changes only the coded schemes: add one to --schemes")

    def run(
        self, trace: Trace | None = None, progress: Callable[[int], object] = lambda points: None
    ) -> list[Point]:
        """At each value, every scheme meets the same requests."""
        workload, points = None, []
        # The largest value is the likeliest to be refused, so it is tried before any work is done.
        for value in sorted(self.values, reverse=True):
            settings = self._settings(value)
            if workload is None or AXES[self.vary].changes_workload:
                workload = settings.workload(trace)
            own_sizes = workload.folder or (workload.trace and workload.trace.sized_files)
            if self.vary == "file-size" and own_sizes:
                raise UserError("these files have sizes of their own, so their size cannot vary")
            for scheme in self.schemes:
                experiment = prepare(settings.for_scheme(scheme), workload)
                points.append(Point(value, scheme, Summary.of(simulate(experiment))))
                progress(1)
        return sorted(points, key=lambda point: point.value)

    def as_json(self, points: Sequence[Point]) -> dict[str, object]:
        return {
            "format": 1,
            "vary": self.vary,
            "values": list(self.values),
            "schemes": list(self.schemes),
            "points": [{"value": p.value, "scheme": p.scheme} | p.summary.report for p in points],
        }

    def _settings(self, value: float) -> Settings:
        change: dict[str, Any] = {AXES[self.vary].setting: value}
        return dataclasses.replace(self.base, **change)


def rate_chart(vary: str, points: Sequence[Point]) -> Chart:
    axis, lines = AXES[vary], []
    for scheme in dict.fromkeys(point.scheme for point in points):
        own = [point for point in points if point.scheme == scheme]
        x, rates = [p.value for p in own], [p.summary.report["rate"] for p in own]
        colour = colour_of(scheme)
        lines.append(Line(scheme, x, [rate["payload"] for rate in rates], colour, "-", "o"))
        if SCHEMES[scheme].partial:
            ideal = [rate["ideal"] for rate in rates]
            lines.append(Line(f"{scheme}, infinite files", x, ideal, colour, ":"))
    title = f"Rate against {vary.replace('-', ' ')}"
    return Chart(title, axis.label, RATE_AXIS, lines, _caption(axis, points), axis.kind)


def shared_settings(points: Sequence[Point]) -> dict[str, Any]:
    first, *others = (point.summary.settings for point in points)
    return {name: v for name, v in first.items() if all(other[name] == v for other in others)}


def tuned_on_trace(points: Sequence[Point]) -> bool:
    return any(point.summary.settings["tuned_on"] == "same-requests" for point in points)


def _caption(axis: Axis, points: Sequence[Point]) -> str:
    shared = shared_settings(points)
    forms = {"clients": "K = {}", "memory": "M = {:g}", "files": "N = {:,}", "slots": "{:,} slots"}
    forms |= {"warmup": "{:,} of warm-up"} if shared["warmup"] else {}
    parts = [
        form.format(shared[n]) for n, form in forms.items() if n in shared.keys() - {axis.setting}
    ]
    if axis.kind != "size":
        parts.append(f"files of {size_label(shared['file_size'])}")
    caption = f"Simulated payload: {', '.join(parts)}."
    if any(SCHEMES[point.scheme].partial for point in points):
        caption += f" Solid: {shared['placement']} placement. Dotted: the paper's formula."
    if tuned_on_trace(points):
        caption += " N′ is tuned on this very trace."
    return caption


def _number(axis: Axis, text: str) -> float:
    try:
        return axis.parse(text)
    except ValueError:
        kind = "whole numbers" if axis.kind == "count" else "numbers"
        raise UserError(f"--values takes {kind} with commas between, not {text!r}") from None
