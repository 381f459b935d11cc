"""IP multicast on a network, and loopback broadcast on one Linux machine."""

import asyncio
import contextlib
import errno
import ipaddress
import socket
import struct
import sys
import time

from xorcast.repair.datagrams import Burst
from xorcast.repair.rate import RateControl
from xorcast.wire.messages import Offer
from xorcast_io.fanout.base import Peer, Wake, log
from xorcast_io.fanout.datagram import DatagramFanOut
from xorcast_io.fanout.options import DEFAULT_GROUP, LOOPBACK_BROADCAST, FanOutOptions, Reception
from xorcast_io.fanout.tuner import Tuner
from xorcast_io.listen import Address

DATAGRAM_SIZE = 1472  # fills a 1,500-byte MTU
FRAMING = 42  # Ethernet, IP and UDP headers
_LINUX = sys.platform == "linux"
_LOOPBACK = "127.0.0.1"
_LOOPBACK_RATE = 125e6
_BUFFER_SIZE = 4 << 20
_BATCH_SIZE, _BATCH_COUNT = 65_000, 64  # what the kernel takes in one call
_READS = 256  # in one turn of the event loop
_LONGEST_NAP = 0.02
# Linux has these, and Python's socket module does not name them.
_UDP_SEGMENT, _UDP_GRO = 103, 104
_SO_TIMESTAMP, _SO_RCVBUFFORCE = 29, 33
_IP_MTU_DISCOVER, _IP_PMTUDISC_DO = 10, 2
_TIMEVAL = struct.Struct("ll")


def _interface_of(local_address: str) -> str:
    """The IPv4 address of the interface that a connection uses."""
    address = ipaddress.ip_address(local_address)
    if isinstance(address, ipaddress.IPv6Address) and address.ipv4_mapped:
        address = address.ipv4_mapped
    if address.is_loopback:
        return _LOOPBACK
    if address.version == 6:
        raise OSError("the connection uses IPv6; name an IPv4 address with --interface")
    return str(address)


def _age(stamp: bytes) -> float:
    """Seconds since the kernel stamped a datagram, unless the clock was set meanwhile."""
    seconds, microseconds = _TIMEVAL.unpack(stamp) if stamp else (0, 0)
    age: float = time.time() - seconds - microseconds / 1e6
    return age if 0 < age < 10 else 0.0


class UdpFanOut(DatagramFanOut):
    """Sends on the interface that clients connect to, so nothing leaves a machine unasked."""

    name = "udp"

    def __init__(self, options: FanOutOptions, local: bool, wake: Wake, patience: float) -> None:
        link_rate = options.link_rate and options.link_rate / 8
        rate = RateControl(link_rate, _LOOPBACK_RATE) if local else RateControl(link_rate)
        super().__init__(options.datagram_size or DATAGRAM_SIZE, FRAMING, rate, wake, patience)
        self._options = options
        self._socket: socket.socket | None = None
        self._interface = ""
        self._group = Address("", 0)
        self._segmenting = _LINUX
        self._complaint = 0

    async def run(self) -> None:
        try:
            await super().run()
        finally:
            if self._socket:
                self._socket.close()

    def _locate(self, peer: Peer) -> tuple[str, int, str]:
        interface = self._options.interface or _interface_of(peer.channel.meter.local_address)
        # A network outranks loopback, since local clients can hear its multicast too.
        outranks = interface != _LOOPBACK and (
            self._interface == _LOOPBACK or len(self._peers) == 1
        )
        if not self._socket:
            self._open(interface)
        elif outranks and interface != self._interface:
            self._open(interface)
            self._start_over(f"the datagrams have moved to {interface}", but=peer)
        return *self._group, self._interface

    def _open(self, interface: str) -> None:
        sending = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
        try:
            sending.setblocking(False)
            sending.bind((interface, 0))
            sending.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, _BUFFER_SIZE)
            if interface == _LOOPBACK and _LINUX and not self._options.group:
                group = Address(LOOPBACK_BROADCAST, sending.getsockname()[1])
            else:
                group = Address.parse(self._options.group or DEFAULT_GROUP)
            if group.host == LOOPBACK_BROADCAST:
                sending.setsockopt(socket.SOL_SOCKET, socket.SO_BROADCAST, 1)
            else:
                packed = socket.inet_aton(interface)
                sending.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_IF, packed)
                sending.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_TTL, self._options.ttl)
            if _LINUX:  # one lost fragment would lose a datagram, so let the probe fail instead
                sending.setsockopt(socket.IPPROTO_IP, _IP_MTU_DISCOVER, _IP_PMTUDISC_DO)
        except OSError:
            sending.close()
            raise
        if self._socket:
            self._socket.close()
        self._socket, self._interface, self._group = sending, interface, group

    async def _send(self, burst: Burst) -> None:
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
        assert self._socket
        for _ in range(1000):
            try:
                self._socket.sendmsg([data], extras, 0, self._group)
                return None
            except OSError as error:
                if error.errno in (errno.EAGAIN, errno.ENOBUFS):
                    await asyncio.sleep(0.001)  # the interface's queue is full
                    continue
                unsegmented = extras and error.errno in (errno.EINVAL, errno.EIO)
                if error.errno != self._complaint and not unsegmented:
                    log.warning("cannot send to %s: %s", self._group, error.strerror)
                    self._complaint = error.errno or 0
                return error.errno
        return errno.EAGAIN


