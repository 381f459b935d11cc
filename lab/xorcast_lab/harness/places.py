"""Where a server runs, on loopback or in a namespace, and how to connect to it from here."""

import asyncio
import contextlib
import socket
import sys
from collections.abc import Sequence
from dataclasses import dataclass

from xorcast.errors import XorcastError
from xorcast_io.listen import Address
from xorcast_lab.harness.processes import Children
from xorcast_lab.harness.testbed import Host

LOOPBACK = "127.0.0.1"

# A socket stays in the namespace that made it, so one process can load every gateway over that
# gateway's own loopback. This makes one for each byte of its input, and ends with its input.
_SOCKET_MAKER = """
import contextlib, socket
with contextlib.suppress(OSError):
    launcher = socket.socket(fileno=0)
    while launcher.recv(1):
        with socket.socket() as made:
            socket.send_fds(launcher, [b"."], [made.fileno()])
"""


class Place:
    """This machine's own network."""

    @property
    def prefix(self) -> Sequence[str]:
        """Put before a command to run it here."""
        return ()

    async def new_socket(self) -> socket.socket:
        return socket.socket()


@dataclass(eq=False)
class _Namespace(Place):
    _host: Host
    _maker: socket.socket

    @property
    def prefix(self) -> Sequence[str]:
        return self._host.prefix

    async def new_socket(self) -> socket.socket:
        return await asyncio.to_thread(self._fetch)

    def _fetch(self) -> socket.socket:
        with contextlib.suppress(OSError):
            self._maker.sendall(b".")
            if made := socket.recv_fds(self._maker, 1, 1)[1]:
                return socket.socket(fileno=made[0])
        raise XorcastError(f"cannot make a socket in {self._host.name}")


async def enter(host: Host, stack: contextlib.AsyncExitStack) -> Place:
    """A testbed's namespace as a place, until the stack closes."""
    ours, theirs = socket.socketpair()
    stack.enter_context(ours)
    children = await stack.enter_async_context(Children())
    with theirs:
        command = [*host.prefix, sys.executable, "-ISc", _SOCKET_MAKER]
        await children.start(f"the socket maker in {host.name}", command, stdin=theirs.fileno())
    return _Namespace(host, ours)


@dataclass(frozen=True)
class Endpoint:
    """An address, as seen from a place."""

    address: Address
    place: Place

    async def connect(self) -> socket.socket:
        made = await self.place.new_socket()
        try:
            made.setblocking(False)
            await asyncio.get_running_loop().sock_connect(made, tuple(self.address))
        except BaseException:
            made.close()
            raise
        return made


async def reserve(place: Place, host: str, stack: contextlib.AsyncExitStack) -> Endpoint:
    """A free port. Linux lets us hold it, so that it is still free when a server restarts."""
    holder = stack.enter_context(await place.new_socket())
    holder.bind((host, 0))
    holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    address = Address(*holder.getsockname())
    if sys.platform != "linux":
        holder.close()
    return Endpoint(address, place)
