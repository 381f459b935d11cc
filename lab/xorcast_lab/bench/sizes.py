"""The two ends of the range: one huge file, and very many small ones."""

import asyncio
import contextlib
import random
import re
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from pathlib import Path

from xorcast.units import format_size
from xorcast_io import runtime
from xorcast_lab.bench.report import Report, Setup
from xorcast_lab.bench.rig import Cost, Site
from xorcast_lab.harness.nginx import find_nginx
from xorcast_lab.harness.places import Endpoint, enter
from xorcast_lab.harness.reader import faults, get_page, read_all
from xorcast_lab.harness.scratch import folder_size, scratch_folder, write_library
from xorcast_lab.harness.testbed import Link
from xorcast_server.settings import INLINE_SIZE

MEMORY_LIMIT = 300  # MB
OVERHEAD_LIMIT = 1.1
ABOUT_ONCE = 1.05
SPOOL_PARTS = 8  # the huge file is so many times as large as the spool
SMALLEST, LARGEST = 128, 32 << 10
IDLE_GATEWAYS = 7
_LINK = Link(100e6)

Costs = dict[str, Cost]  # for each class of sizes


async def measure(setup: Setup) -> Report:
    find_nginx()
    report = Report()
    with setup.progress("sizes", 3, "cases") as step:
        for by_url in (False, True):
            await huge_file(report, 32 << 20 if setup.quick else 4 << 30, by_url)
            step(1)
        await small_files(report, *((1000, 200) if setup.quick else (100_000, 10_000)))
        step(1)
    return report


