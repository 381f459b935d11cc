"""Line charts, described as plain data. matplotlib is imported only to draw one."""

import importlib
import io
import textwrap
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from math import inf
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

from xorcast.errors import UserError
from xorcast.units import format_size
from xorcast_lab.reports.files import check_outputs

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Okabe and Ito's colours, which the colour-blind can tell apart. The schemes' follow the paper.
BLUE, GREEN, RED, PINK = "#0072b2", "#009e73", "#d55e00", "#cc79a7"
BLACK, GREY = "#222222", "#777777"
COLOURS = {"coded-lrs": BLUE, "lru": GREEN, "uncoded-lrs": BLACK, "coded-random": RED}
RATE_AXIS = "rate (files a slot)"

# Dates are left out, so that the same result gives the same file.
METADATA: dict[str, dict[str, Any]] = {
    "png": {},
    "svg": {"Date": None},
    "pdf": {"CreationDate": None},
}
_STYLE: Any = {
    "text.parse_math": False,  # a title such as "$5 a Day" is text
    "svg.hashsalt": "xorcast",
    "font.size": 10,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.useoffset": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "grid.color": "#e8e8e8",
}
_LONGEST_LABEL = 48
_NOTE_WIDTH = 112


@dataclass(frozen=True)
class Line:
    label: str
    x: Sequence[float]
    y: Sequence[float]
    colour: str
    style: Literal["-", "--", ":", "-.", ""] = "-"
    marker: Literal["o", "ring", ""] = ""


@dataclass(frozen=True)
class Chart:
    title: str
    x_label: str
    y_label: str
    lines: Sequence[Line]
    note: str = ""
    x_kind: Literal["number", "count", "size"] = "number"
    warmup: int = 0  # slots to shade
    top: float | None = None
    inches: tuple[float, float] = (8, 5)


def colour_of(scheme: str) -> str:
    return COLOURS.get(scheme, PINK)


def require_plotting() -> None:
    try:
        importlib.import_module("matplotlib")
    except ImportError:
        raise UserError(
            "plots and reports need matplotlib: run pip install '.[plot]' in xorcast's folder"
        ) from None


def format_of(path: Path) -> str:
    kind = path.suffix.lower().removeprefix(".")
    if kind not in METADATA:
        raise UserError(f"cannot draw {str(path)!r}: its name must end in .png, .svg or .pdf")
    return kind


def check_plot(path: Path, inputs: Iterable[Path] = ()) -> None:
    format_of(path)
    require_plotting()
    check_outputs([path], inputs)


def draw(chart: Chart, kind: str) -> bytes:
    require_plotting()
    from matplotlib import style
    from matplotlib.figure import Figure

    with style.context(["default", _STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # the CSV has the name in full
        figure = Figure(figsize=chart.inches, dpi=120, layout="constrained")
        _fill(figure.add_subplot(), chart)
        if chart.note:
            note = textwrap.fill(_printable(chart.note), _NOTE_WIDTH)
            figure.supxlabel(note, x=0.01, ha="left", fontsize=8.5, color="#555555")
        picture = io.BytesIO()
        figure.savefig(picture, format=kind, metadata=METADATA[kind])
    return picture.getvalue()


def _fill(axes: "Axes", chart: Chart) -> None:
    from matplotlib.artist import Artist
    from matplotlib.ticker import FuncFormatter, MaxNLocator

    handles: list[Artist] = []
    for line in chart.lines:
        ring = line.marker == "ring"
        handles += axes.plot(
            line.x,
            line.y,
            color=line.colour,
            linestyle=line.style,
            linewidth=1.7,
            marker="o" if line.marker or len(line.x) == 1 else "",
            markersize=10 if ring else 4,
            markerfacecolor="none" if ring else line.colour,
            clip_on=max(line.y) > (chart.top or inf),
        )
    labels = [_short(_printable(line.label)) for line in chart.lines]
    if chart.warmup:
        handles.append(axes.axvspan(0, chart.warmup, color="#f0c05a", alpha=0.25, linewidth=0))
        labels.append("warm-up")
    if chart.x_kind == "size":
        axes.set_xscale("log", base=2)
        sizes = sorted({x for line in chart.lines for x in line.x})
        axes.set_xticks(sizes[:: -(-len(sizes) // 9)])
        axes.xaxis.set_major_formatter(FuncFormatter(lambda x, _: size_label(x)))
        axes.minorticks_off()
    elif chart.x_kind == "count":
        axes.xaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))
    axes.margins(x=0.02)
    highest = max(y for line in chart.lines for y in line.y)
    axes.set_ylim(0, chart.top or 1.06 * highest or 1)
    axes.set_title(_printable(chart.title), loc="left", fontweight="bold", pad=10)
    axes.set(xlabel=chart.x_label, ylabel=chart.y_label)
    # Under the axes, a legend can hide no line whatever the data are.
    columns = 3 if max(map(len, labels)) <= 28 else 2
    if sum(len(label) + 10 for label in labels) <= 13 * chart.inches[0]:
        columns = len(labels)
    axes.legend(
        handles,
        labels,
        loc="upper center",
        bbox_to_anchor=(0.5, -0.62 / (chart.inches[1] - 1.4) + 0.02),
        ncols=columns,
        frameon=False,
        fontsize=9,
        handlelength=2.8,
    )


def size_label(size: float) -> str:
    return format_size(size).replace(".0 ", " ")


def _printable(text: str) -> str:
    return "".join(letter if letter.isprintable() else " " for letter in text)


def _short(text: str) -> str:
    return text if len(text) <= _LONGEST_LABEL else text[: _LONGEST_LABEL - 1] + "…"
