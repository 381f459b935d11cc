"""A client's HTTP face: the origin's files, health, status and metrics."""

import contextlib
import logging
from urllib.parse import quote, unquote

from aiohttp import web
from aiohttp.typedefs import Handler

import xorcast
from xorcast.errors import (
    ChangedError,
    FolderError,
    ForbiddenError,
    NotFoundError,
    UpstreamError,
    UpstreamTimeoutError,
    UserError,
    XorcastError,
)
from xorcast.limits import MAX_NAME_SIZE
from xorcast_client.files.files import Files
from xorcast_client.gateway import (
    heads,
    logins,
    names,
    outcomes,
    places,
    posts,
    registries,
    targets,
)
from xorcast_client.gateway.metrics import Metrics
from xorcast_client.gateway.outcomes import Outcome, settle
from xorcast_client.gateway.places import Place
from xorcast_client.gateway.readers import Readers, cut_short
from xorcast_client.gateway.replies import Replies
from xorcast_client.gateway.whole import Reply
from xorcast_io import runtime
from xorcast_io.door import IDLE_TIME
from xorcast_io.metrics import CONTENT_TYPE
from xorcast_io.octets import write_marked_bytes

log = logging.getLogger("xorcast.gateway")

MAX_LINE_SIZE = 4 * MAX_NAME_SIZE  # percent-encoding triples a name
_ATTEMPTS = 4  # to get the first piece of a file that is changing
_ALLOW = {"Allow": "GET, HEAD"}
_RETRY = {"Retry-After": "2"}