async def huge_file(report: Report, size: int, by_url: bool = False) -> None:
    """With `by_url` it comes from nginx, through a spool that is smaller."""
    passes, spool, prefix = {}, max(size // SPOOL_PARTS, 16 << 20), "by URL, " if by_url else ""
    title = f"One file of {format_size(size)}, on a link with no limit"
    title += f", from nginx through a spool of {format_size(spool)}" if by_url else ""
    table = report.table(title, "", "seconds", "MB/s", "link ÷ file", "CPU", "load")
    flags = [f"--spool-size={spool}"] if by_url else []
    async with scratch_folder(2 * size) as library:
        await asyncio.to_thread(write_library, library, {"huge.bin": size})
        async with Site(library, 2).xorcast(*flags, by_url=by_url) as rig:
            for label in ("cold", "again"):
                with rig.metered() as cost:
                    await rig.read([["huge.bin"]])
                passes[label] = asdict(cost)
                speed, ratio = f"{size / cost.seconds / 1e6:.0f}", f"{cost.down / size:.3f}"
                table.add(label, cost.seconds, speed, ratio, f"{cost.busy:.0%}", cost.load)
            roles = ("origin", "reading gateway", "idle gateway")
            peaks = dict(zip(roles, (d.peak_memory() for d in rig.service.daemons), strict=True))
            figures = {"size": size, "passes": passes, "peak_memory_bytes": peaks}
            if rig.upstream:
                held, sent = folder_size(rig.origin.folder / "spool"), rig.upstream.sent()
                figures |= {"spool_size": spool, "spool_bytes": held, "upstream": sent}
                report.at_most("nginx's bytes ÷ those read", sent / size / len(passes), ABOUT_ONCE)
    report.figures["huge_by_url" if by_url else "huge"] = figures
    report.failures += rig.failures
    for role, peak in peaks.items():
        report.at_most(f"{prefix}{role}: peak MB", peak / 1e6, MEMORY_LIMIT)


async def small_files(report: Report, count: int, sample: int) -> None:
    rng = random.Random(1)
    sizes = {
        f"{number:06}.bin": round(SMALLEST * (LARGEST / SMALLEST) ** rng.random())
        for number in range(count)
    }
    chosen = rng.sample(list(sizes), sample)  # none twice, so no cache can help
    bound = format_size(INLINE_SIZE)
    classes = {
        f"to {bound}": [name for name in chosen if sizes[name] <= INLINE_SIZE],
        f"over {bound}": [name for name in chosen if sizes[name] > INLINE_SIZE],
    }
    title = (
        f"{count:,} files of {format_size(SMALLEST)} to {format_size(LARGEST)} in one folder, "
        f"{format_size(sum(sizes.values()))} in all"
    )
    starts = report.table(title, "", "start, s", "index, s", "origin, MB", "gateway, MB")
    title = f"{sample:,} of them, {format_size(sum(sizes[name] for name in chosen))}"
    table = report.table(title, "", "down", "÷ HTTP", "both ways", "÷ HTTP", "seconds", "load")
    report.figures["small"] = figures = {}
    async with scratch_folder(count * LARGEST) as library:
        await asyncio.to_thread(write_library, library, sizes)
        plain = await _plain(library, classes)
        runs = {"HTTP": plain}
        for label, idle in (("one gateway", 0), (f"{IDLE_GATEWAYS} more, idle", IDLE_GATEWAYS)):
            site = Site(library, 1 + idle, _LINK)
            runs[label], facts = await _xorcast(report, site, sizes, classes)
            starts.add(label, *facts.values())
            figures[label] = facts
    for label, costs in runs.items():
        for kind, cost in costs.items():
            both, base = cost.down + cost.up, plain[kind]
            ratios = cost.down / base.down, both / (base.down + base.up)
            down = format_size(cost.down), f"{ratios[0]:.3f}"
            both_ways = format_size(both), f"{ratios[1]:.3f}"
            table.add(f"{label}, {kind}", *down, *both_ways, cost.seconds, cost.load)
            figures[f"{label}, {kind}"] = asdict(cost)
            if kind == "all" and costs is not plain:
                for way, ratio in zip(("down", "both ways"), ratios, strict=True):
                    report.at_most(f"{label}: bytes {way} ÷ HTTP's", ratio, OVERHEAD_LIMIT)


async def _plain(library: Path, classes: Mapping[str, Sequence[str]]) -> Costs:
    costs = {}
    async with Site(library, 1, _LINK).nginx() as rig, contextlib.AsyncExitStack() as stack:
        afar = Endpoint(rig.origin.endpoint.address, await enter(rig.testbed.clients[0], stack))
        for kind, names in classes.items():
            with rig.metered() as costs[kind]:
                rig.fail(faults(await read_all([afar], library, [names])))
    return _with_total(costs)


async def _xorcast(
    report: Report, site: Site, sizes: Mapping[str, int], classes: Mapping[str, Sequence[str]]
) -> tuple[Costs, dict[str, float]]:
    costs = {}
    async with site.xorcast() as rig:
        await rig.service.settle()
        for kind, names in classes.items():
            with rig.metered() as costs[kind]:
                fetches = await rig.read([names])
                await rig.service.settle()  # what is sent afterwards is part of the cost
            costs[kind].seconds = sum(fetch.seconds for fetch in fetches)
        began = runtime.now()
        index = (await get_page(rig.endpoints[0], "")).decode()
        facts = {
            "start_seconds": rig.service.start_seconds,
            "index_seconds": runtime.now() - began,
            "origin_mb": rig.origin.peak_memory() / 1e6,
            "gateway_mb": max(gateway.peak_memory() for gateway in rig.caches) / 1e6,
        }
        if missing := sizes.keys() - set(re.findall(r"\d{6}\.bin", index)):
            rig.fail([f"the index lacks {len(missing):,} of {len(sizes):,} files"])
    report.failures += rig.failures
    return _with_total(costs), facts


def _with_total(costs: Costs) -> Costs:
    parts = costs.values()
    seconds = sum(cost.seconds for cost in parts)
    total = Cost(
        sum(cost.down for cost in parts),
        sum(cost.up for cost in parts),
        seconds,
        sum(cost.busy * cost.seconds for cost in parts) / seconds,
        max(cost.load for cost in parts),
    )
    return costs | {"all": total}
