"""nginx and xorcast, each made ready in a testbed of its own and then measured on one show."""

import asyncio
import contextlib
import json
import statistics
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from contextlib import AbstractAsyncContextManager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from xorcast.errors import XorcastError
from xorcast_io import runtime
from xorcast_lab.bench.meter import Cost, metered
from xorcast_lab.harness.deployment import Deployment, deploy
from xorcast_lab.harness.nginx import WARM_ROOT, deploy_nginx, serve_files
from xorcast_lab.harness.places import Endpoint
from xorcast_lab.harness.reader import faults, get_page, read_all
from xorcast_lab.harness.scratch import folder_size, scratch_folder
from xorcast_lab.harness.testbed import Link, open_testbed
from xorcast_lab.harness.viewing.viewers import Viewing
from xorcast_server.files.library import Folder

NO_LOOK_AHEAD = "--no-look-ahead"
FULL = 0.95
_FILL_TIME = 1800.0
_FILL_PATIENCE = 15.0


@dataclass(frozen=True)
class Show:
    """All that the sides of a case have in common."""

    library: Path
    seats: int
    cache_size: int
    play: Callable[[Sequence[Endpoint]], Awaitable[list[Viewing]]]
    warm: Sequence[Sequence[str]] = ()  # what each viewer's plain cache holds beforehand
    link: Link = field(default_factory=Link)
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
    crashes: list[str] = field(default_factory=list)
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
    viewers = len(show.warm)
    async with (
        open_testbed(viewers, show.link) as testbed,
        deploy_nginx(show.library, testbed, viewers, show.cache_size) as nginx,
    ):
        # Or TCP would start slowly again after each pause between two segments.
        setting = "/proc/sys/net/ipv4/tcp_slow_start_after_idle"
        await testbed.origin.call("sh", "-c", f"echo 0 >{setting} || true")
        _require(faults(await read_all(nginx.endpoints, show.library, show.warm, WARM_ROOT)))
        await nginx.trimmed()
        await nginx.connect()
        fullness = _fullness(nginx.caches, show)

        async def run() -> Side:
            with metered(testbed) as cost:
                viewings = await show.play(nginx.endpoints)
            side = Side("nginx", cost, viewings, fullness)
            _require(side.failures)
            return side

        yield run


@contextlib.asynccontextmanager
async def xorcast_side(
    show: Show, flags: Sequence[str] = (), client_flags: Sequence[str] = (), by_url: bool = False
) -> AsyncIterator[Run]:
    """With `by_url`, the origin has its files from an nginx beside it."""
    program = " ".join(["xorcast URL" if by_url else "xorcast", *flags, *client_flags])
    flags = [f"--clients={show.seats}", f"--cache-size={show.cache_size}", "--prefetch", *flags]
    link = replace(show.link, rate=None) if show.lead_in else show.link
    async with contextlib.AsyncExitStack() as stack:
        testbed, server = await stack.enter_async_context(open_testbed(show.seats, link)), None
        if by_url:
            server = await stack.enter_async_context(serve_files(show.library, testbed.origin))
            listed = await stack.enter_async_context(scratch_folder()) / "list"
            listed.write_text("".join(f"{name}\n" for name, _ in Folder(show.library).walk()))
            flags = [*flags, f"--prefetch-list={listed}"]
        library = server.url if server else show.library
        deploying = deploy(library, show.seats, flags, testbed, client_flags)
        deployment = await stack.enter_async_context(deploying)
        await _fill(deployment, show)
        failures = []
        if show.pasts:
            viewers = deployment.endpoints[: len(show.pasts)]
            failures += faults(await read_all(viewers, show.library, show.pasts))
            await deployment.settle(_FILL_TIME)
        if show.lead_in and show.link.rate:
            await testbed.shape(show.link.rate)
            last = deployment.endpoints[-1:]
            failures += faults(await read_all(last, show.library, [show.lead_in]))
            await deployment.settle()
        fullness = _fullness([gateway.folder for gateway in deployment.gateways], show)

        async def run() -> Side:
            before, unused = (await deployment.status())["totals"], await _unused(deployment)
            with metered(testbed) as cost:
                viewings = await show.play(deployment.endpoints)
                # What the viewers leave the origin to send belongs to their cost.
                await deployment.settle()
            status, unused = await deployment.status(), await _unused(deployment) - unused
            details = {
                "share": status["share"],
                "own_part": status["own_part"],
                "fallbacks": status["fallbacks"],
                "totals": {count: status["totals"][count] - was for count, was in before.items()},
            }
            if server:
                details["upstream"] = {"bytes": server.sent(), "requests": len(server.responses())}
            crashes = failures + deployment.crashes()
            return Side(program, cost, viewings, fullness, unused, crashes, details)

        yield run


async def _fill(deployment: Deployment, show: Show) -> None:
    """Over a long round trip, the origin can seem idle before it has even begun to prefetch."""
    caches, most, grew = [gateway.folder for gateway in deployment.gateways], 0.0, runtime.now()
    while most < FULL and runtime.now() < grew + _FILL_PATIENCE:
        await deployment.settle(_FILL_TIME)
        if (fullness := _fullness(caches, show)) > most:
            most, grew = fullness, runtime.now()


async def _unused(deployment: Deployment) -> int:
    pages = [json.loads(await get_page(at, "-/status")) for at in deployment.endpoints]
    counts = "ahead_wasted_bytes", "ahead_held_bytes"
    return sum(page.get(count, 0) for page in pages for count in counts)


def _fullness(caches: Sequence[Path], show: Show) -> float:
    return statistics.fmean(map(folder_size, caches)) / show.cache_size


def _require(failures: Sequence[str]) -> None:
    if failures:
        raise XorcastError(f"nginx failed, so there is nothing to compare with: {failures[0]}")
