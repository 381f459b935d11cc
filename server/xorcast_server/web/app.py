"""The origin's HTTP face: the clients' WebSocket, health, status, metrics and the live page."""

import asyncio
import base64
import contextlib
import hmac
import logging
from collections.abc import AsyncIterator
from importlib import resources

from aiohttp import WebSocketError, web

from xorcast.errors import XorcastError
from xorcast.limits import MAX_CLIENTS, MAX_MESSAGE_SIZE
from xorcast.wire.messages import FROM_CLIENT
from xorcast_io import runtime
from xorcast_io.channel import HEARTBEAT, PATH, UNREAD, Channel
from xorcast_io.metrics import CONTENT_TYPE
from xorcast_io.turns import Turns
from xorcast_server.core.history import SAMPLE_INTERVAL
from xorcast_server.driver import Driver
from xorcast_server.web.metrics import Metrics
from xorcast_server.web.session import Session
from xorcast_server.web.status import status_of

log = logging.getLogger("xorcast.origin")

_SCRIPTS = ("page.js", "text.js", "link.js", "sites.js", "pushes.js", "mounts.js", "slots.js")
_PAGE = {
    "/-/": ("index.html", "text/html"),
    "/-/page.css": ("page.css", "text/css"),
    **{f"/-/{name}": (name, "text/javascript") for name in _SCRIPTS},
}
_HEADERS = {
    "Cache-Control": "no-store",
    "X-Content-Type-Options": "nosniff",
    "Content-Security-Policy": (
        "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; "
        "img-src data:; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; "
        "require-trusted-types-for 'script'; trusted-types 'none'"
    ),
}
_CHALLENGES = [("WWW-Authenticate", f'{scheme} realm="xorcast"') for scheme in ("Basic", "Bearer")]


class OriginApp:
    def __init__(self, driver: Driver, token: str) -> None:
        self._driver = driver
        self._token = token
        self._channels: set[Channel] = set()
        self._turns = Turns()
        self._metrics = Metrics(self.status, driver.latency)
        self.app = web.Application()
        self.app.router.add_get(PATH, self._link)
        self.app.router.add_get("/-/health", self._health)
        self.app.router.add_get("/-/status", self._status)
        self.app.router.add_get("/-/metrics", self._scrape)
        self.app.router.add_get("/", self._to_page)
        for path in _PAGE:
            self.app.router.add_get(path, self._page)
        self.app.cleanup_ctx.append(self._sampling)
        self.app.on_shutdown.append(self._dismiss_all)

    def status(self) -> dict[str, object]:
        return status_of(self._driver)

    async def _sampling(self, app: web.Application) -> AsyncIterator[None]:
        async def sample() -> None:
            while True:
                await asyncio.sleep(SAMPLE_INTERVAL)
                self._driver.origin.sampled(self._driver.sample(self._driver.totals()))

        task = asyncio.create_task(sample())
        yield
        await runtime.cancel(task)

    def _authorize(self, request: web.Request) -> None:
        given = _token_in(request.headers.get("Authorization", ""))
        if self._token and not hmac.compare_digest(given, self._token.encode()):
            text = "this origin needs its token; in a browser, give it as the password\n"
            raise web.HTTPUnauthorized(text=text, headers=_CHALLENGES)

    async def _health(self, request: web.Request) -> web.Response:
        if self._driver.origin.draining:
            raise web.HTTPServiceUnavailable(text="stopping\n")
        return web.Response(text="ok\n")

    async def _status(self, request: web.Request) -> web.Response:
        self._authorize(request)
        response = web.json_response(self.status(), headers=_HEADERS)
        response.enable_compression()  # the page asks once a second, perhaps over the link
        return response

    async def _scrape(self, request: web.Request) -> web.Response:
        self._authorize(request)
        headers = _HEADERS | {"Content-Type": CONTENT_TYPE}
        return web.Response(body=self._metrics.render(), headers=headers)

    async def _to_page(self, request: web.Request) -> web.Response:
        raise web.HTTPFound("-/")  # relative, so that it holds below a proxy's prefix

    async def _page(self, request: web.Request) -> web.Response:
        self._authorize(request)
        name, kind = _PAGE[request.path]
        body = (resources.files("xorcast_server.web") / "page" / name).read_bytes()
        return web.Response(body=body, content_type=kind, charset="utf-8", headers=_HEADERS)

    async def _link(self, request: web.Request) -> web.StreamResponse:
        self._authorize(request)
        if "Origin" in request.headers:  # browsers let any page open a WebSocket to localhost
            raise web.HTTPForbidden(text="web pages cannot be clients\n")
        if len(self._channels) >= 2 * MAX_CLIENTS:
            raise web.HTTPServiceUnavailable(text="too many connections\n")
        socket = web.WebSocketResponse(
            compress=False, heartbeat=HEARTBEAT, max_msg_size=MAX_MESSAGE_SIZE
        )
        with contextlib.suppress(OSError):  # the client has already gone
            await socket.prepare(request)
            channel = Channel(socket, FROM_CLIENT, self._driver.wake, turns=self._turns)
            self._channels.add(channel)
            try:
                await self._converse(channel, socket, request.remote)
            finally:
                self._channels.discard(channel)
                await channel.close()
        return socket

    async def _converse(
        self, channel: Channel, socket: web.WebSocketResponse, address: str | None
    ) -> None:
        incoming, session, broke = aiter(channel), None, False
        try:
            if session := await Session.greet(self._driver, channel, incoming, self._turns):
                log.info("client %r took seat %d", session.peer.name, session.peer.seat)
                await session.run(incoming)
        except XorcastError as error:
            broke = True
            channel.dismiss(str(error))
        finally:  # aiohttp cancels us as soon as the connection closes
            name, failure = session.peer.name if session else address, socket.exception()
            if isinstance(failure, WebSocketError):
                log.warning("dropped client %r: a broken WebSocket message: %s", name, failure)
            elif (bye := channel.closing) and (
                broke or bye.twin or not bye.retry or bye.text == UNREAD
            ):
                log.warning("dropped client %r: %s", name, bye.text)
            elif session:
                log.info("client %r left", name)

    async def _dismiss_all(self, app: web.Application) -> None:
        for channel in self._channels:
            channel.dismiss("the origin is stopping")
        await asyncio.sleep(0)


def _token_in(authorization: str) -> bytes:
    """A bearer token, or the password of a browser's login with any user name."""
    scheme, _, credentials = authorization.encode(errors="replace").partition(b" ")
    if scheme.lower() == b"basic":
        with contextlib.suppress(ValueError):
            return base64.b64decode(credentials, validate=True).partition(b":")[2]
    return credentials if scheme.lower() == b"bearer" else b""
