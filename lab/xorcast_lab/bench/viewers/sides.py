"""nginx and xorcast, each made ready in a testbed of its own and then measured on one show."""

import asyncio
import contextlib
import json
import statistics
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from contextlib import AbstractAsyncContextManager
from dataclasses import dataclass, field, replace
from typing import Any

from xorcast_io import runtime
from xorcast_lab.bench.rig import Cost, Site, Xorcast
from xorcast_lab.harness.places import Endpoint
from xorcast_lab.harness.reader import faults, get_page, read_all
from xorcast_lab.harness.scratch import scratch_folder
from xorcast_lab.harness.viewing.viewers import Viewing
from xorcast_server.files.library import Folder

NO_LOOK_AHEAD = "--no-look-ahead"
FULL = 0.95
_FILL_TIME = 1800.0
_FILL_PATIENCE = 15.0


@dataclass(frozen=True, kw_only=True)
class Show(Site):
    """All that the sides of a case have in common."""

    play: Callable[[Sequence[Endpoint]], Awaitable[list[Viewing]]]
    warm: Sequence[Sequence[str]] = ()  # what each viewer's plain cache holds beforehand
    lead_in: Sequence[str] = ()  # if any, caches fill at full speed, and these then meet the rate
    pasts: Sequence[Sequence[str]] = ()  # the requests that left `warm`; xorcast gets them too


@dataclass
class Side:
    """One program in one case."""

    program: str
    cost: Cost
    viewings: list[Viewing]
    fullness: float  # the mean cache ÷ its size, at the start
    unused: int = 0  # bytes fetched ahead and never used
    crashes: list[str] = field(default_factory=list)  # the rig's list, whole once it has closed
    details: dict[str, Any] = field(default_factory=dict)

    @property
    def failures(self) -> list[str]:
        return [seen.failure for seen in self.viewings if seen.failure] + self.crashes

    def figures(self) -> dict[str, Any]:
        served = sum(seen.served for seen in self.viewings)
        firsts = [seen.first_frame for seen in self.viewings if seen.first_frame is not None]
        stalls = [seen.stalled for seen in self.viewings if seen.stalled is not None]
        return {
            "program": self.program,
            "link_bytes": self.cost.down,
            "served_bytes": served,
            "link_per_served": self.cost.down / max(1, served),
            "first_frame_median": statistics.median(firsts) if firsts else None,
            "first_frame_most": max(firsts, default=None),
            "jump_wait_most": max((w for v in self.viewings for w in v.jump_waits), default=None),
            "stalled_total": sum(stalls) if stalls else None,
            "stalled_most": max(stalls, default=None),
            "seconds_most": max(seen.seconds for seen in self.viewings),
            "ahead_unused_bytes": self.unused,
            "cache_fullness": self.fullness,
        }


Run = Callable[[], Awaitable[Side]]


async def at_once(*contestants: AbstractAsyncContextManager[Run]) -> list[Side]:
    """None starts until all are ready, so that no set-up takes the processor from a viewer."""
    async with contextlib.AsyncExitStack() as stack:
        runs = [await stack.enter_async_context(contestant) for contestant in contestants]
        return await asyncio.gather(*(run() for run in runs))


@contextlib.asynccontextmanager
async def nginx_side(show: Show) -> AsyncIterator[Run]:
    """Only the viewers get caches: an idle one changes nothing."""
    async with replace(show, seats=len(show.warm)).nginx() as rig:
        # Or TCP would start slowly again after each pause between two segments.
        setting = "/proc/sys/net/ipv4/tcp_slow_start_after_idle"
        await rig.testbed.origin.call("sh", "-c", f"echo 0 >{setting} || true")
        await rig.read(show.warm, warming=True)
        await rig.trimmed()
        await rig.connect()
        fullness = rig.fullness()

        async def run() -> Side:
            with rig.metered() as cost:
                side = Side("nginx", cost, await show.play(rig.endpoints), fullness)
            rig.fail(side.failures)
            return side

        yield run


@contextlib.asynccontextmanager
async def xorcast_side(
    show: Show, flags: Sequence[str] = (), client_flags: Sequence[str] = (), by_url: bool = False
) -> AsyncIterator[Run]:
    program = " ".join(["xorcast URL" if by_url else "xorcast", *flags, *client_flags])
    site = replace(show, link=replace(show.link, rate=None)) if show.lead_in else show
    async with contextlib.AsyncExitStack() as stack:
        if by_url:
            listed = await stack.enter_async_context(scratch_folder()) / "list"
            listed.write_text("".join(f"{name}\n" for name, _ in Folder(show.library).walk()))
            flags = [*flags, f"--prefetch-list={listed}"]
        opening = site.xorcast(*site.prefetching, *flags, client_flags=client_flags, by_url=by_url)
        rig = await stack.enter_async_context(opening)
        service = rig.service
        await fill(rig)
        if show.pasts:
            await rig.read(show.pasts, warming=True)
            await service.settle(_FILL_TIME)
        if show.lead_in and show.link.rate:
            await rig.testbed.shape(show.link.rate)
            rig.fail(faults(await read_all(rig.endpoints[-1:], show.library, [show.lead_in])))
            await service.settle()
        fullness = rig.fullness()

        async def run() -> Side:
            before, unused = await service.status(), await unused_ahead(rig)
            with rig.metered() as cost:
                viewings = await show.play(rig.endpoints)
                # What the viewers leave the origin to send belongs to their cost.
                await service.settle()
            status, unused = await service.status(since=before), await unused_ahead(rig) - unused
            details = {key: status[key] for key in ("share", "own_part", "fallbacks", "totals")}
            if server := rig.upstream:
                details["upstream"] = {"bytes": server.sent(), "requests": len(server.responses())}
            return Side(program, cost, viewings, fullness, unused, rig.failures, details)

        yield run


async def fill(rig: Xorcast) -> None:
    """Over a long round trip, the origin can seem idle before it has even begun to prefetch."""
    most, grew = 0.0, runtime.now()
    while most < FULL and runtime.now() < grew + _FILL_PATIENCE:
        await rig.service.settle(_FILL_TIME)
        if (fullness := rig.fullness()) > most:
            most, grew = fullness, runtime.now()


async def unused_ahead(rig: Xorcast) -> int:
    pages = [json.loads(await get_page(at, "-/status")) for at in rig.endpoints]
    counts = "ahead_wasted_bytes", "ahead_held_bytes"
    return sum(page.get(count, 0) for page in pages for count in counts)
