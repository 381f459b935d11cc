"""A forecast's link load over time, as a chart."""

import numpy as np

from xorcast_lab.model.timed.forecast import TimedForecast
from xorcast_lab.reports.charts import BLUE, GREEN, Chart, Line

_MOST_POINTS = 600
_UNITS = {"days": 86_400, "hours": 3600, "minutes": 60, "seconds": 1}
_SIDES = {"lru": ("LRU at each client", GREEN), "xorcast": ("xorcast", BLUE)}


def load_chart(forecast: TimedForecast) -> Chart:
    step, steps = forecast.loads["lru"].step, len(forecast.loads["lru"].rates)
    unit = next((unit for unit, size in _UNITS.items() if step * steps >= 3 * size), "seconds")
    merged = -(-steps // _MOST_POINTS)
    starts = np.arange(0, steps, merged)
    x = (starts * step / _UNITS[unit]).tolist()
    lines = []
    for name, (label, colour) in _SIDES.items():
        load = forecast.loads[name]
        means = np.add.reduceat(load.rates, starts) / np.diff(np.r_[starts, steps])
        level = [load.percentile_95 / 1e6] * 2
        lines.append(Line(label, x, (means / 1e6).tolist(), colour))
        lines.append(Line("its 95th percentile", [x[0], x[-1]], level, colour, ":"))
    note = f"Each point is the mean of {merged * step:,} s, with headers. "
    note += f"The link has {format_rate(forecast.link_rate)}. " + " ".join(forecast.notes)
    return Chart(
        "Load on the link", f"{unit} after the warm-up", "Mbit/s", lines, note, inches=(9, 5)
    )


def format_rate(rate: float) -> str:
    for unit in ("bit/s", "kbit/s", "Mbit/s", "Gbit/s"):
        if rate < 999.5:
            return f"{rate:.3g} {unit}"
        rate /= 1000
    return f"{rate:,.1f} Tbit/s"