class UdpTuner(Tuner):
    _socket: socket.socket | None = None
    _nap: asyncio.TimerHandle | None = None

    async def _open(self, offer: Offer, reception: Reception) -> int:
        interface = reception.interface or _interface_of(self._channel.meter.local_address)
        if interface == _LOOPBACK and not reception.interface:
            interface = offer.source  # the origin is on this machine
        self._socket = receiving = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
        receiving.setblocking(False)
        receiving.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        receiving.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _BUFFER_SIZE)
        for level, option, value in (
            (socket.SOL_SOCKET, _SO_RCVBUFFORCE, _BUFFER_SIZE),
            (socket.IPPROTO_UDP, _UDP_GRO, 1),
            (socket.SOL_SOCKET, _SO_TIMESTAMP, 1),
        ):
            if _LINUX:
                with contextlib.suppress(OSError):  # needs root; needs Linux 5.0
                    receiving.setsockopt(level, option, value)
        receiving.bind((offer.address, offer.port))
        if offer.address != LOOPBACK_BROADCAST:
            membership = socket.inet_aton(offer.address) + socket.inet_aton(interface)
            receiving.setsockopt(socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP, membership)
        self._space = memoryview(bytearray(320 << 10))
        self._listen(receiving)
        # The kernel may have granted less than we asked, and charges each datagram an overhead.
        granted = receiving.getsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF)
        return granted // (3 * offer.datagram_size // 2 + 512)

    async def _close(self) -> None:
        if self._nap:
            self._nap.cancel()
        if self._socket:
            asyncio.get_running_loop().remove_reader(self._socket)
            self._socket.close()

    def _listen(self, receiving: socket.socket) -> None:
        asyncio.get_running_loop().add_reader(receiving, self._read, receiving)

    def _read(self, receiving: socket.socket) -> None:
        """Datagrams of one size are laid end to end, and fed as one batch."""
        space, stamp, drained = self._space, b"", False
        first = end = batch_step = 0
        for _ in range(_READS):
            try:
                size, extras, _, _ = receiving.recvmsg_into([space[end:]], 128)
            except OSError:
                drained = True
                break
            step, earlier = size or 1, stamp
            for _, kind, value in extras:
                if kind == _UDP_GRO:  # the kernel has joined datagrams of this size
                    step = int.from_bytes(value, sys.byteorder)
                elif kind == _SO_TIMESTAMP:
                    stamp = value
            if batch_step and (step != batch_step or (end - first) % step):
                self._feed(space[first:end], batch_step, _age(earlier))
                first = end
            end, batch_step = end + size, step
            if len(space) - end < 1 << 16:
                break
        if batch_step:
            self._feed(space[first:end], batch_step, _age(stamp))
        self._digest()
        # Waking for each datagram costs more than reading it, so let those that are due gather.
        slack = self.receiver.slack() if self.receiver else 0.0
        if drained and slack >= 0.001:
            loop = asyncio.get_running_loop()
            loop.remove_reader(receiving)
            self._nap = loop.call_later(min(slack, _LONGEST_NAP), self._listen, receiving)
