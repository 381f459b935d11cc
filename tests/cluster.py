"""An origin and its clients on loopback sockets, inside the test's own event loop."""

import asyncio
import contextlib
import random
from fractions import Fraction

from xorcast_client.assembly import assembled
from xorcast_client.link.contact import make_contact
from xorcast_client.link.requests import Outcome, Requests, Step
from xorcast_io.fanout.options import FanOutOptions
from xorcast_io.listen import Address
from xorcast_server.service import serving
from xorcast_server.settings import ServeSettings

CHUNK = 48 << 10


async def eventually(condition, seconds=30):
    async with asyncio.timeout(seconds):
        while not condition():
            await asyncio.sleep(0.01)


def intercept(files, change):
    """`change` sees each request first. It may return another, or an outcome to answer with."""
    requests = files.connection.requests

    def take(step, ticket):
        if step is Step.ASK and (changed := change(ticket.asked)):
            if isinstance(changed, Outcome):
                requests.settle(ticket, changed)
            else:
                ticket.asked = changed
        Requests.take(requests, step, ticket)

    requests.take = take


class Member:
    """One client, with its insides in reach."""

    def __init__(self, files, cache_dir, stack):
        self.cache_dir = cache_dir
        self.store, self.connection, self.files = files.store, files.connection, files
        self.task = files.connect()
        self._stack = stack

    async def fetch(self, name):
        return b"".join([piece async for piece in self.files.read(name)])

    async def stop(self):
        await self._stack.aclose()
        assert self.task.cancelled(), self.task.exception()


class Cluster:
    """By default: four seats that keep half of each chunk, so a full slot costs 2/3 of one."""

    def __init__(self, root):
        self.root = root
        self.library = root / "library"
        self.library.mkdir(parents=True)
        self.members = []
        self.service = None
        self._settings = {
            "folder": self.library,
            "listen": Address("127.0.0.1", 0),
            "clients": 4,
            "share": Fraction(1, 2),
            "cache_size": 8 << 20,
            "chunk_size": CHUNK,
            "state_dir": root / "state",
        }
        self._origin_exit = contextlib.AsyncExitStack()

    @property
    def origin(self):
        return self.service.driver.origin

    @property
    def driver(self):
        return self.service.driver

    def write(self, name, size=CHUNK, seed=""):
        data = random.Random(name + seed).randbytes(size)
        (self.library / name).parent.mkdir(parents=True, exist_ok=True)
        (self.library / name).write_bytes(data)
        return data

    async def start(self, transport=None, **settings):
        """Start the origin, again on the same port and with the same settings if it ran before."""
        self._settings |= settings | ({"fanout": FanOutOptions(transport)} if transport else {})
        context = serving(ServeSettings(**self._settings))
        self.service = await self._origin_exit.enter_async_context(context)
        self._settings["listen"] = Address.parse(self.service.url.partition("://")[2])

    async def stop(self):
        work = self.service and self.service.work
        failure = work and work.done() and not work.cancelled() and work.exception()
        self.service = None
        await self._origin_exit.aclose()
        assert not failure, failure

    async def join(self, name=None, **options):
        cache_dir = self.root / (name or f"cache-{len(self.members)}")
        contact = make_contact(
            self.service.url, self._settings.get("token"), cache_dir.name, **options
        )
        stack = contextlib.AsyncExitStack()
        files = await stack.enter_async_context(assembled(contact, cache_dir))
        self.members.append(member := Member(files, cache_dir, stack))
        await eventually(lambda: member.connection.transport)
        return member

    async def warm(self, count=4, files=4):
        """Clients that all hold their share of the files "0", "1", …; returns the contents."""
        contents = [self.write(str(index)) for index in range(files)]
        members = [await self.join() for _ in range(count)]
        for index, data in enumerate(contents):
            assert await members[0].fetch(str(index)) == data
        await self.settled()
        return contents

    async def settled(self):
        """Until every running client has confirmed a share of every listed chunk."""
        count = sum(not member.task.done() for member in self.members)

        def holding():
            seats, entries = self.origin.reports.settled, self.origin.directory.entries.values()
            return seats.bit_count() == count and all(e.holders & seats == seats for e in entries)

        await eventually(holding)

    async def close(self):
        try:
            for member in self.members:
                await member.stop()
        finally:
            await self.stop()
