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
    cycles=4,
    gap=1.0,
    outages=(0.1, 0.5, 1.0, 2.0, 3.0, 12.0),
    passes=3,
    mishaps=True,
    soaks=8,
)
LINK = Link(100e6, loss=0.01, loss_burst=4, delay=0.02, jitter=0.002, cross_traffic=1)


async def measure(setup: Setup) -> Report:
    settings = ChaosSettings(gap=0.3, mishaps=True, soaks=2) if setup.quick else LONG
    count = len(schedule(settings)) + settings.soaks * len(schedule(settings, soak=True))
    async with open_testbed(settings.gateways, LINK) as testbed:
        assert testbed.rivals
        await testbed.rivals.run(0)  # they are one of the faults
        with setup.progress("chaos", count, "faults") as step:
            result = await run_chaos(settings, testbed, step)
    seen = Counter(fetch.outcome for fetch in result.fetches)
    outcomes = {str(outcome): seen[outcome] for outcome in Outcome}
    rates = {"before": result.before, "healing": result.healing, "after": result.after}
    longest = max(fetch.seconds for fetch in result.fetches)
    halfway, end = result.memory[len(result.memory) // 2 - 1], result.memory[-1]
    figures = {
        "faults": result.done,
        "outcomes": outcomes,
        "longest_seconds": longest,
        "rates": rates,
        "aims": result.aims,
        "memory_bytes": result.memory,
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
            "The kernel's bytes for each byte served, and the share + own part by then",
            [[*rates], [f"{rate:.3f}" for rate in rates.values()], [*result.aims]],
        ),
        Table(
            "Resident MB after each cycle in which no process ends",
            [
                ["", *range(1, len(result.memory) + 1)],
                ["the origin", *(round(sizes[0] / 1e6, 1) for sizes in result.memory)],
                [
                    "the largest client",
                    *(round(max(sizes[1:]) / 1e6, 1) for sizes in result.memory),
                ],
            ],
        ),
    ]
    targets = [
        Target("wrong answers", seen[Outcome.WRONG], 0),
        Target("hangs", seen[Outcome.HUNG], 0),
        Target("memory, end ÷ halfway", max(e / h for e, h in zip(end, halfway, strict=True)), 1.1),
        Target("rate after ÷ before", result.after / result.before, 1.1),
    ]
    return Report(figures, tables, targets, result.failures)
