"""A real service is logged from empty caches on, and `plan` is then given that log."""

import asyncio
import contextlib
import random
import shlex
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from xorcast_io import runtime
from xorcast_lab.bench.plan.forecasts import Row, plan, write_log
from xorcast_lab.bench.policy.traffic import Traffic
from xorcast_lab.bench.report import Report, Table, Target
from xorcast_lab.harness.deployment import deploy
from xorcast_lab.harness.places import Endpoint
from xorcast_lab.harness.reader import Reader, faults
from xorcast_lab.harness.scratch import scratch_folder, write_library
from xorcast_lab.harness.testbed import Link, Testbed, open_testbed
from xorcast_lab.harness.viewing.scripts import Demand, Habits, Script
from xorcast_lab.harness.viewing.titles import Titles
from xorcast_lab.harness.viewing.viewers import watch_all
from xorcast_lab.model.settings import Settings

ERROR = 15  # per cent
_RATE = 100e6
_Round = Sequence[tuple[int, str]]  # clients, and what each asks for


@dataclass
class _Recorder:
    endpoints: Sequence[Endpoint]
    library: Path
    sizes: dict[str, int]
    testbed: Testbed
    rows: list[Row] = field(default_factory=list)
    counts: list[int] = field(default_factory=list)  # the kernel's, at each row
    failures: list[str] = field(default_factory=list)

    def note(self, client: int, name: str) -> None:
        self.rows.append((runtime.now(), client, name, self.sizes[name]))
        self.counts.append(self.testbed.counters().down)

    async def fetch(self, rounds: Sequence[_Round], pause: float) -> None:
        """A round's requests go at once, a pause after the last one's are answered."""
        with contextlib.ExitStack() as stack:
            readers = [stack.enter_context(contextlib.closing(Reader(e))) for e in self.endpoints]

            async def one(client: int, name: str) -> None:
                self.note(client, name)
                self.failures += faults([await readers[client].fetch(self.library, name)])

            for asked in rounds:
                await asyncio.gather(*(one(*request) for request in asked))
                await asyncio.sleep(pause)

    async def watch(self, scripts: Sequence[Script]) -> None:
        """These are logged when they end, as a web server does it."""
        viewings = await watch_all(self.endpoints, self.library, scripts, fetched=self.note)
        self.failures += [seen.failure for seen in viewings if seen.failure]


class _Run(NamedTuple):
    title: str
    clients: int
    sizes: dict[str, int]
    write: Callable[[Path], None]
    phases: Sequence[Callable[[_Recorder], Awaitable[None]]]  # a warm-up, and the rest


def _viewers(quick: bool) -> _Run:
    clients, titles = (4, Titles(4, 8)) if quick else (8, Titles(8, 20))
    habits, rng = Habits(titles, Demand(titles.count, spread=5)), random.Random("pasts")
    past = 1 if quick else 12  # titles; while a service learns, no two of its own runs agree
    pasts = [[n for _ in range(past) for n in habits.earlier_viewing(rng)] for _ in range(clients)]
    rounds = [list(enumerate(names)) for names in zip(*pasts, strict=False)]
    firsts = habits.scripts(clients)
    scripts = [
        Script(start, [*steps, second[0]._replace(jump=True), *second[1:]])
        for (start, steps), (_, second) in zip(firsts, firsts[3:] + firsts[:3], strict=True)
    ]
    phases = (
        partial(_Recorder.fetch, rounds=rounds, pause=0.02),
        partial(_Recorder.watch, scripts=scripts),
    )
    return _Run("restless viewers, after downloads", clients, titles.sizes, titles.write, phases)


def _downloads(title: str, traffic: Traffic, pause: float) -> _Run:
    sizes = {f"{file}.bin": traffic.file_size for file in range(traffic.files)}
    rounds = [
        [(asker, f"{file}.bin") for asker, file in zip(*slot, strict=True)]
        for slot in traffic.workload()
    ]
    parts = rounds[: len(rounds) // 2], rounds[len(rounds) // 2 :]
    phases = [partial(_Recorder.fetch, rounds=part, pause=pause) for part in parts]
    return _Run(title, traffic.clients, sizes, partial(write_library, sizes=sizes), phases)


def _sparse(quick: bool) -> _Run:
    traffic = Traffic("Zipf 1.0", 1, 8, 200, 100 if quick else 1000, 128 << 10)
    return _downloads("one request at a time, Zipf 1", traffic, 0.02)


def _bursts(quick: bool) -> _Run:
    clients, requests = (4, 40) if quick else (8, 640)
    traffic = Traffic("uniform", clients, clients, 4 * clients, requests, 1 << 20)
    return _downloads("bursts of downloads", traffic, 0.25)


RUNS = {"viewers": _viewers, "sparse": _sparse, "bursts": _bursts}


async def measure(name: str, quick: bool) -> Report:
    run = RUNS[name](quick)
    total = sum(run.sizes.values())
    flags = [
        f"--clients={run.clients}",
        f"--cache-size={total // 4}",
        f"--link-rate={_RATE:.0f}bit",
    ]
    async with (
        scratch_folder(total + total * run.clients // 4) as library,
        scratch_folder() as logs,
    ):
        run.write(library)
        # The service runs with what `plan` recommends, which does not depend on the requests.
        write_log(log := logs / "log.csv", [(0, 0, "a", total), (1, 1, "a", total)])
        recommended = shlex.split((await plan(log, *flags))[0]["command"])[3:]
        async with (
            open_testbed(run.clients, Link(_RATE)) as testbed,
            deploy(library, run.clients, recommended, testbed) as service,
        ):
            await service.settle()
            recorder, ends = _Recorder(service.endpoints, library, run.sizes, testbed), []
            for phase in run.phases:
                await phase(recorder)
                await service.settle()
                ends.append(len(recorder.rows))
            last, share = testbed.counters().down, (await service.status())["share"]
            failures = service.crashes()
        write_log(log, recorder.rows)
        starts = Settings(clients=run.clients, trace=log).workload().starts
        warmups = {
            "whole run": 0,
            "second phase": int(np.searchsorted(starts, ends[0], "right")) - 1,
        }
        sides = {}
        for part, warmup in warmups.items():
            found, _ = await plan(log, *flags, f"--warmup={warmup}")
            sent, wire = found["bytes_after_warmup"], last - recorder.counts[starts[warmup]]
            sides[part] = (wire, sent["xorcast"], sent["lru"])
    title = f"{name}: {run.clients} clients, {run.title}; {len(recorder.rows):,} requests"
    rows: list[list[object]] = [["MB", "kernel's count", "forecast", "÷ count", "LRU's payload"]]
    report = Report({"share": share, "forecast_share": found["settings"]["share"]})
    for part, (wire, ours, lru) in sides.items():
        rows.append([part, wire / 1e6, ours / 1e6, ours / wire, lru / 1e6])
        report.figures[part] = {"wire": wire, "forecast": ours, "lru": lru}
        report.targets.append(Target(f"{name}, {part}: % off", 100 * abs(ours / wire - 1), ERROR))
    rows.append(
        ["share at the end", *(float(report.figures[k]) for k in ("share", "forecast_share"))]
    )
    report.tables, report.failures = [Table(title, rows)], recorder.failures + failures
    return report
