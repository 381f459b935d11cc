"""Video viewers who keep their own time, through xorcast and through nginx caches.

A new case is an object with `measure()`, and a line in `CASES`.
"""

from dataclasses import replace
from typing import Protocol

from xorcast.errors import UserError
from xorcast_lab.bench.report import Report, Setup, known
from xorcast_lab.bench.viewers.audience import Audience
from xorcast_lab.bench.viewers.crowded import Crowded
from xorcast_lab.bench.viewers.downloads import Downloads, Lone
from xorcast_lab.bench.viewers.paced import Paced
from xorcast_lab.bench.viewers.picture import PICTURED, chart_of
from xorcast_lab.bench.viewers.players import Players
from xorcast_lab.bench.viewers.sides import NO_LOOK_AHEAD
from xorcast_lab.bench.viewers.upstream import ByUrl
from xorcast_lab.harness.testbed import Link
from xorcast_lab.harness.viewing.scripts import Demand
from xorcast_lab.reports.charts import check_plot, draw, format_of
from xorcast_lab.reports.files import write_files


class Case(Protocol):
    async def measure(self) -> Report: ...


_ZIPF = Demand(16, skew=1.0)
_SATELLITE = Link(100e6, delay=0.6)
# Spread over the titles: the caches fill in their order, so the first are the least likely held.
_UNEQUAL = (4, 1, 0.25, 1, 4, 1, 1, 1) * 2
CASES: dict[str, Case] = {
    "uniform": Paced(least_gain=2.7),
    "uniform-8": Paced(viewers=8),
    "uniform-4": Paced(viewers=4),
    "zipf": Paced(demand=_ZIPF, least_gain=1.8),
    "zipf-8": Paced(viewers=8, demand=_ZIPF),
    "zipf-4": Paced(viewers=4, demand=_ZIPF),
    "long": Paced(segments=300, least_gain=3.8),
    "steady": Paced(steady=True, least_gain=2.7),
    "steady-8": Paced(steady=True, viewers=8),
    "steady-4": Paced(steady=True, viewers=4),
    "steady-zipf": Paced(steady=True, demand=_ZIPF, least_gain=1.8),
    "steady-long": Paced(steady=True, segments=300, least_gain=3.8),
    "unequal": Paced(steady=True, disks=_UNEQUAL, least_gain=1.8),
    "steady-url": ByUrl(Paced(steady=True)),
    "satellite": Paced(link=_SATELLITE),
    "rough-satellite": Paced(link=Link(20e6, 0.02, 0.6, loss_burst=8), least_gain=2),
    "zapping": Paced(zapping=True),
    "audience": Audience(12e6),
    "crowded": Crowded(12e6),
    "ffmpeg-hls": Players("hls", least_gain=1.8),
    "ffmpeg-dash": Players("dash", least_gain=1.8),
    "ffmpeg-mp4": Players("mp4", least_gain=1.5),
    "lone": Lone(),
    "downloads": Downloads(Link(100e6), 32, client_flags=[NO_LOOK_AHEAD]),
    "satellite-downloads": Downloads(_SATELLITE, 8, flags=["--max-wait=700ms"]),
}
_QUICK: dict[str, Case] = {"uniform": Paced(4, 4, segments=8, demand=Demand(8, spread=1.0))}


def choose(setup: Setup) -> dict[str, Case]:
    """Refuses what cannot work, before any time is spent."""
    names = known("case", setup.cases, CASES)
    if setup.quick and setup.cases:
        raise UserError("--quick has one small case of its own: leave out --case")
    cases = {name: CASES[name] for name in names} or (_QUICK if setup.quick else CASES)
    if setup.plot:
        if cases.keys().isdisjoint(PICTURED):
            raise UserError(f"--plot needs one of the cases {', '.join(PICTURED)}")
        check_plot(setup.plot)
    return cases


async def measure(setup: Setup) -> Report:
    report = Report({"cases": {}})
    for name, case in setup.each("viewers", choose(setup).items()):
        part = await case.measure()
        report.figures["cases"][name] = part.figures
        report.tables += [replace(t, title=f"{name}: {t.title}") for t in part.tables]
        report.targets += [replace(t, name=f"{name}: {t.name}") for t in part.targets]
        report.fail(name, part.failures)
    if setup.plot:
        write_files({setup.plot: draw(chart_of(report.figures["cases"]), format_of(setup.plot))})
    return report