class Gateway:
    def __init__(self, files: Files) -> None:
        self.files, self.connection = files, files.connection
        self.readers = Readers()
        self._replies = Replies(files)
        self._metrics = Metrics(self.status)
        limits = {"keepalive_timeout": IDLE_TIME, "max_line_size": MAX_LINE_SIZE}
        limits["auto_decompress"] = False  # a POST's body goes on as it came
        self.app = web.Application(handler_args=limits, middlewares=[self._unrouted])
        self.app.router.add_route("*", r"/{path:[\s\S]*}", self._handle)
        self.app.on_response_prepare.extend((heads.amend, logins.amend, outcomes.announce))
        write_marked_bytes()

    def status(self) -> dict[str, object]:
        connection = self.connection
        cache = connection.cache if connection.connected else None
        return {
            "format": 1,
            "version": xorcast.__version__,
            "connected": connection.connected,
            "transport": connection.transport or None,
            "seat": cache.seat if cache else None,
            "bytes_received": connection.bytes_received,
            "cache_bytes": self.files.store.size,
            "cache_shares": len(self.files.store.shares),
            "cache_disk_bytes": self.files.store.disk_bytes,
            "cache_work": work._asdict() if (work := self.files.store.work) else None,
            "cache_size": cache.room.size if cache else None,
            "dropped_datagrams": connection.dropped.total(),
            "dropped_by_reason": dict(connection.dropped),
            "retries": connection.requests.retries,
            "open_requests": len(connection.requests),
            "open_responses": self.readers.open,
            "stale_responses": self._replies.stale,
            "bytes_served": self.readers.bytes_served,
            "ahead_used_bytes": self.files.ledger.ahead_used,
            "ahead_wasted_bytes": self.files.ledger.ahead_wasted,
            "ahead_held_bytes": self.files.reading.fetcher.held,
            "problem": str(connection.problem) if connection.problem else None,
        }

    @web.middleware
    async def _unrouted(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        """No route matches a request without a path, such as CONNECT."""
        return await (self._handle if request.match_info.http_exception else handler)(request)

    async def _handle(self, request: web.Request) -> web.StreamResponse:
        if request.method == "CONNECT":
            response = heads.text(405, "this gateway opens no tunnels: use an http:// URL", _ALLOW)
            response.set_status(405, "Method Not Allowed (no tunnels: use an http:// URL)")
            response.force_close()
            return response
        if request.method not in ("GET", "HEAD", "POST"):
            return heads.text(405, "only GET and HEAD are allowed", _ALLOW)
        if (page := places.own_page(request)) is not None:
            return self._own_page(page)
        asked_at = runtime.now()
        try:
            library = await self.files.library()
            place, query = places.place_of(request, library), request.rel_url.raw_query_string
            route = registries.route(library, place.path, query, places.is_proxied(request))
            if route and request.method != "POST":
                if (own := logins.answer(request, place, route)) is not None:
                    return own
                place, query = place._replace(path=route.path), route.query
            if request.method != "POST" and places.is_mount_point(request, place, library):
                raise FolderError
            if library.is_web(place.path):
                name = targets.target_of(place.path, query)
            else:
                name = names.name_of(place.path)
            if request.method == "POST":
                posts.check(request, library, name)
            settle(request, Outcome.MISS)
            async with self.readers.place(name, request.remote, places.lane_of(name, library)):
                return await self._serve(request, place, name, asked_at)
        except posts.UnfitPostError as error:
            response = heads.text(error.status, error, _ALLOW if error.status == 405 else None)
            response.force_close()
        except ForbiddenError as error:
            response = heads.text(403, error)
            response.set_status(403, "Forbidden (see --allow-host)")  # apt shows no body
        except UserError as error:
            response = heads.text(400, error)
        except UpstreamError as error:
            response = heads.text(504 if isinstance(error, UpstreamTimeoutError) else 502, error)
        except FolderError:
            # Relative, so that it holds below a proxy's prefix.
            step = quote(unquote(place.path.rpartition("/")[2]))
            response = heads.text(301, "this is a folder", {"Location": f"./{step}/"})
        except NotFoundError as error:
            response = heads.text(404, error)
        except XorcastError as error:
            response = heads.text(503, error, _RETRY)
        refused = response.status in (400, 403) or request.method == "POST"
        settle(request, Outcome.BYPASS if refused else Outcome.MISS)
        self._metrics.answered(response.status, runtime.now() - asked_at)
        return response

    def _own_page(self, page: str) -> web.Response:
        if page == "status":
            return web.json_response(self.status(), headers=heads.ALWAYS)
        if page == "metrics":
            headers = heads.ALWAYS | {"Content-Type": CONTENT_TYPE}
            return web.Response(body=self._metrics.render(), headers=headers)
        if page != "health":
            return heads.text(404, "no such page: /-/ is reserved")
        if self.connection.connected:
            return heads.text(200, "ok")
        return heads.text(503, self.connection.problem or "connecting to the origin", _RETRY)

    async def _serve(
        self, request: web.Request, place: Place, name: str, asked_at: float
    ) -> web.StreamResponse:
        if request.method == "POST":
            reply = posts.reply(self.connection, request, place, name)
            return await self._send(request, reply, asked_at)
        for _ in range(_ATTEMPTS - 1):
            with contextlib.suppress(ChangedError):
                return await self._send(request, self._replies.to(request, place, name), asked_at)
        return await self._send(request, self._replies.to(request, place, name), asked_at)

    async def _send(
        self, request: web.Request, reply: Reply, asked_at: float
    ) -> web.StreamResponse:
        """Once the headers are out, a body that ends short is the only way to tell of a failure."""
        async with contextlib.aclosing(reply):
            response, piece = await anext(reply)
            self._metrics.answered(response.status, runtime.now() - asked_at)
            complete = False
            try:
                await self.readers.write(request, response, piece)
                async for _, piece in reply:
                    await self.readers.write(request, response, piece)
                await self.readers.finish(request, response)
                complete = True
            except XorcastError as error:
                log.warning("cut a response short: %s", error)
            except OSError:
                log.info("the reader of %r stalled or hung up", request.path[:200])
            finally:
                if not complete:
                    self._metrics.cut_short.inc()
                    cut_short(request, response)
        return response
