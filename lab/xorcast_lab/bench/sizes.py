"""The two ends of the range: one huge file, and very many small ones."""

import asyncio
import contextlib
import random
import re
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from pathlib import Path

from xorcast.errors import XorcastError
from xorcast.units import format_size
from xorcast_io import runtime
from xorcast_lab.bench.meter import Cost, metered
from xorcast_lab.bench.report import Report, Setup, Table, Target
from xorcast_lab.harness.deployment import deploy
from xorcast_lab.harness.nginx import deploy_nginx, find_nginx, serve_files
from xorcast_lab.harness.places import Endpoint, enter
from xorcast_lab.harness.reader import faults, get_page, read_all
from xorcast_lab.harness.scratch import folder_size, scratch_folder, write_library
from xorcast_lab.harness.testbed import Link, open_testbed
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
    rows: list[list[object]] = [["", "seconds", "MB/s", "link ÷ file", "CPU", "load"]]
    passes, spool, prefix = {}, max(size // SPOOL_PARTS, 16 << 20), "by URL, " if by_url else ""
    title = f"One file of {format_size(size)}, on a link with no limit"
    async with scratch_folder(2 * size) as library:
        await asyncio.to_thread(write_library, library, {"huge.bin": size})
        async with contextlib.AsyncExitStack() as stack:
            testbed, server = await stack.enter_async_context(open_testbed(2, Link())), None
            if by_url:
                server = await stack.enter_async_context(serve_files(library, testbed.origin))
            served, flags = (server.url, [f"--spool-size={spool}"]) if server else (library, [])
            deployment = await stack.enter_async_context(deploy(served, 2, flags, testbed))
            for label in ("cold", "again"):
                with metered(testbed) as cost:
                    fetches = await read_all(deployment.endpoints[:1], library, [["huge.bin"]])
                report.failures += faults(fetches)
                passes[label] = asdict(cost)
                speed, ratio = f"{size / cost.seconds / 1e6:.0f}", f"{cost.down / size:.3f}"
                rows.append([label, cost.seconds, speed, ratio, f"{cost.busy:.0%}", cost.load])
            report.failures += deployment.crashes()
            roles = ("origin", "reading gateway", "idle gateway")
            peaks = dict(zip(roles, (d.peak_memory() for d in deployment.daemons), strict=True))
            figures = {"size": size, "passes": passes, "peak_memory_bytes": peaks}
            if server:
                held = folder_size(deployment.origin.folder / "spool")
                figures |= {"spool_size": spool, "spool_bytes": held, "upstream": server.sent()}
                title += f", from nginx through a spool of {format_size(spool)}"
                times = server.sent() / size / len(passes)
                report.targets.append(Target("nginx's bytes ÷ those read", times, ABOUT_ONCE))
    report.figures["huge_by_url" if by_url else "huge"] = figures
    report.tables.append(Table(title, rows))
    report.targets += [
        Target(f"{prefix}{role}: peak MB", peak / 1e6, MEMORY_LIMIT) for role, peak in peaks.items()
    ]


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
    rows: list[list[object]] = [["", "down", "÷ HTTP", "both ways", "÷ HTTP", "seconds", "load"]]
    starts: list[list[object]] = [["", "start, s", "index, s", "origin, MB", "gateway, MB"]]
    report.figures["small"] = figures = {}
    async with scratch_folder(count * LARGEST) as library:
        await asyncio.to_thread(write_library, library, sizes)
        plain = await _plain(library, classes)
        runs = {"HTTP": plain}
        for label, idle in (("one gateway", 0), (f"{IDLE_GATEWAYS} more, idle", IDLE_GATEWAYS)):
            runs[label], facts = await _xorcast(report, library, sizes, classes, idle)
            starts.append([label, *facts.values()])
            figures[label] = facts
    for label, costs in runs.items():
        for kind, cost in costs.items():
            both, base = cost.down + cost.up, plain[kind]
            ratios = cost.down / base.down, both / (base.down + base.up)
            rows.append(
                [
                    *(f"{label}, {kind}", format_size(cost.down), f"{ratios[0]:.3f}"),
                    *(format_size(both), f"{ratios[1]:.3f}", cost.seconds, cost.load),
                ]
            )
            figures[f"{label}, {kind}"] = asdict(cost)
            if kind == "all" and costs is not plain:
                report.targets += [
                    Target(f"{label}: bytes {way} ÷ HTTP's", ratio, OVERHEAD_LIMIT)
                    for way, ratio in zip(("down", "both ways"), ratios, strict=True)
                ]
    title = (
        f"{count:,} files of {format_size(SMALLEST)} to {format_size(LARGEST)} in one folder, "
        f"{format_size(sum(sizes.values()))} in all"
    )
    served = format_size(sum(sizes[name] for name in chosen))
    report.tables += [Table(title, starts), Table(f"{sample:,} of them, {served}", rows)]


async def _plain(library: Path, classes: Mapping[str, Sequence[str]]) -> Costs:
    costs = {}
    async with (
        open_testbed(1, _LINK) as testbed,
        deploy_nginx(library, testbed) as nginx,
        contextlib.AsyncExitStack() as stack,
    ):
        afar = Endpoint(nginx.origin.endpoint.address, await enter(testbed.clients[0], stack))
        for kind, names in classes.items():
            with metered(testbed) as costs[kind]:
                failures = faults(await read_all([afar], library, [names]))
            if failures:
                raise XorcastError(f"nginx failed: {failures[0]}")
    return _with_total(costs)


async def _xorcast(
    report: Report,
    library: Path,
    sizes: Mapping[str, int],
    classes: Mapping[str, Sequence[str]],
    idle: int,
) -> tuple[Costs, dict[str, float]]:
    costs = {}
    async with (
        open_testbed(1 + idle, _LINK) as testbed,
        deploy(library, 1 + idle, (), testbed) as deployment,
    ):
        await deployment.settle()
        for kind, names in classes.items():
            with metered(testbed) as costs[kind]:
                fetches = await read_all(deployment.endpoints[:1], library, [names])
                await deployment.settle()  # what is sent afterwards is part of the cost
            costs[kind].seconds = sum(fetch.seconds for fetch in fetches)
            report.failures += faults(fetches)
        began = runtime.now()
        index = (await get_page(deployment.endpoints[0], "")).decode()
        listing = runtime.now() - began
        if missing := sizes.keys() - set(re.findall(r"\d{6}\.bin", index)):
            report.failures.append(f"the index lacks {len(missing):,} of {len(sizes):,} files")
        report.failures += deployment.crashes()
        return _with_total(costs), {
            "start_seconds": deployment.start_seconds,
            "index_seconds": listing,
            "origin_mb": deployment.origin.peak_memory() / 1e6,
            "gateway_mb": max(gateway.peak_memory() for gateway in deployment.gateways) / 1e6,
        }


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
