"""Web servers on the origin's side of a testbed's link, each at an address of its own.

The sites can reach them too, so a request that goes past a gateway succeeds, and is noted.
"""

import contextlib
import ipaddress
import socket
from collections.abc import AsyncIterator, Callable
from dataclasses import dataclass
from typing import NamedTuple

from aiohttp import web

from xorcast_lab.harness.daemons import Yard, open_yard
from xorcast_lab.harness.installing.authority import Authority
from xorcast_lab.harness.installing.pages import Handler, cdn_headers
from xorcast_lab.harness.places import Place, enter
from xorcast_lab.harness.testbed import Testbed

MAX_SERVERS = 20
_FIRST = 10  # addresses after the origin's


class Visit(NamedTuple):
    from_site: bool  # and not from the origin
    method: str
    url: str  # without its query
    status: int


@dataclass(frozen=True)
class Server:
    address: str
    url: str  # with no slash at its end
    pages: dict[str, Handler]  # by decoded path. One that ends with * takes all below


class Internet:
    def __init__(
        self, testbed: Testbed, yard: Yard, place: Place, stack: contextlib.AsyncExitStack
    ) -> None:
        self.yard, self.place, self.stack = yard, place, stack
        self.visits: list[Visit] = []
        self._testbed = testbed
        first = ipaddress.ip_address(testbed.origin.address) + _FIRST
        self._free = [str(first + number) for number in range(MAX_SERVERS)]
        self.authority = Authority(yard.folder, self._free)

    async def serve(
        self, tls: bool = True, headers: Callable[[], dict[str, str]] = cdn_headers
    ) -> Server:
        """A new server, on its scheme's own port. The caller adds the pages."""
        address, sites = self._free.pop(0), {host.address for host in self._testbed.clients}
        server = Server(address, f"{'https' if tls else 'http'}://{address}", {})

        async def answer(request: web.BaseRequest) -> web.StreamResponse:
            below = "/".join(request.path.split("/")[:2]) + "/*"
            page = server.pages.get(request.path) or server.pages.get(below)
            response = await page(request) if page else web.Response(status=404, text="Not Found")
            response.headers.extend(headers())
            url = server.url + request.path
            self.visits.append(Visit(request.remote in sites, request.method, url, response.status))
            return response

        await self._testbed.origin.ip(f"address add {address}/32 dev lo")
        listener = self.stack.enter_context(await self.place.new_socket())
        listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        listener.bind((address, 443 if tls else 80))
        runner = web.ServerRunner(web.Server(answer, access_log=None), shutdown_timeout=1)
        await runner.setup()
        self.stack.push_async_callback(runner.cleanup)
        context = self.authority.context if tls else None
        await web.SockSite(runner, listener, ssl_context=context).start()
        return server


@contextlib.asynccontextmanager
async def open_internet(testbed: Testbed) -> AsyncIterator[Internet]:
    async with open_yard() as yard, contextlib.AsyncExitStack() as stack:
        yield Internet(testbed, yard, await enter(testbed.origin, stack), stack)
