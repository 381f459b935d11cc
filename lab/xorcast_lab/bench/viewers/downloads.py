"""Cases that check what looking ahead and waiting for company cost readers who are not viewers."""

import asyncio
import os
import random
import statistics
from collections.abc import Sequence
from dataclasses import dataclass

from xorcast_lab.bench.report import SPREAD, Report, spread
from xorcast_lab.bench.viewers.results import gain, report_of
from xorcast_lab.bench.viewers.sides import Show, at_once, xorcast_side
from xorcast_lab.harness.deployment import deploy
from xorcast_lab.harness.places import Endpoint
from xorcast_lab.harness.reader import faults, read_all, read_alone
from xorcast_lab.harness.scratch import scratch_folder, write_library
from xorcast_lab.harness.testbed import Link
from xorcast_lab.harness.viewing.viewers import Viewing

NOISE = 1.05  # allowed for the difference that timing makes between two runs
LONE_COST = 2
_CLIENTS = 8
_NAMES = [f"{number}.bin" for number in range(64)]
_EAGER = "--max-wait=1ms"


@dataclass(frozen=True)
class Downloads:
    """Back to back, with the defaults and then with other flags, which must be no better."""

    link: Link
    requests: int  # of each reader
    flags: Sequence[str] = ()
    client_flags: Sequence[str] = ()
    size: int = 1 << 20

    async def measure(self) -> Report:
        rng, total = random.Random("downloads"), len(_NAMES) * self.size
        sequences = [rng.choices(_NAMES, k=self.requests) for _ in range(_CLIENTS)]
        async with scratch_folder(total + total * _CLIENTS // 4) as library:

            async def read(endpoint: Endpoint, names: Sequence[str]) -> Viewing:
                fetches = await read_all([endpoint], library, [names])
                served, seconds = sum(f.size for f in fetches), sum(f.seconds for f in fetches)
                return Viewing(served, seconds, failure="; ".join(faults(fetches)))

            async def play(endpoints: Sequence[Endpoint]) -> list[Viewing]:
                return await asyncio.gather(*map(read, endpoints, sequences))

            write_library(library, dict.fromkeys(_NAMES, self.size))
            show = Show(library, _CLIENTS, self.link, total // 4, play=play)
            # One after the other, since downloads take all the processor that they can get.
            (other,) = await at_once(xorcast_side(show, self.flags, self.client_flags))
            (ours,) = await at_once(xorcast_side(show))
        title = f"{_CLIENTS} readers, {self.requests} downloads each, back to back"
        if self.link.delay:
            title += f", a {1000 * self.link.delay:g} ms round trip"
        report, flags = report_of(title, [other, ours]), " ".join([*self.flags, *self.client_flags])
        slower = ours.figures()["seconds_most"] / other.figures()["seconds_most"]
        report.at_most(f"bytes ÷ those with {flags}", gain(ours, other), NOISE)
        report.at_most(f"time ÷ that with {flags}", slower, NOISE)
        return report


@dataclass(frozen=True)
class Lone:
    """On loopback, each request follows the last at once, and comes from another client."""

    requests: int = 64
    size: int = 256 << 10

    async def measure(self) -> Report:
        report, medians = Report({"sides": []}), []
        title = f"Milliseconds for a lone request of {self.size >> 10} KiB"
        table = report.table(title, "", *SPREAD, "load")
        names = random.Random("lone").choices(_NAMES, k=self.requests)
        usual = f"--clients={_CLIENTS}", f"--cache-size={len(_NAMES) * self.size // 4}"
        async with scratch_folder() as library:
            write_library(library, dict.fromkeys(_NAMES, self.size))
            for flags in ([], [_EAGER]):
                async with deploy(library, _CLIENTS, [*usual, "--prefetch", *flags]) as service:
                    await service.settle()
                    fetches = await read_alone(service.endpoints, library, names)
                    report.failures += faults(fetches) + service.crashes()
                program, waits = " ".join(["xorcast", *flags]), [f.seconds for f in fetches]
                load = os.getloadavg()[0]  # a busy machine slows both, which hides the wait
                table.add(program, *spread(waits, 1), load)
                medians.append(statistics.median(waits))
                report.figures["sides"].append({"program": program, "seconds": waits, "load": load})
        report.at_most(f"median time ÷ that with {_EAGER}", medians[0] / medians[1], LONE_COST)
        return report
