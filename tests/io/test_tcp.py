import socket
import struct
import sys

import aiohttp
import pytest
from aiohttp import web

from xorcast_io.listen import Address, listening
from xorcast_io.tcp import TcpMeter

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="it is about Linux's sockets")


class Counted:
    """A socket with the kernel's `struct tcp_info`, at the offsets of linux/tcp.h."""

    family = socket.AF_INET6

    def __init__(self, address):
        self.getsockname = lambda: (address, 80)
        self.dup = lambda: self
        self.setsockopt = lambda *option: None
        self.segments = 0

    def getsockopt(self, level, option, size):
        info = bytearray(size)
        struct.pack_into("II", info, 136, self.segments % 2**32, self.segments // 2 % 2**32)
        return bytes(info)


@pytest.mark.parametrize(("address", "header"), [("::1", 86), ("::ffff:127.0.0.1", 66)])
def test_headers_are_counted_beyond_32_bits_of_segments(address, header):
    meter = TcpMeter(raw := Counted(address))
    for raw.segments in range(2**31, 5 * 2**32, 2**31):
        assert meter.totals() == (raw.segments * header, raw.segments // 2 * header)


def test_the_kernels_queue_is_limited_though_python_lacks_the_name(monkeypatch):
    monkeypatch.delattr(socket, "TCP_NOTSENT_LOWAT", raising=False)
    with socket.socket() as raw:
        TcpMeter(raw).close()
        assert raw.getsockopt(socket.IPPROTO_TCP, 25) == 128 << 10


@pytest.mark.skipif(not socket.has_dualstack_ipv6(), reason="no IPv6 here")
async def test_listening_on_every_ipv6_address_takes_ipv4_too():
    async with (
        listening(web.Application(), Address.parse("[::]:0")) as address,
        aiohttp.ClientSession() as http,
        http.get(f"http://127.0.0.1:{address.port}/") as response,
    ):
        assert response.status == 404
