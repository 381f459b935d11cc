"""This machine's interfaces, and a socket that sends datagrams on one of them."""

import asyncio
import errno
import ipaddress
import socket
import struct
import sys
from typing import NamedTuple

from xorcast.repair.datagrams import Burst
from xorcast_io.fanout.base import log
from xorcast_io.fanout.options import DEFAULT_GROUP, LOOPBACK_BROADCAST, FanOutOptions
from xorcast_io.listen import Address

LOOPBACK = "127.0.0.1"
_LINUX = sys.platform == "linux"
_BUFFER_SIZE = 4 << 20
_BATCH_SIZE, _BATCH_COUNT = 65_000, 64  # what the kernel takes in one call
# Linux has these, and Python's socket module does not name them.
_UDP_SEGMENT = 103
_IP_MTU_DISCOVER, _IP_PMTUDISC_DO = 10, 2


class Interface(NamedTuple):
    number: int  # the system's; an interface that is made anew gets another
    addresses: tuple[str, ...]  # of IPv4; the one that it was found by is first


def find_interface(text: str) -> Interface | None:
    """The interface that has this address, if one does. All of loopback has the number 0."""
    try:
        address = ipaddress.ip_address(text.partition("%")[0])
    except ValueError:
        return None
    address = getattr(address, "ipv4_mapped", None) or address
    if address.is_loopback:
        return Interface(0, (LOOPBACK,))
    import ifaddr  # only now, since importing it starts a process

    known = [
        (adapter.index or -1, ip.ip if isinstance(ip.ip, str) else ip.ip[0])
        for adapter in ifaddr.get_adapters()
        for ip in adapter.ips
    ]
    for number, own in known:
        if ipaddress.ip_address(own) == address:
            usable = [one for other, one in known if other == number and ":" not in one]
            return Interface(number, tuple(sorted(usable, key=own.__ne__)))
    return None


def interface_at(address: str) -> Interface:
    """OSError if there is none that multicast can use."""
    if not ((interface := find_interface(address)) and interface.addresses):
        raise OSError(f"{address} is on no interface with IPv4 here; name one with --interface")
    return interface


class Outlet:
    def __init__(self, address: str, options: FanOutOptions) -> None:
        sending = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
        try:
            sending.setblocking(False)
            sending.bind((address, 0))
            sending.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, _BUFFER_SIZE)
            if address == LOOPBACK and _LINUX and not options.group:
                group = Address(LOOPBACK_BROADCAST, sending.getsockname()[1])
            else:
                group = Address.parse(options.group or DEFAULT_GROUP)
            if group.host == LOOPBACK_BROADCAST:
                sending.setsockopt(socket.SOL_SOCKET, socket.SO_BROADCAST, 1)
            else:
                packed = socket.inet_aton(address)
                sending.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_IF, packed)
                sending.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_TTL, options.ttl)
            if _LINUX:  # one lost fragment would lose a datagram, so let the probe fail instead
                sending.setsockopt(socket.IPPROTO_IP, _IP_MTU_DISCOVER, _IP_PMTUDISC_DO)
        except OSError:
            sending.close()
            raise
        self.address, self.group = address, group
        self.seats = 0  # whose datagrams leave here, as bits
        self._socket = sending
        self._segmenting = _LINUX
        self._complaint = 0

    def close(self) -> None:
        self._socket.close()

    async def send(self, burst: Burst) -> None:
        rest = memoryview(burst.data)
        while rest:
            count = max(1, min(_BATCH_COUNT, _BATCH_SIZE // burst.step)) if self._segmenting else 1
            batch = rest[: count * burst.step]
            segments = [(socket.IPPROTO_UDP, _UDP_SEGMENT, struct.pack("H", burst.step))]
            error = await self._send_once(batch, segments if len(batch) > burst.step else [])
            if error in (errno.EINVAL, errno.EIO) and len(batch) > burst.step:
                self._segmenting = False
            elif error:
                return
            else:
                rest = rest[len(batch) :]

    async def _send_once(
        self, data: memoryview, extras: list[tuple[int, int, bytes]]
    ) -> int | None:
        """Returns the error's number, if there is one."""
        for _ in range(1000):
            if self._socket.fileno() < 0:  # its last client left while we waited
                return errno.EBADF
            try:
                self._socket.sendmsg([data], extras, 0, self.group)
                return None
            except OSError as error:
                if error.errno in (errno.EAGAIN, errno.ENOBUFS):
                    await asyncio.sleep(0.001)  # the interface's queue is full
                    continue
                unsegmented = extras and error.errno in (errno.EINVAL, errno.EIO)
                explained = unsegmented or error.errno == errno.EMSGSIZE  # the probes find the MTU
                if error.errno != self._complaint and not explained:
                    text = "cannot send to %s from %s: %s"
                    log.warning(text, self.group, self.address, error.strerror)
                    self._complaint = error.errno or 0
                return error.errno
        return errno.EAGAIN
