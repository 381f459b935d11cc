"""`xorcast serve` and its `xorcast client` gateways as real processes, on loopback or a testbed."""

import asyncio
import contextlib
import json
import shutil
import sys
from collections.abc import AsyncIterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from xorcast.errors import XorcastError
from xorcast_io import runtime
from xorcast_lab.harness.daemons import Daemon, open_yard, start_all
from xorcast_lab.harness.places import LOOPBACK, Endpoint
from xorcast_lab.harness.reader import get_page
from xorcast_lab.harness.testbed import Testbed

XORCAST = (sys.executable, "-P", "-m", "xorcast_cli")
QUIET_TIME = 1.5  # longer than the origin waits between looks for missing shares
_SETTLE_TIME = 300.0


@dataclass(frozen=True)
class Deployment:
    origin: Daemon  # its folder is the state
    gateways: Sequence[Daemon]  # their folders are the caches
    testbed: Testbed | None
    start_seconds: float  # until the origin was ready

    @property
    def endpoints(self) -> list[Endpoint]:
        return [gateway.endpoint for gateway in self.gateways]

    @property
    def daemons(self) -> list[Daemon]:
        return [self.origin, *self.gateways]

    async def status(self, since: dict[str, Any] | None = None) -> dict[str, Any]:
        """The origin's. Its totals count from an earlier status, if one is given."""
        status: dict[str, Any] = json.loads(await get_page(self.origin.endpoint, "-/status"))
        for count, was in since["totals"].items() if since else ():
            status["totals"][count] -= was
        return status

    async def link_bytes(self) -> int:
        """Towards the clients: the kernel's count, or on loopback the origin's since its start."""
        if self.testbed:
            return self.testbed.counters().down
        return int((await self.status())["totals"]["wire"])

    async def settle(self, limit: float = _SETTLE_TIME) -> None:
        """Until every gateway has its final seat, and prefetching and catching up are over."""
        began = changed = runtime.now()
        last = None
        while (now := runtime.now()) < changed + QUIET_TIME:
            status = await self.status()
            sent = [status["totals"][count] for count in ("payload", "catch_up", "repair")]
            seats = {client["seat"] % status["seats"] for client in status["clients"]}
            # A client that lost its identity shares a seat until the origin moves it.
            clashing = len(seats) < min(len(self.gateways), status["seats"])
            if sent != last or clashing or len(status["clients"]) != len(self.gateways):
                last, changed = sent, now
            if changed > began + limit:
                raise XorcastError(
                    f"the origin was not idle with all its clients in {limit:g} s: "
                    f"{len(status['clients'])} of {len(self.gateways)} are connected, "
                    f"in {len(seats)} seats"
                )
            await asyncio.sleep(0.1)

    async def save(self, folder: Path) -> None:
        """Stop all processes, and move their state and caches there."""
        await self.origin.stop()
        await asyncio.gather(*(gateway.stop() for gateway in self.gateways))
        for daemon in self.daemons:
            shutil.move(daemon.folder, folder)

    def crashes(self) -> list[str]:
        """Processes that are gone, and the end of the first traceback in each log."""
        found = [f"{d.name} has exited: {d.last_words()}" for d in self.daemons if not d.running]
        for daemon in self.daemons:
            _, _, trace = daemon.log.read_text(errors="replace").partition("Traceback (most")
            lines = trace.splitlines()[1:]
            if cause := next((line for line in lines if not line.startswith(" ")), None):
                where = [line for line in lines[: lines.index(cause)] if "File" in line][-1:]
                found.append(f"{daemon.name} logged {cause} {''.join(where).strip()}")
        return found


@contextlib.asynccontextmanager
async def deploy(
    library: Path | str | None,
    gateways: int,
    flags: Sequence[str] = (),
    testbed: Testbed | None = None,
    client_flags: Sequence[str] = (),
    saved: Path | None = None,
    cache_sizes: Sequence[int] = (),
) -> AsyncIterator[Deployment]:
    """Yields once all are ready. A str is a URL; `flags` go to `serve`. Nothing outlives us.

    With no library, the flags must name the mounts.
    Each process begins with a copy of its folder in `saved`, which `Deployment.save` has filled.
    The first gateways have the `cache_sizes`, and the others the origin's.
    """
    hosts = [testbed.origin, *testbed.clients] if testbed else [None] * (1 + gateways)
    # Only the testbed's own namespaces can reach its origin's address.
    address = testbed.origin.address if testbed else LOOPBACK
    flags = [*flags, "--insecure"] if testbed else flags
    async with open_yard() as yard:

        async def make(number: int, address: str, folder_flag: str, *arguments: str) -> Daemon:
            name = f"client {number - 1}" if number else "the origin"
            endpoint, home = await yard.reserve(hosts[number], address), yard.folder / str(number)
            if saved:
                await asyncio.to_thread(shutil.copytree, saved / home.name, home)
            own = ["--listen", str(endpoint.address), folder_flag, str(home)]
            return Daemon(name, [*XORCAST, *arguments, *own], endpoint, home, yard.children)

        served = library.absolute() if isinstance(library, Path) else library
        flags = [str(served), *flags] if served else flags
        origin = await make(0, address, "--state-dir", "serve", *flags)
        began = runtime.now()
        await start_all([origin])
        start_seconds, url = runtime.now() - began, f"http://{origin.endpoint.address}"
        sizes = [f"--cache-size={size}" for size in cache_sizes]
        command = "client", url, *client_flags
        clients = [
            await make(1 + number, LOOPBACK, "--cache-dir", *command, *sizes[number : number + 1])
            for number in range(gateways)
        ]
        await start_all(clients)
        yield Deployment(origin, clients, testbed, start_seconds)
