"""Viewers on a link that a push and two downloads would fill, beside the same viewers alone."""

import asyncio
import contextlib
from collections.abc import AsyncIterator
from dataclasses import dataclass, replace
from pathlib import Path

from xorcast.units import format_size
from xorcast_io import runtime
from xorcast_lab.bench.report import Report
from xorcast_lab.bench.rig import Xorcast
from xorcast_lab.bench.viewers.paced import Paced
from xorcast_lab.bench.viewers.results import report_of
from xorcast_lab.bench.viewers.sides import Run, Show, Side, fill
from xorcast_lab.harness.deployment import XORCAST
from xorcast_lab.harness.reader import Reader, faults, read_all
from xorcast_lab.harness.scratch import scratch_folder, write_library
from xorcast_lab.harness.testbed import Link

VIEWERS = 8
_DOWNLOADS = {"first.iso": 0, "second.iso": VIEWERS}  # at a viewer's site, and at one without
_PUSHED, _LEAD_IN = "lessons.zip", "lead-in.bin"
_HEAD_START = 3.0  # seconds, in which the others fill the link


@dataclass(frozen=True)
class Crowded:
    rate: float

    async def measure(self) -> Report:
        paced = Paced(VIEWERS, VIEWERS + 1, steady=True, link=Link(self.rate))
        # Either download alone would fill the link for as long as anyone watches.
        size = round(self.rate / 8 * (paced.segments + paced.demand.spread + _HEAD_START))
        async with paced.library() as library, scratch_folder() as secrets:
            (token := secrets / "token").write_text("of-this-benchmark-alone")
            show = paced.show(library)
            async with _side(show, token, False) as alone, _side(show, token, True) as crowded:
                # Only now, so that no cache has any of them.
                others = {_PUSHED: show.cache_size // 4, _LEAD_IN: round(self.rate / 2)}
                write_library(library, dict.fromkeys(_DOWNLOADS, size) | others)
                sides = await asyncio.gather(alone(), crowded())
        report = report_of(paced.title, sides, [side.program for side in sides])
        got = report.table("Meanwhile", "", "bytes")
        for name, count in sides[1].details["meanwhile"].items():
            got.add(name, format_size(count))
        without, beside = (side.figures()["stalled_total"] or 0 for side in sides)
        report.at_most("seconds stalled beyond those without", beside - without, 0)
        full = 8 * sides[1].cost.down / sides[1].cost.seconds / self.rate
        report.at_least("how full the link was", full, 0.85)
        return report


@contextlib.asynccontextmanager
async def _side(show: Show, token: Path, crowded: bool) -> AsyncIterator[Run]:
    """The caches fill at full speed, and a file then shows the origin that its link is slow."""
    flag, fast = f"--admin-token-file={token}", replace(show, link=Link())
    async with fast.xorcast(*show.prefetching, flag) as rig:
        await fill(rig)
        fullness = rig.fullness()

        async def run() -> Side:
            assert show.link.rate
            await rig.testbed.shape(show.link.rate)
            rig.fail(faults(await read_all(rig.endpoints[-1:], show.library, [[_LEAD_IN]])))
            async with contextlib.AsyncExitStack() as stack:
                meanwhile = await stack.enter_async_context(_others(rig, flag)) if crowded else {}
                await asyncio.sleep(_HEAD_START)
                with rig.metered() as cost:
                    viewings = await show.play(rig.endpoints)
            program = "with a push and two downloads" if crowded else "alone"
            return Side(
                program, cost, viewings, fullness, 0, rig.failures, {"meanwhile": meanwhile}
            )

        yield run


@contextlib.asynccontextmanager
async def _others(rig: Xorcast, token_flag: str) -> AsyncIterator[dict[str, int]]:
    """On exit, the bytes that each has had are filled in."""
    readers = {name: Reader(rig.endpoints[seat]) for name, seat in _DOWNLOADS.items()}
    tasks = [asyncio.create_task(one.fetch(rig.site.library, n)) for n, one in readers.items()]
    got: dict[str, int] = {}
    try:
        url = f"http://{rig.origin.endpoint.address}"
        await rig.testbed.origin.call(*XORCAST, "push", url, f"/{_PUSHED}", token_flag)
        yield got
        rig.fail(faults(task.result() for task in tasks if task.done()))
        got |= {f"the download of {name}": reader.right for name, reader in readers.items()}
        got["the push"] = (await rig.service.status())["pushes"][0]["sent_bytes"]
    finally:
        await runtime.cancel(*tasks)
        for reader in readers.values():
            reader.close()
