"""Paced viewers through real gateways on loopback, beside calculated plain caches."""

import asyncio
import contextlib
from collections.abc import AsyncGenerator, AsyncIterator
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from xorcast_io import runtime
from xorcast_lab.harness.deployment import Deployment, deploy
from xorcast_lab.harness.scratch import scratch_folder
from xorcast_lab.harness.viewing.plain_caches import PlainCache, typical_pasts
from xorcast_lab.harness.viewing.scripts import Demand, Habits
from xorcast_lab.harness.viewing.titles import Titles
from xorcast_lab.harness.viewing.viewers import Viewing, watch_all

_PULSE = 1.0


@dataclass(frozen=True)
class DemoSettings:
    viewers: int = 16
    titles: int = 16
    segments: int = 24
    spread: float = 4.0  # seconds within which all viewers start


class Tally(NamedTuple):
    """Bytes since the viewers began."""

    seconds: float
    served: int
    wire: int  # the origin's own count, with headers and all that it sent ahead
    plain_caches: int  # calculated: what LRU caches missed of the same requests, with no headers


class Demo:
    def __init__(
        self, deployment: Deployment, library: Path, habits: Habits, cache_size: int
    ) -> None:
        self.page = f"http://{deployment.origin.endpoint.address}/"
        self.viewings: list[Viewing] = []  # once they have watched
        self._deployment = deployment
        self._library = library
        self._sizes = sizes = habits.titles.sizes
        self._scripts = habits.scripts(len(deployment.gateways))
        requests = [script.names for script in self._scripts]
        pasts = typical_pasts(sizes, cache_size, habits.earlier_viewing, requests)
        self._caches = [PlainCache(sizes, cache_size, past.held) for past in pasts]
        self._served = self._missed = 0

    @property
    def failures(self) -> list[str]:
        return [seen.failure for seen in self.viewings if seen.failure] + self._deployment.crashes()

    async def watch(self) -> AsyncGenerator[Tally, None]:
        """A tally each second. The last is taken once the link is idle again."""
        began, before = runtime.now(), await self._deployment.link_bytes()
        playing = asyncio.create_task(self._play())
        try:
            while True:
                over, _ = await asyncio.wait([playing], timeout=_PULSE)
                wire = await self._deployment.link_bytes() - before
                yield Tally(runtime.now() - began, self._served, wire, self._missed)
                if over:
                    self.viewings = playing.result()
                    return
        finally:
            await runtime.cancel(playing)

    async def _play(self) -> list[Viewing]:
        endpoints = self._deployment.endpoints
        viewings = await watch_all(endpoints, self._library, self._scripts, fetched=self._count)
        await self._deployment.settle()
        return viewings

    def _count(self, viewer: int, name: str) -> None:
        self._served += self._sizes[name]
        self._missed += self._caches[viewer].read(name)


@contextlib.asynccontextmanager
async def open_demo(settings: DemoSettings) -> AsyncIterator[Demo]:
    """Yields once the caches, each a quarter of the library, are full."""
    titles = Titles(settings.titles, settings.segments)
    habits = Habits(titles, Demand(settings.titles, spread=settings.spread))
    cache_size = sum(titles.sizes.values()) // 4
    flags = [f"--clients={settings.viewers}", f"--cache-size={cache_size}", "--prefetch"]
    async with scratch_folder((4 + settings.viewers) * cache_size) as library:
        titles.write(library)
        async with deploy(library, settings.viewers, flags) as deployment:
            await deployment.settle()
            yield Demo(deployment, library, habits, cache_size)
