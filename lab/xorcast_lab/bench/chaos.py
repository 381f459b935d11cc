"""A long run of faults, with the link's bytes counted by the kernel."""

from collections import Counter

from xorcast_lab.bench.report import Report, Setup, Table, Target
from xorcast_lab.harness.chaos import ChaosSettings, run_chaos, schedule
from xorcast_lab.harness.reader import Outcome
from xorcast_lab.harness.testbed import Link, open_testbed

# The longest outage outlasts the origin's patience with a client, and a client's with the origin.
LONG = ChaosSettings(
    gateways=8,
    files=32,
    file_size=640 << 10,
    chunk_size=256 << 10,
    cycles=8,
    gap=1.5,
    outages=(0.1, 0.5, 1.0, 2.0, 3.0, 12.0),
    passes=3,
)


async def measure(setup: Setup) -> Report:
    settings = ChaosSettings() if setup.quick else LONG
    async with open_testbed(settings.gateways, Link(100e6)) as testbed:
        with setup.progress("chaos", len(schedule(settings)), "faults") as step:
            result = await run_chaos(settings, testbed, step)
    seen = Counter(fetch.outcome for fetch in result.fetches)
    outcomes = {str(outcome): seen[outcome] for outcome in Outcome}
    rates = {"before": result.before, "healing": result.healing, "after": result.after}
    longest = max(fetch.seconds for fetch in result.fetches)
    figures = {
        "faults": result.done,
        "outcomes": outcomes,
        "longest_seconds": longest,
        "rates": rates,
    }
    tables = [
        Table(
            f"Faults against {settings.gateways} gateways and their origin, seed {settings.seed}",
            [["", "times"], *map(list, sorted(result.done.items()))],
        ),
        Table(
            f"Requests among the faults. The longest took {longest:.1f} s.",
            [[*outcomes], [*outcomes.values()]],
        ),
        Table(
            "The kernel's bytes for each byte served",
            [[*rates], [f"{rate:.3f}" for rate in rates.values()]],
        ),
    ]
    targets = [
        Target("wrong answers", seen[Outcome.WRONG], 0),
        Target("hangs", seen[Outcome.HUNG], 0),
        Target("rate after ÷ before", result.after / result.before, 1.1),
    ]
    return Report(figures, tables, targets, result.failures)
