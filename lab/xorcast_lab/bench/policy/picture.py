"""The grid as one map."""

import io
from collections.abc import Sequence

from xorcast_lab.bench.policy.grid import Cell
from xorcast_lab.reports.charts import METADATA

_PANELS = {"lru": "an LRU cache at each client", "fixed": "the best fixed share, in hindsight"}
_SCALE = 2  # the ratio, either way, at which the colour is fullest


def draw_map(cells: Sequence[Cell], note: str, kind: str) -> bytes:
    from matplotlib import style
    from matplotlib.colors import LogNorm
    from matplotlib.figure import Figure

    demands = list(dict.fromkeys(cell.demand for cell in cells))
    rooms = list(dict.fromkeys(cell.room for cell in cells))
    loads = list(dict.fromkeys(cell.load for cell in cells))
    found = {(cell.demand, cell.room, cell.load): cell for cell in cells}
    rows = [[found[demand, room, load] for room in rooms for load in loads] for demand in demands]
    with style.context(["default", {"svg.hashsalt": "xorcast", "font.size": 9}]):
        figure = Figure(figsize=(11, 4.8), dpi=110, layout="constrained")
        panels = figure.subplots(1, len(_PANELS), sharey=True)
        for axes, (rival, title) in zip(panels, _PANELS.items(), strict=True):
            ratios = [[cell.ratio(getattr(cell, rival)) for cell in row] for row in rows]
            shades = [[max(ratio, 1 / _SCALE) for ratio in row] for row in ratios]
            axes.imshow(shades, cmap="RdBu_r", norm=LogNorm(1 / _SCALE, _SCALE), aspect="auto")
            for y, row in enumerate(ratios):
                for x, ratio in enumerate(row):
                    colour = "black" if 0.66 < ratio < 1.5 else "white"
                    axes.text(x, y, f"{ratio:.2f}", ha="center", va="center", color=colour)
            labels = [cell.load.replace(" at", "\nat") for cell in rows[0]]
            axes.set_xticks(range(len(labels)), labels)
            axes.set_yticks(range(len(demands)), demands)
            for number, room in enumerate(rooms):
                left = number * len(loads) - 0.5
                axes.text(left + len(loads) / 2, -0.6, f"room for {room} files", ha="center")
                axes.axvline(left, color="white", linewidth=4 if number else 0)
            axes.set_title(f"adaptive's bytes ÷ {title}", fontweight="bold", pad=20)
            axes.tick_params(length=0)
            axes.set_frame_on(False)
        figure.supxlabel(note, x=0.01, ha="left", fontsize=8.5, color="#555555")
        picture = io.BytesIO()
        figure.savefig(picture, format=kind, metadata=METADATA[kind])
    return picture.getvalue()
