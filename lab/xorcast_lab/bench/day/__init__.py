"""On-demand titles, premieres, live channels and updates on one link."""

from xorcast.errors import UserError
from xorcast_lab.bench.day import beside, events
from xorcast_lab.bench.report import Report, Setup, known

# Each adds its tables and targets to the report, and returns its figures.
CASES = {
    "events": events.measure,
    "mixed": beside.mixed,
    "awkward": beside.awkward,
    "planned": beside.planned,
}


def choose(setup: Setup) -> list[str]:
    if setup.plot:
        raise UserError("this benchmark has no picture: leave out --plot")
    return known("case", setup.cases, CASES) or list(CASES)


async def measure(setup: Setup) -> Report:
    report = Report({"cases": {}})
    for name in setup.each("day", choose(setup)):
        report.figures["cases"][name] = await CASES[name](report, setup.quick)
    return report
