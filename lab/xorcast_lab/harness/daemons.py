"""A server process that can be killed, frozen and started again."""

import asyncio
import contextlib
import os
import re
import signal
from collections.abc import AsyncIterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from xorcast.errors import XorcastError
from xorcast_io import runtime
from xorcast_lab.harness.host import Host
from xorcast_lab.harness.places import LOOPBACK, Endpoint, Place, enter, reserve
from xorcast_lab.harness.processes import Child, Children
from xorcast_lab.harness.reader import get_page
from xorcast_lab.harness.scratch import scratch_folder

_START_TIME = 90.0
_STOP_TIME = 30.0
_POLL = 0.05


@dataclass(eq=False)
class Daemon:
    """It answers /-/health at its endpoint once it is ready, and owns a folder."""

    name: str
    _command: Sequence[str]
    endpoint: Endpoint
    folder: Path
    _children: Children
    _child: Child | None = None

    @property
    def log(self) -> Path:
        return self.folder.with_suffix(".log")

    @property
    def running(self) -> bool:
        return self._child is not None and self._child.process.returncode is None

    async def start(self, *flags: str) -> None:
        """`flags` are added to its command, this time only."""
        # The user's settings could change what is measured, or where datagrams go.
        unset = [f"-u{name}" for name in os.environ if name.startswith("XORCAST_")]
        command = [*self.endpoint.place.prefix, "env", *unset, *self._command, *flags]
        with open(self.log, "ab") as log:
            self._child = await self._children.start_program(
                self.name, command, stderr=log.fileno()
            )

    async def ready(self, health: bool = True) -> None:
        """For a program that has no `health` page, a connection is enough."""
        deadline = runtime.now() + _START_TIME
        while runtime.now() < deadline:
            self._alive()
            with contextlib.suppress(XorcastError, ConnectionRefusedError):
                if health:
                    await get_page(self.endpoint, "-/health")
                else:
                    (await self.endpoint.connect()).close()
                return
            await asyncio.sleep(_POLL)
        raise XorcastError(f"{self.name} was not ready in {_START_TIME:g} s: {self.last_words()}")

    def send_signal(self, number: int) -> None:
        self._alive().process.send_signal(number)

    async def stop(self, number: int = signal.SIGTERM) -> int:
        """Returns the exit code."""
        process = self._alive().process
        process.send_signal(number)
        try:
            async with asyncio.timeout(_STOP_TIME):
                return await process.wait()
        except TimeoutError:
            raise XorcastError(f"{self.name} did not exit in {_STOP_TIME:g} s") from None

    def peak_memory(self) -> int:
        """The most that was ever resident, in bytes. Linux only."""
        found = re.search(r"VmHWM:\s*(\d+) kB", self._proc("status"))
        assert found
        return int(found[1]) << 10

    def memory(self) -> int:
        """What is resident now, in bytes. Linux only."""
        return int(self._proc("statm").split()[1]) * os.sysconf("SC_PAGE_SIZE")

    def cpu_seconds(self) -> float:
        """Linux only."""
        fields = self._proc("stat").rpartition(")")[2].split()
        return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")

    def loop_seconds(self) -> float:
        """The CPU time of its main thread. Linux only."""
        return int(self._proc("schedstat").split()[0]) / 1e9

    def last_words(self) -> str:
        return self.log.read_text(errors="replace").strip().rpartition("\n")[2] or "it said nothing"

    def _proc(self, name: str) -> str:
        return Path(f"/proc/{self._alive().process.pid}/{name}").read_text()

    def _alive(self) -> Child:
        if not (self._child and self.running):
            raise XorcastError(f"{self.name} has exited: {self.last_words()}")
        return self._child


@dataclass(frozen=True)
class Yard:
    """The folders, ports and processes of some daemons, none of which outlives it."""

    folder: Path
    children: Children
    _stack: contextlib.AsyncExitStack
    _places: dict[Host | None, Place]

    async def reserve(self, host: Host | None, address: str = LOOPBACK) -> Endpoint:
        """A port on a testbed's host, or else on this machine."""
        if host not in self._places:
            self._places[host] = await enter(host, self._stack) if host else Place()
        return await reserve(self._places[host], address, self._stack)


@contextlib.asynccontextmanager
async def open_yard() -> AsyncIterator[Yard]:
    async with contextlib.AsyncExitStack() as stack:
        folder = await stack.enter_async_context(scratch_folder())
        yield Yard(folder, await stack.enter_async_context(Children()), stack, {})


async def start_all(daemons: Sequence[Daemon]) -> None:
    for daemon in daemons:
        await daemon.start()
    for daemon in daemons:
        await daemon.ready()
