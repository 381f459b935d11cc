"""A real origin and a real gateway on a `Stock`, behind a link whose bytes the kernel counts."""

import asyncio
import contextlib
import ctypes
import json
import mmap
import os
from collections.abc import AsyncIterator, Sequence
from dataclasses import astuple, dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from xorcast_io import runtime
from xorcast_lab.bench.terabytes.stock import SEATS, Stock
from xorcast_lab.harness.daemons import Daemon, open_yard, start_all
from xorcast_lab.harness.deployment import XORCAST, Deployment
from xorcast_lab.harness.reader import Fetch, faults, get_page, read_all
from xorcast_lab.harness.testbed import Link, Testbed, open_testbed

_AFTERWARDS = 2.0  # seconds for which the uplink must be calm
_CALM = 1000  # bytes in that time: reports of usage never end
_MOST_TIME = 60.0


class Start(NamedTuple):
    origin: float  # seconds until it was ready
    gateway: float  # and from then until the first file had come
    cpu: float  # of both


@dataclass
class Pair:
    stock: Stock
    library: Path
    testbed: Testbed
    origin: Daemon
    gateway: Daemon
    other: Daemon  # a new site, which is started only to change the list
    failures: list[str]

    @property
    def daemons(self) -> tuple[Daemon, Daemon]:
        return self.origin, self.gateway

    @property
    def service(self) -> Deployment:
        return Deployment(self.origin, [self.gateway], self.testbed, 0)

    async def start(self, first: str) -> Start:
        """As after a reboot, no index is in the page cache."""
        for daemon in self.daemons:
            await asyncio.to_thread(_evict, daemon.folder)
        began = runtime.now()
        await start_all([self.origin])
        ready = runtime.now()
        await start_all([self.gateway])
        await self.read([first])
        cpu = sum(daemon.cpu_seconds() for daemon in self.daemons)
        return Start(ready - began, runtime.now() - ready, cpu)

    async def stop(self) -> None:
        self.failures += self.service.crashes()
        await self.gateway.stop()
        await self.origin.stop()

    async def read(
        self, names: Sequence[str], at: Daemon | None = None, by: int = 1
    ) -> list[Fetch]:
        """`by` so many readers at once."""
        endpoints = [(at or self.gateway).endpoint] * by
        fetches = await read_all(endpoints, self.library, [names[n::by] for n in range(by)])
        self.failures += faults(fetches)
        return fetches

    async def held(self) -> int:
        """The bytes of the gateway's shares."""
        return int(json.loads(await get_page(self.gateway.endpoint, "-/status"))["cache_bytes"])

    async def uplink(self) -> int:
        """All bytes so far, once little more is being sent."""
        deadline, before = runtime.now() + _MOST_TIME, -_CALM
        while (sent := self.testbed.counters().up) - before >= _CALM and runtime.now() < deadline:
            before = sent
            await asyncio.sleep(_AFTERWARDS)
        return sent


@contextlib.asynccontextmanager
async def stocked(stock: Stock, library: Path) -> AsyncIterator[Pair]:
    """Nothing runs yet."""
    async with open_testbed(2, Link()) as testbed, open_yard() as yard:
        at = await yard.reserve(testbed.origin, testbed.origin.address)
        sizes = f"--clients={SEATS}", f"--cache-size={stock.cache_size}"
        command = [*XORCAST, "serve", str(library), *sizes, "--insecure", f"--listen={at.address}"]
        home = yard.folder / "state"
        daemons = [Daemon("the origin", [*command, f"--state-dir={home}"], at, home, yard.children)]
        for name, host in zip(("cache", "other"), testbed.clients, strict=True):
            place, home = await yard.reserve(host), yard.folder / name
            flags = f"--listen={place.address}", f"--cache-dir={home}"
            command = [*XORCAST, "client", f"http://{at.address}", *flags]
            daemons.append(Daemon("a gateway", command, place, home, yard.children))
        given = str(library), *map(str, astuple(stock))
        builders = [
            await yard.children.start_program(
                f"the builder of the {side}",
                [*XORCAST[:-1], __name__.rpartition(".")[0], side, str(yard.folder / side), *given],
                stderr=None,
            )
            for side in ("state", "cache")
        ]
        for builder in builders:
            if await builder.process.wait():
                raise await builder.death()
        origin, gateway, other = daemons
        yield Pair(stock, library, testbed, origin, gateway, other, [])


def index_size(folder: Path) -> int:
    """What its databases take of the disk."""
    return sum(512 * path.stat().st_blocks for path in _indexes(folder))


def index_cached(folder: Path) -> int:
    """The bytes of them that are in the page cache."""
    pages, mincore = 0, ctypes.CDLL(None).mincore
    for path in _indexes(folder):
        if size := path.stat().st_size:
            mapped = np.memmap(path, mode="r", shape=size)
            flags = np.zeros(-(-size // mmap.PAGESIZE), np.uint8)
            if mincore(*map(ctypes.c_void_p, (mapped.ctypes.data, size, flags.ctypes.data))):
                raise OSError(f"mincore failed for {path}")
            pages += int((flags & 1).sum())
    return pages * mmap.PAGESIZE


def _evict(folder: Path) -> None:
    for path in _indexes(folder):
        with open(path, "rb") as file:
            os.fsync(file)
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def _indexes(folder: Path) -> list[Path]:
    return [*folder.glob("*.sqlite*"), *folder.glob("shares-*/*.sqlite*")]
