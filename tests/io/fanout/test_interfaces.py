"""Which interfaces the datagrams leave on, with real processes in the testbed's namespaces."""

import asyncio
import contextlib
import json

import pytest

from commands import XORCAST
from namespaces import needs_testbed
from xorcast.errors import XorcastError
from xorcast_io.listen import Address
from xorcast_lab.harness.places import Endpoint, enter
from xorcast_lab.harness.processes import Children
from xorcast_lab.harness.reader import get_page
from xorcast_lab.harness.testbed import Link, open_testbed

pytestmark = [needs_testbed, pytest.mark.smoke]

DATA = bytes(range(256)) * 2048
PROXY = """
import asyncio

async def pump(reader, writer):
    while data := await reader.read(65536):
        writer.write(data)

async def relay(reader, writer):
    far_reader, far_writer = await asyncio.open_connection("127.0.0.1", 8470)
    await asyncio.gather(pump(reader, far_writer), pump(far_reader, writer))

async def main():
    await (await asyncio.start_server(relay, "0.0.0.0", 80)).serve_forever()

asyncio.run(main())
"""


class Site:
    def __init__(self, testbed, children, stack, folder):
        self.testbed, self.children, self.stack, self.folder = testbed, children, stack, folder

    async def start(self, host, port, *arguments):
        await self.children.start_program("it", [*host.prefix, *XORCAST, *map(str, arguments)])
        return Endpoint(Address("127.0.0.1", port), await enter(host, self.stack))

    async def serve(self, listen):
        (library := self.folder / "library").mkdir()
        for name in "ab":
            (library / name).write_bytes(name.encode() + DATA)
        flags = ["--insecure", "--listen", listen, "--state-dir", self.folder / "state"]
        return await self.start(self.testbed.origin, 8470, "serve", library, *flags)

    async def client(self, number, url):
        cache = self.folder / str(number)
        return await self.start(
            self.testbed.clients[number], 8480, "client", url, "--cache-dir", cache
        )

    async def plug(self):
        """A second subnet, straight from the origin to client 1."""
        origin, client = self.testbed.origin, self.testbed.clients[1]
        await origin.ip(
            "link add two address 02:00:00:00:00:01 type veth "
            f"peer name two address 02:00:00:00:00:02 netns {client.pid}"
        )
        for number, host in ((1, origin), (2, client)):
            await host.ip(f"address add 10.86.0.{number}/24 dev two", "link set two up")


@pytest.fixture
async def site(tmp_path):
    async with (
        open_testbed(2, Link()) as testbed,
        Children() as children,
        contextlib.AsyncExitStack() as stack,
    ):
        yield Site(testbed, children, stack, tmp_path)


async def status(endpoint):
    return json.loads(await get_page(endpoint, "-/status"))


async def on(transport, *gateways):
    async with asyncio.timeout(90):
        for gateway in gateways:
            while True:
                with contextlib.suppress(XorcastError):
                    if (await status(gateway))["transport"] == transport:
                        break
                await asyncio.sleep(0.1)


async def test_two_subnets_and_an_interface_that_is_made_anew(site):
    origin = await site.serve("[::]:8470")
    near = await site.client(0, f"{site.testbed.origin.address}:8470")
    await site.plug()
    far = await site.client(1, "10.86.0.1:8470")
    await on("udp", near, far)
    assert await get_page(near, "a") == b"a" + DATA
    told = await status(origin)
    assert told["fallbacks"] == 0 and 2 < told["totals"]["wire"] / (1 << 19) < 2.5

    await site.testbed.origin.ip("link delete two")
    await site.plug()
    assert await get_page(far, "b") == b"b" + DATA
    await on("udp", near, far)
    assert (await status(origin))["fallbacks"] == 1


async def test_two_addresses_of_one_interface_cost_one_copy(site):
    await site.testbed.origin.ip("address add 10.84.0.9/16 dev eth0")
    await site.serve("0.0.0.0:8470")
    gateways = [await site.client(n, f"10.84.0.{host}:8470") for n, host in enumerate((1, 9))]
    await on("udp", *gateways)
    await get_page(gateways[0], "a")
    assert 1 < site.testbed.counters().down / (1 << 19) < 1.25


async def test_behind_a_reverse_proxy(site):
    await site.serve("127.0.0.1:8470")
    await site.children.start_program("it", [*site.testbed.origin.prefix, XORCAST[0], "-c", PROXY])
    await on("udp", gateway := await site.client(0, site.testbed.origin.address))
    assert await get_page(gateway, "a") == b"a" + DATA
