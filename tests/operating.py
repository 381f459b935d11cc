"""An origin with the operator's API, and gateways that come and go, in the test's own loop."""

import contextlib

import aiohttp

from cluster import Cluster, eventually
from xorcast_client.link.contact import make_contact
from xorcast_client.service import serving
from xorcast_io.listen import Address


class Fleet:
    def __init__(self, root):
        self.cluster, self.root, self.sites = Cluster(root), root, {}
        self.stack, self._exits = contextlib.AsyncExitStack(), {}

    async def start(self, *sites, **settings):
        self.stack.push_async_callback(self.cluster.close)
        await self.cluster.start(**{"share": None} | settings)
        self.url = self.cluster.service.url
        self.http = await self.stack.enter_async_context(aiohttp.ClientSession())
        for name in sites:
            await self.join(name)

    async def join(self, name, connected=True, cache_size=None):
        """Returns its `Files`."""
        stack = self._exits[name] = await self.stack.enter_async_context(
            contextlib.AsyncExitStack()
        )
        place = make_contact(self.url, name=name), Address("127.0.0.1", 0), self.root / name
        self.sites[name] = await stack.enter_async_context(serving(*place, cache_size=cache_size))
        files = self.files(name)
        await eventually(lambda: files.connection.transport or not connected)
        return files

    def files(self, name):
        return self.sites[name].gateway.files

    async def leave(self, name):
        await self._exits.pop(name).aclose()
        await eventually(lambda: all(p.name != name for p in self.cluster.driver.peers.values()))

    async def call(self, route, method="POST", headers=None, **body):
        url = f"{self.url}/-/{route}"
        async with self.http.request(method, url, json=body or None, headers=headers) as response:
            return response.status, await response.json()

    async def push(self, *paths, **terms):
        """Until it is done."""
        status, push = await self.call("pushes", paths=paths, **terms)
        assert status == 201, push
        await eventually(
            lambda: all(p["state"] == "done" for p in self.cluster.driver.pushes.status()["pushes"])
        )
        return push

    async def get(self, site, path):
        async with self.http.get(self.sites[site].url + path) as response:
            return await response.read() if response.status == 200 else response.status

    def holders(self, data):
        """The folders, but for the library, in which a file has the start of those bytes."""
        files = (path for path in self.root.rglob("*") if path.is_file())
        found = {p.relative_to(self.root).parts[0] for p in files if data[:64] in p.read_bytes()}
        return found - {"library"}
