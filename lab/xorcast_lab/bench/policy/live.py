"""Real gateways with default flags: beside real nginx caches, and across restarts of the origin."""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from xorcast.errors import XorcastError
from xorcast_lab.bench.policy.grid import lru_misses
from xorcast_lab.bench.policy.traffic import Traffic
from xorcast_lab.harness.deployment import Deployment, deploy
from xorcast_lab.harness.nginx import WARM_ROOT, deploy_nginx
from xorcast_lab.harness.places import Endpoint
from xorcast_lab.harness.reader import Reader, faults
from xorcast_lab.harness.scratch import scratch_folder, write_library
from xorcast_lab.harness.testbed import Link, Testbed, open_testbed

LINK = Link(1e9)
_Slots = Sequence[tuple[list[int], list[int]]]  # each one's clients and their files


@dataclass(frozen=True)
class Case:
    name: str
    traffic: Traffic
    room: int  # files in one cache
    warmup: int  # requests, which are among the traffic's

    @property
    def cache_size(self) -> int:
        return self.room * self.traffic.file_size


@dataclass(frozen=True)
class Comparison:
    """The kernel's bytes towards the clients ÷ the bytes served, after the warm-up."""

    xorcast: float
    nginx: float
    lru: float  # an exact LRU cache's payload, computed
    share: float  # in force at the end
    own_part: float
    failures: list[str]


async def compare(case: Case) -> Comparison:
    traffic, workload = case.traffic, case.traffic.workload()
    first, slots = int(np.searchsorted(workload.starts, case.warmup)), list(workload)
    requests = len(workload.files) - int(workload.starts[first])
    served = requests * traffic.file_size
    async with _library(case) as library:
        async with (
            open_testbed(traffic.clients, LINK) as testbed,
            deploy_nginx(library, testbed, traffic.clients, case.cache_size) as nginx,
        ):
            await nginx.connect()
            failures = await _play(nginx.endpoints, library, slots[:first], WARM_ROOT)
            await nginx.trimmed()
            before = testbed.counters().down
            failures += await _play(nginx.endpoints, library, slots[first:])
            theirs = testbed.counters().down - before
        if failures:
            raise XorcastError(f"nginx failed, so there is nothing to compare with: {failures[0]}")
        async with _service(case, library) as (testbed, service):
            failures = await _play(service.endpoints, library, slots[:first])
            before = testbed.counters().down
            failures += await _play(service.endpoints, library, slots[first:])
            await service.settle()
            ours, status = testbed.counters().down - before, await service.status()
            failures += service.crashes()
    lru = float(lru_misses(workload, case.room)[first:].sum()) / requests
    return Comparison(
        ours / served, theirs / served, lru, status["share"], status["own_part"], failures
    )


async def restart(case: Case, window: int) -> tuple[dict[str, float], list[str]]:
    """Link bytes ÷ bytes served in stretches of `window` slots, and the failures.

    What a restart itself sends counts with the stretch that follows it.
    """
    traffic, workload = case.traffic, case.traffic.workload()
    first, slots = int(np.searchsorted(workload.starts, case.warmup)), list(workload)
    costs: dict[str, float] = {}
    failures: list[str] = []
    async with _library(case) as library, _service(case, library) as (testbed, service):

        async def stretch(name: str, start: int, *flags: str) -> None:
            part, before = slots[start : start + window], testbed.counters().down
            if flags:
                await service.origin.stop()
                await service.origin.start(*flags)
                await service.origin.ready()
                await service.settle()
            failures.extend(await _play(service.endpoints, library, part))
            await service.settle()
            served = traffic.file_size * sum(len(files) for _, files in part)
            costs[name] = (testbed.counters().down - before) / served

        await stretch("from empty caches", 0)
        failures += await _play(service.endpoints, library, slots[window:first])
        await stretch("warm", first)
        await stretch("twice the seats", first + window, f"--clients={2 * traffic.clients}")
        await stretch("another share", first + 2 * window, "--share=1/3")
        failures += service.crashes()
    return costs, failures


@contextlib.asynccontextmanager
async def _library(case: Case) -> AsyncIterator[Path]:
    traffic = case.traffic
    needed = traffic.files * traffic.file_size + 2 * traffic.clients * case.cache_size
    async with scratch_folder(needed) as library:
        write_library(library, {f"{file}.bin": traffic.file_size for file in range(traffic.files)})
        yield library


@contextlib.asynccontextmanager
async def _service(case: Case, library: Path) -> AsyncIterator[tuple[Testbed, Deployment]]:
    clients = case.traffic.clients
    async with (
        open_testbed(clients, LINK) as testbed,
        deploy(library, clients, [f"--cache-size={case.cache_size}"], testbed) as service,
    ):
        await service.settle()
        yield testbed, service


async def _play(
    endpoints: Sequence[Endpoint], library: Path, slots: _Slots, root: str = "/"
) -> list[str]:
    """A slot's requests go at once, when the last slot's are answered. It ends at a failure."""
    with contextlib.ExitStack() as stack:
        readers = [stack.enter_context(contextlib.closing(Reader(e, root=root))) for e in endpoints]
        for askers, files in slots:
            pairs = zip(askers, files, strict=True)
            fetches = [readers[asker].fetch(library, f"{file}.bin") for asker, file in pairs]
            if failures := faults(await asyncio.gather(*fetches)):
                return failures
    return []
