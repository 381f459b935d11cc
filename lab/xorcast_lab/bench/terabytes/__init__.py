"""What a cache of terabytes costs: for its list (`lists.py`), and in waiting on a slow link."""

import asyncio
import random
from pathlib import Path
from statistics import fmean

from xorcast_io import runtime
from xorcast_lab.bench.report import Report, Setup
from xorcast_lab.bench.rig import Site
from xorcast_lab.bench.terabytes import lists
from xorcast_lab.bench.terabytes.stock import FILE_SIZE
from xorcast_lab.harness.scratch import scratch_folder, write_library
from xorcast_lab.harness.testbed import Link

CASES = ("lists", "beside")
_LINK = Link(5e6)
_DOWNLOAD = 128 << 20  # more than the link carries meanwhile
_CACHES = {
    "1 GiB": ["--cache-size=1GiB"],
    "2 TB": ["--cache-size=2TB"],
    "2 TB, chunks of 4 MiB": ["--cache-size=2TB", "--chunk-size=4MiB"],
}


def choose(setup: Setup) -> list[str]:
    return setup.chosen(CASES)


async def measure(setup: Setup) -> Report:
    report, cases = Report(), choose(setup)
    if "lists" in cases:
        await lists.measure(setup, report)
    if "beside" in cases:
        await _beside_a_download(report, 2 if setup.quick else 30)
    return report


async def _beside_a_download(report: Report, count: int) -> None:
    """The link sets the times, so all caches are measured at once, each behind its own."""
    rng = random.Random(1)
    names = [f"{rng.randbytes(6).hex()}.bin" for _ in range(count)]
    async with scratch_folder(2 * _DOWNLOAD) as library:
        write_library(library, {"film": _DOWNLOAD} | dict.fromkeys(names, FILE_SIZE))
        async with asyncio.TaskGroup() as group:
            runs = [group.create_task(_waits(report, library, names, f)) for f in _CACHES.values()]
    waits = dict(zip(_CACHES, (run.result() for run in runs), strict=True))
    report.figures["beside"] = waits
    title = "Seconds for 20 kB, beside another site's download at 5 Mbit/s"
    table = report.table(title, "cache", "mean", "most")
    for label, seconds in waits.items():
        table.add(label, fmean(seconds), max(seconds))
        if label != "1 GiB":
            report.at_most(f"{label} ÷ 1 GiB", fmean(seconds) / fmean(waits["1 GiB"]), 1.5)


async def _waits(report: Report, library: Path, names: list[str], flags: list[str]) -> list[float]:
    seconds, rng = [], random.Random(1)
    async with Site(library, 2, _LINK).xorcast(*flags, "--link-rate=5mbit") as rig:
        await rig.service.settle()
        download = asyncio.create_task(rig.read([["film"]]))
        try:
            for name in names:
                await asyncio.sleep(rng.uniform(0.5, 1.5))
                seconds += [fetch.seconds for fetch in await rig.read([[], [name]])]
        finally:
            await runtime.cancel(download)
    report.failures += rig.failures
    return seconds
