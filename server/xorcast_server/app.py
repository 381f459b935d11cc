"""The origin's HTTP face: the clients' WebSocket, health and status."""

import asyncio
import contextlib
import dataclasses
import hmac
import logging

from aiohttp import web

import xorcast
from xorcast.errors import XorcastError
from xorcast.limits import MAX_CLIENTS, MAX_MESSAGE_SIZE
from xorcast.messages import FROM_CLIENT
from xorcast_fanout.channel import HEARTBEAT, PATH, Channel
from xorcast_server.origin import Origin
from xorcast_server.session import Session

log = logging.getLogger("xorcast.origin")


class OriginApp:
    def __init__(self, origin: Origin, token: str) -> None:
        self.origin = origin
        self.sessions: set[Session] = set()
        self._token = token
        self._channels: set[Channel] = set()
        self.app = web.Application()
        self.app.router.add_get(PATH, self._link)
        self.app.router.add_get("/-/health", self._health)
        self.app.router.add_get("/-/status", self._status)
        self.app.on_shutdown.append(self._dismiss_all)

    def status(self) -> dict[str, object]:
        origin = self.origin
        planner, fanout = origin.planner, origin.fanout
        return {
            "version": xorcast.__version__,
            "transport": fanout.name,
            "seats": planner.placement.seats,
            "share": float(planner.placement.share),
            "chunk_size": planner.placement.chunk_size,
            "cache_size": origin.cache_size,
            "listed_chunks": len(planner.entries),
            "queued_requests": len(origin.scheduler),
            "fallbacks": fanout.fallbacks,
            "totals": dataclasses.asdict(origin.totals()),
            "clients": [
                {
                    "seat": session.peer.seat,
                    "name": session.peer.name,
                    "transport": fanout.name if fanout.listeners >> session.peer.seat & 1 else "ws",
                    "loss": fanout.loss(session.peer.seat),
                    **session.usage._asdict(),
                }
                for session in sorted(self.sessions, key=lambda session: session.peer.seat)
                if origin.peers.get(session.peer.seat) is session.peer
            ],
        }

    def _authorize(self, request: web.Request) -> None:
        given = request.headers.get("Authorization", "").encode(errors="replace")
        if self._token and not hmac.compare_digest(given, f"Bearer {self._token}".encode()):
            raise web.HTTPUnauthorized(
                text="this origin needs its token\n", headers={"WWW-Authenticate": "Bearer"}
            )

    async def _health(self, request: web.Request) -> web.Response:
        if self.origin.draining:
            raise web.HTTPServiceUnavailable(text="stopping\n")
        return web.Response(text="ok\n")

    async def _status(self, request: web.Request) -> web.Response:
        self._authorize(request)
        return web.json_response(self.status())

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
            channel = Channel(socket, FROM_CLIENT, self.origin.wake)
            self._channels.add(channel)
            try:
                await self._converse(channel, request.remote)
            finally:
                self._channels.discard(channel)
                await channel.close()
        return socket

    async def _converse(self, channel: Channel, address: str | None) -> None:
        incoming, session = aiter(channel), None
        try:
            if session := await Session.greet(self.origin, channel, incoming):
                log.info("client %r took seat %d", session.peer.name, session.peer.seat)
                self.sessions.add(session)
                await session.run(incoming)
                log.info("client %r left", session.peer.name)
        except XorcastError as error:
            log.warning("dropped client %r: %s", session.peer.name if session else address, error)
            channel.dismiss(str(error))
        finally:
            if session:
                self.sessions.discard(session)

    async def _dismiss_all(self, app: web.Application) -> None:
        for channel in self._channels:
            channel.dismiss("the origin is stopping")
        await asyncio.sleep(0)
