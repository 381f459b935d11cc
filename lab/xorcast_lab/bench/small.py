"""How long one reader takes for small files that nobody has cached, beside a static server."""

import contextlib
import random
import sys
from collections.abc import AsyncIterator
from pathlib import Path

from xorcast.units import format_size
from xorcast_lab.bench.report import Report, Setup, Table
from xorcast_lab.bench.sizes import LARGEST, SMALLEST
from xorcast_lab.harness.daemons import Daemon, open_yard, start_all
from xorcast_lab.harness.deployment import deploy
from xorcast_lab.harness.places import Endpoint
from xorcast_lab.harness.reader import faults, read_all
from xorcast_lab.harness.scratch import scratch_folder, write_library

_TURN = 50  # files; the two take turns, so that a change in the machine's speed hits both


async def measure(setup: Setup) -> Report:
    report, rng = Report(), random.Random(1)
    sizes = {
        f"{rng.randbytes(6).hex()}.bin": round(SMALLEST * (LARGEST / SMALLEST) ** rng.random())
        for _ in range(100 if setup.quick else 1500)
    }
    names, seconds = list(sizes), {"aiohttp": 0.0, "xorcast": 0.0}
    async with scratch_folder(2 * len(sizes) * LARGEST) as library:
        write_library(library, sizes)
        async with static_server(library) as static, deploy(library, 1) as service:
            await service.settle()
            for first in range(0, len(names), _TURN):
                for program, endpoint in zip(seconds, (static, *service.endpoints), strict=True):
                    fetches = await read_all([endpoint], library, [names[first : first + _TURN]])
                    seconds[program] += sum(fetch.seconds for fetch in fetches)
                    report.failures += faults(fetches)
            report.failures += service.crashes()
    report.figures["seconds"] = seconds
    rows: list[list[object]] = [["", "seconds", "ms a file"]]
    rows += [[program, took, 1000 * took / len(names)] for program, took in seconds.items()]
    title = f"{len(names):,} cold files of {format_size(SMALLEST)} to {format_size(LARGEST)}"
    report.tables.append(Table(f"{title}, one after another on loopback", rows))
    report.at_most("time ÷ aiohttp's", seconds["xorcast"] / seconds["aiohttp"], 2.5)
    return report


@contextlib.asynccontextmanager
async def static_server(library: Path) -> AsyncIterator[Endpoint]:
    async with open_yard() as yard:
        endpoint = await yard.reserve(None)
        program = [sys.executable, "-P", "-m", "xorcast_lab.harness.workers.static"]
        command = [*program, str(library), *map(str, endpoint.address)]
        await start_all(
            [Daemon("aiohttp", command, endpoint, yard.folder / "static", yard.children)]
        )
        yield endpoint
