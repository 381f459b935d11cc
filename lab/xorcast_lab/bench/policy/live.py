"""Real gateways with default flags: beside real nginx caches, and across restarts of the origin."""

import contextlib
from collections.abc import AsyncIterator
from dataclasses import dataclass

import numpy as np

from xorcast_lab.bench.policy.grid import lru_misses
from xorcast_lab.bench.policy.traffic import Traffic
from xorcast_lab.bench.rig import Site
from xorcast_lab.harness.scratch import scratch_folder, write_library
from xorcast_lab.harness.testbed import Link

LINK = Link(1e9)


@dataclass(frozen=True)
class Case:
    name: str
    traffic: Traffic
    room: int  # files in one cache
    warmup: int  # requests, which are among the traffic's

    @contextlib.asynccontextmanager
    async def site(self) -> AsyncIterator[Site]:
        traffic, cache_size = self.traffic, self.room * self.traffic.file_size
        needed = traffic.files * traffic.file_size + 2 * traffic.clients * cache_size
        async with scratch_folder(needed) as library:
            write_library(library, traffic.sizes)
            yield Site(library, traffic.clients, LINK, cache_size)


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
    first, slots = int(np.searchsorted(workload.starts, case.warmup)), traffic.rounds()
    requests = len(workload.files) - int(workload.starts[first])
    served = requests * traffic.file_size
    async with case.site() as site:
        async with site.nginx() as nginx:
            await nginx.connect()
            await nginx.play(slots[:first], warming=True)
            await nginx.trimmed()
            with nginx.metered() as theirs:
                await nginx.play(slots[first:])
        async with site.xorcast() as rig:
            await rig.service.settle()
            await rig.play(slots[:first], warming=True)
            with rig.metered() as ours:
                await rig.play(slots[first:])
                await rig.service.settle()
            status = await rig.service.status()
    lru = float(lru_misses(workload, case.room)[first:].sum()) / requests
    costs = ours.down / served, theirs.down / served, lru
    return Comparison(*costs, status["share"], status["own_part"], rig.failures)


async def restart(case: Case, window: int) -> tuple[dict[str, float], list[str]]:
    """Link bytes ÷ bytes served in stretches of `window` slots, and the failures.

    What a restart itself sends counts with the stretch that follows it.
    """
    traffic, workload = case.traffic, case.traffic.workload()
    first, slots = int(np.searchsorted(workload.starts, case.warmup)), traffic.rounds()
    costs: dict[str, float] = {}
    async with case.site() as site, site.xorcast() as rig:

        async def stretch(name: str, start: int, *flags: str) -> None:
            part, before = slots[start : start + window], rig.sent()
            if flags:
                await rig.origin.stop()
                await rig.origin.start(*flags)
                await rig.origin.ready()
                await rig.service.settle()
            await rig.play(part)
            await rig.service.settle()
            costs[name] = (rig.sent() - before) / (traffic.file_size * sum(map(len, part)))

        await rig.service.settle()
        await stretch("from empty caches", 0)
        await rig.play(slots[window:first])
        await stretch("warm", first)
        await stretch("twice the seats", first + window, f"--clients={2 * traffic.clients}")
        await stretch("another share", first + 2 * window, "--share=1/3")
    return costs, rig.failures
