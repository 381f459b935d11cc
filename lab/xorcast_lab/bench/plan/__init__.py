"""How far `xorcast plan` can be trusted, and how long it takes."""

from collections.abc import Awaitable, Callable
from functools import partial

from xorcast.errors import UserError
from xorcast_lab.bench.plan import runs, samples
from xorcast_lab.bench.report import Report, Setup

CASES: dict[str, Callable[[bool], Awaitable[Report]]] = {
    **{name: partial(runs.measure, name) for name in runs.RUNS},
    **{f"sampled-{name}": partial(samples.measure_error, name) for name in samples.LOGS},
    "rows": samples.measure_time,
}
_QUICK = ("bursts", "sampled-busy", "rows")


def choose(setup: Setup) -> list[str]:
    for name in setup.cases:
        if name not in CASES:
            raise UserError(f"no case is called {name!r}: choose from {', '.join(CASES)}")
    if setup.plot:
        raise UserError("this benchmark has no picture: xorcast plan --plot draws a trace's load")
    return list(dict.fromkeys(setup.cases or (_QUICK if setup.quick else CASES)))


async def measure(setup: Setup) -> Report:
    names, report = choose(setup), Report({"cases": {}})
    with setup.progress("plan", len(names), "cases") as step:
        for name in names:
            part = await CASES[name](setup.quick)
            report.figures["cases"][name] = part.figures
            report.tables += part.tables
            report.targets += part.targets
            report.failures += part.failures
            step(1)
    return report
