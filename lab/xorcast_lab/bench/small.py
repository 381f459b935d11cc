"""How long one reader takes for small files that nobody has cached, beside a static server."""

import contextlib
import random
import sys
from collections.abc import AsyncIterator
from pathlib import Path
from statistics import fmean

from xorcast.units import format_size
from xorcast_lab.bench.report import Report, Setup
from xorcast_lab.bench.sizes import LARGEST, SMALLEST
from xorcast_lab.harness.daemons import Daemon, open_yard, start_all
from xorcast_lab.harness.deployment import deploy
from xorcast_lab.harness.reader import faults, read_all
from xorcast_lab.harness.scratch import scratch_folder, write_library

_CASES = {"few": (1500, 2.5), "many": (100_000, 3.0)}  # files, and the most for the ratio
_TURN = 50  # files; the two take turns, so that a change in the machine's speed hits both


def choose(setup: Setup) -> list[str]:
    return setup.chosen(_CASES)


async def measure(setup: Setup) -> Report:
    report = Report()
    for case in choose(setup):
        count, limit = _CASES[case]
        await _read_each_once(setup, report, case, 100 if setup.quick else count, limit)
    return report


async def _read_each_once(
    setup: Setup, report: Report, case: str, count: int, limit: float
) -> None:
    rng = random.Random(1)
    sizes = {
        f"{rng.randbytes(6).hex()}.bin": round(SMALLEST * (LARGEST / SMALLEST) ** rng.random())
        for _ in range(count)
    }
    names, turns = list(sizes), {"aiohttp": list[float](), "xorcast": list[float]()}
    async with scratch_folder(len(sizes) * LARGEST) as library:
        write_library(library, sizes)
        async with static_server(library) as static, deploy(library, 1) as service:
            await service.settle()
            daemons, endpoints = (static, *service.daemons), (static.endpoint, *service.endpoints)
            before = [daemon.cpu_seconds() for daemon in daemons]
            for first in setup.each(case, range(0, count, _TURN), "turns"):
                for program, endpoint in zip(turns, endpoints, strict=True):
                    fetches = await read_all([endpoint], library, [names[first : first + _TURN]])
                    turns[program].append(sum(fetch.seconds for fetch in fetches))
                    report.failures += faults(fetches)
            used = [one.cpu_seconds() - was for one, was in zip(daemons, before, strict=True)]
            report.failures += service.crashes()
    seconds = {program: sum(times) for program, times in turns.items()}
    cpu = dict(zip(("aiohttp", "origin", "gateway"), used, strict=True))
    report.figures[case] = {"seconds": seconds, "cpu_seconds": cpu}
    report.figures.setdefault("seconds", seconds)
    title = f"{count:,} cold files of {format_size(SMALLEST)} to {format_size(LARGEST)}"
    headings = "seconds", "ms a file", "in the first tenth", "in the last", "CPU, ms a file"
    table = report.table(f"{title}, one after another on loopback", "", *headings)
    for (program, times), busy in zip(turns.items(), (used[:1], used[1:]), strict=True):
        tenth = max(1, len(times) // 10)
        means = [1000 * fmean(some) / _TURN for some in (times, times[:tenth], times[-tenth:])]
        spent = " + ".join(f"{1000 * one / count:.2f}" for one in busy)
        table.add(program, seconds[program], *means, spent)
    report.at_most(f"{case}: time ÷ aiohttp's", seconds["xorcast"] / seconds["aiohttp"], limit)


@contextlib.asynccontextmanager
async def static_server(library: Path) -> AsyncIterator[Daemon]:
    async with open_yard() as yard:
        endpoint = await yard.reserve(None)
        program = [sys.executable, "-P", "-m", "xorcast_lab.harness.workers.static"]
        command = [*program, str(library), *map(str, endpoint.address)]
        daemon = Daemon("aiohttp", command, endpoint, yard.folder / "static", yard.children)
        await start_all([daemon])
        yield daemon
