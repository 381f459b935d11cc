"""Gateways against nginx `proxy_cache`, with equal caches, equal requests and the same link."""

import asyncio
import contextlib
import random
import statistics
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path

from xorcast.errors import XorcastError
from xorcast.units import format_size
from xorcast_io import runtime
from xorcast_lab.bench.meter import Cost, metered
from xorcast_lab.bench.report import Report, Setup, Table, Target
from xorcast_lab.harness.deployment import deploy
from xorcast_lab.harness.nginx import SLICE_SIZE, WARM_ROOT, deploy_nginx, find_nginx
from xorcast_lab.harness.places import Endpoint
from xorcast_lab.harness.reader import Reader, faults, read_all
from xorcast_lab.harness.scratch import folder_size, scratch_folder, write_library
from xorcast_lab.harness.testbed import Link, Testbed, open_testbed

RATE = 100e6
GAIN = 4
_MIB = 1 << 20
_SAMPLE_TIME = 1.0  # between two looks at one cache
_IDLE_TIME = 0.3  # before each lone request


@dataclass(frozen=True)
class Case:
    name: str
    sizes: Sequence[int]
    requests: int  # of each reader
    skew: float = 0.0  # Zipf's exponent
    lone: int = 0  # requests on an idle link, afterwards
    clients: int = 16

    @property
    def files(self) -> dict[str, int]:
        """nginx caches an MP4 file in slices. Whole, a large one would leave it half empty."""
        kinds = ["mp4" if size > SLICE_SIZE else "bin" for size in self.sizes]
        return {f"{number}.{kinds[number]}": size for number, size in enumerate(self.sizes)}

    @property
    def cache_size(self) -> int:
        return sum(self.sizes) // 4

    def sequences(self, purpose: str, length: int) -> list[list[str]]:
        rng, names = random.Random(f"{self.name} {purpose}"), list(self.files)
        weights = [rank**-self.skew for rank in range(1, len(names) + 1)]
        return [rng.choices(names, weights, k=length) for _ in range(self.clients)]


UNIFORM = Case("uniform", [_MIB] * 128, 40, lone=32)
CASES = [
    UNIFORM,
    Case("Zipf", [_MIB] * 128, 40, skew=1.0),
    Case("1 KiB to 64 MiB", [1024 << power for power in range(17)] * 2, 6),
]
_QUICK = replace(UNIFORM, sizes=[_MIB] * 16, requests=4, lone=4, clients=4)


@dataclass
class Side:
    """One program in one case."""

    program: str
    cost: Cost
    served: int
    fullness: list[float]  # a cache's files ÷ the cache size, sampled through the run
    lone: list[float]  # seconds to the last byte
    failures: list[str]
    details: dict[str, object] = field(default_factory=dict)


async def measure(setup: Setup) -> Report:
    find_nginx()
    cases, report = [_QUICK] if setup.quick else CASES, Report({"cases": []})
    headings = "link", "÷ served", "fewer", "seconds", "sooner", "cache mean", "peak", "CPU", "load"
    rows: list[list[object]] = [["", *headings]]
    waits: list[list[object]] = [["", "least", "median", "mean", "most"]]
    with setup.progress("nginx", len(cases), "cases") as step:
        for case in cases:
            sides = await compare(case, also_unaided=case is UNIFORM)
            theirs, ours = sides[:2]
            for side in sides:
                rows.append(_row(f"{case.name}, {side.program}", side, theirs.cost))
                report.figures["cases"].append({"case": case.name} | asdict(side))
                report.failures += [f"{case.name}: {failure}" for failure in side.failures]
                if side.lone:
                    figures = (min, statistics.median, statistics.fmean, max)
                    waits.append([side.program, *(f"{1000 * f(side.lone):.0f}" for f in figures)])
            if case is cases[0]:
                report.targets += [
                    Target("bytes ÷ nginx's", ours.cost.down / theirs.cost.down, 1 / GAIN),
                    Target("time ÷ nginx's", ours.cost.seconds / theirs.cost.seconds, 1 / GAIN),
                    Target(
                        "nginx's mean cache ÷ its size", statistics.fmean(theirs.fullness), 1.05
                    ),
                ]
            step(1)
    title = f"{cases[0].clients} caches of a quarter of the library, behind {RATE / 1e6:.0f} Mbit/s"
    lone = "Milliseconds for one file of 1 MiB on an idle link"
    report.tables += [Table(title, rows), Table(lone, waits)]
    return report


