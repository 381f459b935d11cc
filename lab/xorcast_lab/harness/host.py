"""A network namespace, held by a child process, and the commands that set it up."""

import asyncio
import subprocess
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from xorcast.errors import UserError, XorcastError
from xorcast_lab.harness.link import FULL_MTU
from xorcast_lab.harness.processes import Child, Children, find_program

INTERFACE = "eth0"  # of every host but the site


class Counters(NamedTuple):
    """What has crossed the link, as packets of at most 1,500 bytes with Ethernet headers."""

    down: int
    up: int
    packets_down: int
    packets_up: int


class Host:
    """One namespace."""

    def __init__(self, holder: Child, address: str, rootless: bool) -> None:
        self.name = holder.name
        self.address = address
        self._holder = holder
        self._user = ["--user", "--preserve-credentials"] if rootless else []

    @property
    def pid(self) -> int:
        # A dead holder's number could come to name a process on the real network.
        if self._holder.process.returncode is not None:
            raise XorcastError(f"{self.name} is gone")
        return self._holder.process.pid

    @property
    def prefix(self) -> list[str]:
        """Put before a command to run it here. The command keeps the process id."""
        return [find_program("nsenter", "util-linux"), f"--target={self.pid}", "--net", *self._user]

    def counters(self) -> Counters:
        """Of its interface: `down` is what it has sent."""
        table = Path(f"/proc/{self.pid}/net/dev").read_text()
        fields = table.partition(f"{INTERFACE}:")[2].split()
        return Counters(int(fields[8]), int(fields[0]), int(fields[9]), int(fields[1]))

    async def call(self, *command: str, script: str = "") -> str:
        """Run a short command here, and return its output."""
        line, given = [*self.prefix, *command], script.encode()
        done = await asyncio.to_thread(subprocess.run, line, input=given, capture_output=True)
        if done.returncode:
            cause = _first_line(done.stderr) or f"exit code {done.returncode}"
            raise UserError(f"{Path(command[0]).name} failed in {self.name}: {cause}")
        return done.stdout.decode()

    async def ip(self, *lines: str) -> None:
        await self.call(find_program("ip", "iproute2"), "-batch", "-", script="\n".join(lines))

    async def offload(self, device: str, features: str) -> None:
        await self.call(find_program("ethtool", "ethtool"), "-K", device, *features.split())

    async def nft(self, *arguments: str, script: str = "") -> str:
        return await self.call(find_program("nft", "nftables"), *arguments, script=script)


async def hold_namespace(holders: Children, name: str, unshare: Sequence[str]) -> Child:
    holder = await holders.start(name, [*unshare, "cat"], stderr=subprocess.STDOUT)
    assert holder.process.stdout
    # Until `cat` echoes, the process may still be in the namespace that it came from.
    holder.tell()
    if (line := await holder.process.stdout.readline()) != b"{}\n":
        raise UserError(
            f"the testbed cannot make {name} ({_first_line(line)}): it needs root with "
            "CAP_SYS_ADMIN and CAP_NET_ADMIN, or unprivileged user namespaces"
        )
    return holder


def raise_device(device: str, mtu: int = FULL_MTU) -> list[str]:
    """With no IPv6 address, a device sends no IPv6."""
    return [f"link set {device} addrgenmode none", f"link set {device} mtu {mtu} up"]


def _first_line(text: bytes) -> str:
    return text.decode(errors="replace").strip().partition("\n")[0]
