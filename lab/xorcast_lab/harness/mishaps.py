"""What operators, strangers and links do to a running service. No process ends by these."""

import asyncio
import contextlib
import os
import random
import shutil
from pathlib import Path

from xorcast.wire import messages
from xorcast.wire.messages import Held, Hello
from xorcast_io.channel import PATH
from xorcast_lab.harness.deployment import Deployment
from xorcast_lab.harness.testbed import INTERFACE, Testbed

OF_LIBRARY = ("swap", "unmount", "chmod", "append", "replace")
OF_PEERS = ("outsiders", "flood")
OF_LINK = ("cut", "loss", "unplug", "narrow", "slow", "rivals")
WORDS = {
    "swap": "swap the library's link",
    "unmount": "unmount the library",
    "chmod": "chmod and link every file",
    "append": "append to a file",
    "replace": "replace a file",
    "outsiders": "open silent connections",
    "flood": "flood the origin and read nothing",
    "cut": "cut a client's multicast",
    "loss": "lose a fifth of a client's packets",
    "unplug": "unplug a client",
    "narrow": "narrow a client's MTU",
    "slow": "slow the link down",
    "rivals": "run TCP downloads beside",
}
GROWING, CHANGING = "growing.bin", "changing.bin"
_LOSSY = """
add table ip mishap
add chain ip mishap loss { type filter hook prerouting priority -400; }
add rule ip mishap loss meta l4proto { tcp, udp } iifname != "lo" numgen random mod 10 < 2 drop
"""
_RIVALS = 4
_OUTSIDERS = 200
_FLOOD = 20  # batches of 10,000 messages
_APPENDED = 16  # bytes at a time: the library's size sets the share, and should hardly change


class ServedLibrary:
    """A link to a copy of `reference`, which stays as it is for readers to compare with."""

    def __init__(self, reference: Path, folder: Path) -> None:
        self.link = folder / "current"
        self.absences = 0  # odd while it is unmounted
        first = (reference / CHANGING).read_bytes()
        self.versions = [first, first[::-1]]
        self._reference = reference
        self._folder = folder
        self._release = 0
        self._turn = asyncio.Lock()
        (folder / "empty").mkdir()
        self._deploy()

    async def suffer(self, kind: str, seconds: float) -> None:
        async with self._turn:
            if kind == "swap":
                self._deploy()
            elif kind == "unmount":
                self.absences += 1
                self._point("empty")
                await asyncio.sleep(seconds)
                self._point(str(self._release))
                self.absences += 1
            elif kind == "chmod":
                for path in self.link.iterdir():
                    path.chmod(path.stat().st_mode ^ 0o040)
                    os.link(path, self._folder / "link")
                    os.unlink(self._folder / "link")
            elif kind == "append":
                with open(self.link / GROWING, "ab", buffering=0) as file:
                    for _ in range(int(100 * seconds)):
                        file.write(bytes(_APPENDED))
                        await asyncio.sleep(0.01)
            else:
                self.versions.reverse()
                (self._folder / "next").write_bytes(self.versions[0])
                os.replace(self._folder / "next", self.link / CHANGING)

    def _deploy(self) -> None:
        self._release += 1
        shutil.copytree(self._reference, self._folder / str(self._release))
        self._point(str(self._release))
        shutil.rmtree(self._folder / str(self._release - 1), ignore_errors=True)

    def _point(self, target: str) -> None:
        (self._folder / "next").symlink_to(target)
        os.replace(self._folder / "next", self.link)


async def pester(deployment: Deployment, kind: str, seconds: float) -> None:
    """From the origin's own host. It may be down or frozen meanwhile."""
    endpoint = deployment.origin.endpoint
    with contextlib.suppress(OSError, EOFError), contextlib.ExitStack() as sockets:
        async with asyncio.timeout(seconds + 10):
            if kind == "outsiders":
                for _ in range(_OUTSIDERS):
                    sockets.enter_context(await endpoint.connect())
            else:
                await _flood(deployment, sockets)
            await asyncio.sleep(seconds)


async def _flood(deployment: Deployment, sockets: contextlib.ExitStack) -> None:
    """Each unlisted share that a client names brings it a tiny frame."""
    made = sockets.enter_context(await deployment.origin.endpoint.connect())
    loop = asyncio.get_running_loop()
    upgrade = (
        f"GET {PATH} HTTP/1.1\r\nHost: x\r\nUpgrade: websocket\r\nConnection: Upgrade\r\n"
        f"Sec-WebSocket-Version: 13\r\nSec-WebSocket-Key: {'A' * 22}==\r\n\r\n"
    )
    await loop.sock_sendall(made, upgrade.encode())
    await loop.sock_recv(made, 4096)
    claims = [messages.encode(Held(((1, b""),)))] * 10_000
    greeting = [messages.encode(Hello(1, b"flood", "flood"))]
    for batch in map(messages.batch, [greeting, *[claims] * _FLOOD]):
        size = bytes([0x80 | len(batch)]) if len(batch) < 126 else b"\xff" + len(batch).to_bytes(8)
        await loop.sock_sendall(made, b"\x82" + size + bytes(4) + batch)  # binary, masked by zeros


async def disturb(testbed: Testbed, kind: str, client: int, seconds: float) -> None:
    host, rate = testbed.clients[client], testbed.link.rate
    async with contextlib.AsyncExitStack() as undo:
        if kind == "cut":
            await testbed.cut_multicast(client)
            undo.push_async_callback(testbed.restore_multicast, client)
        elif kind == "loss":
            await host.nft("--file", "-", script=_LOSSY)
            undo.push_async_callback(host.nft, "delete", "table", "ip", "mishap")
        elif kind == "unplug":
            await testbed.site.ip(f"link set port{client} down")
            undo.push_async_callback(testbed.site.ip, f"link set port{client} up")
        elif kind == "narrow":
            await host.ip(f"link set {INTERFACE} mtu 1280")
            undo.push_async_callback(host.ip, f"link set {INTERFACE} mtu 1500")
        elif kind == "rivals" and testbed.rivals:
            await testbed.rivals.run(_RIVALS)
            undo.push_async_callback(testbed.rivals.run, 0)
        elif kind == "slow" and rate:
            await testbed.shape(rate / 100)
            undo.push_async_callback(testbed.shape, rate)
        await asyncio.sleep(seconds)


def flip_a_bit(path: Path, rng: random.Random) -> None:
    """In a byte that is in use, as far as that shows."""
    data = bytearray(path.read_bytes())
    version = 63  # a later format is refused, as it should be
    data[rng.choice([i for i, byte in enumerate(data) if byte and i != version])] ^= (
        1 << rng.randrange(8)
    )
    path.write_bytes(data)
