"""How far `xorcast plan` can be trusted, and how long it takes."""

from collections.abc import Awaitable, Callable
from functools import partial
from typing import Any

from xorcast.errors import UserError
from xorcast_lab.bench.plan import runs, samples
from xorcast_lab.bench.report import Report, Setup, known

# Each adds its table and targets to the report, and returns its figures.
CASES: dict[str, Callable[[Report, bool], Awaitable[dict[str, Any]]]] = {
    **{name: partial(runs.measure, name) for name in runs.RUNS},
    **{f"sampled-{name}": partial(samples.measure_error, name) for name in samples.LOGS},
    "rows": samples.measure_time,
}
_QUICK = ("bursts", "sampled-busy", "rows")


def choose(setup: Setup) -> list[str]:
    names = known("case", setup.cases, CASES)
    if setup.plot:
        raise UserError("this benchmark has no picture: xorcast plan --plot draws a trace's load")
    return names or list(_QUICK if setup.quick else CASES)


async def measure(setup: Setup) -> Report:
    report = Report({"cases": {}})
    for name in setup.each("plan", choose(setup)):
        report.figures["cases"][name] = await CASES[name](report, setup.quick)
    return report