def _row(label: str, side: Side, theirs: Cost) -> list[object]:
    cost = side.cost
    return [
        *(label, format_size(cost.down), f"{cost.down / max(1, side.served):.3f}"),
        *(theirs.down / cost.down, cost.seconds, theirs.seconds / cost.seconds),
        *(statistics.fmean(side.fullness), max(side.fullness), f"{cost.busy:.0%}", cost.load),
    ]


async def compare(case: Case, also_unaided: bool = False) -> list[Side]:
    """nginx, then xorcast, then perhaps xorcast without being told the link's rate."""
    async with scratch_folder((1 + case.clients) * sum(case.sizes)) as library:
        write_library(library, case.files)
        told = [f"--link-rate={RATE:.0f}bit"]
        sides = [await _nginx(case, library), await _xorcast(case, library, "xorcast", told)]
        if also_unaided:
            sides.append(await _xorcast(case, library, "xorcast, no --link-rate", []))
    return sides


async def _nginx(case: Case, library: Path) -> Side:
    async with (
        open_testbed(case.clients, Link(RATE)) as testbed,
        deploy_nginx(library, testbed, case.clients, case.cache_size) as nginx,
    ):
        warming = case.sequences("warm", len(case.sizes))
        failures = faults(await read_all(nginx.endpoints, library, warming, WARM_ROOT))
        await nginx.trimmed()
        side = await _load(case, library, "nginx", testbed, nginx.endpoints, nginx.caches)
    if failures := failures + side.failures:
        raise XorcastError(f"nginx failed, so there is nothing to compare with: {failures[0]}")
    return side


async def _xorcast(case: Case, library: Path, program: str, flags: Sequence[str]) -> Side:
    flags = [f"--clients={case.clients}", f"--cache-size={case.cache_size}", "--prefetch", *flags]
    async with (
        open_testbed(case.clients, Link(RATE)) as testbed,
        deploy(library, case.clients, flags, testbed) as deployment,
    ):
        await deployment.settle()
        if case.skew:  # nginx's past; under uniform demand it would teach nothing
            past = case.sequences("warm", len(case.sizes))
            if failures := faults(await read_all(deployment.endpoints, library, past)):
                raise XorcastError(f"warming failed: {failures[0]}")
            await deployment.settle()
        warming, before = testbed.counters().down, (await deployment.status())["totals"]
        spent = [daemon.cpu_seconds() for daemon in deployment.daemons]
        caches = [gateway.folder for gateway in deployment.gateways]
        side = await _load(case, library, program, testbed, deployment.endpoints, caches)
        status = await deployment.status()
        side.failures += deployment.crashes()
        side.details = {
            "warming_bytes": warming,
            "fallbacks": status["fallbacks"],
            # These two include the lone requests.
            "totals": {count: status["totals"][count] - was for count, was in before.items()},
            "cpu_seconds": [
                round(daemon.cpu_seconds() - was, 2)
                for daemon, was in zip(deployment.daemons, spent, strict=True)
            ],
        }
    return side


async def _load(
    case: Case,
    library: Path,
    program: str,
    testbed: Testbed,
    endpoints: Sequence[Endpoint],
    caches: Sequence[Path],
) -> Side:
    fullness: list[float] = []

    async def watch() -> None:
        """One cache at a time, so that looking holds up no reader."""
        while True:
            for cache in caches:
                fullness.append(folder_size(cache) / case.cache_size)
                await asyncio.sleep(_SAMPLE_TIME / len(caches))

    watching = asyncio.create_task(watch())
    try:
        with metered(testbed) as cost:
            fetches = await read_all(endpoints, library, case.sequences("run", case.requests))
    finally:
        await runtime.cancel(watching)
    lone = []
    for number, name in enumerate(case.sequences("lone", case.lone)[0]):
        await asyncio.sleep(_IDLE_TIME)
        with contextlib.closing(Reader(endpoints[number % case.clients])) as reader:
            lone.append(await reader.fetch(library, name))
    served, waits = sum(fetch.size for fetch in fetches), [fetch.seconds for fetch in lone]
    return Side(program, cost, served, fullness, waits, faults(fetches + lone))
