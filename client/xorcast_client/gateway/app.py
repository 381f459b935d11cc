"""A client's HTTP face: the origin's files, health, status and metrics."""

import contextlib
import logging
import time
from collections.abc import AsyncGenerator, Mapping
from urllib.parse import quote

from aiohttp import web

import xorcast
from xorcast.errors import (
    ChangedError,
    FolderError,
    NotFoundError,
    UpstreamError,
    UpstreamTimeoutError,
    UserError,
    XorcastError,
)
from xorcast.limits import MAX_NAME_SIZE
from xorcast.wire.http import CREDENTIALS, Headers, is_target, only
from xorcast_client.assembly import Parts
from xorcast_client.gateway import heads, names, ranges, targets
from xorcast_client.gateway.metrics import Metrics
from xorcast_client.gateway.readers import Readers, cut_short
from xorcast_client.guesses.guesser import MAX_MANIFEST_SIZE, is_manifest
from xorcast_client.guesses.hints import hints_of
from xorcast_client.guesses.span import Span
from xorcast_client.link.relays import RelayedError
from xorcast_client.reading.fetches import Fetch
from xorcast_client.reading.files import FileInfo, info_of
from xorcast_io import runtime
from xorcast_io.door import IDLE_TIME
from xorcast_io.metrics import CONTENT_TYPE

log = logging.getLogger("xorcast.gateway")

MAX_LINE_SIZE = 4 * MAX_NAME_SIZE  # percent-encoding triples a name
_ATTEMPTS = 4  # to get the first piece of a file that is changing
_RETRY = {"Retry-After": "2"}

# A response, then its body. Until the first piece is out, a failure can still be answered.
Reply = AsyncGenerator[tuple[web.StreamResponse, bytes], None]


class Gateway:
    def __init__(self, parts: Parts) -> None:
        self.connection = parts.connection
        self.readers = Readers()
        self._files, self._fetcher, self._ahead = parts.files, parts.fetcher, parts.ahead
        self._stale_responses = 0
        self._private = targets.PrivateFolders()
        self._metrics = Metrics(self.status)
        limits = {"keepalive_timeout": IDLE_TIME, "max_line_size": MAX_LINE_SIZE}
        self.app = web.Application(handler_args=limits)
        self.app.router.add_route("*", r"/{path:[\s\S]*}", self._handle)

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
            "cache_bytes": connection.store.size,
            "cache_size": cache.budget if cache else None,
            "dropped_datagrams": connection.dropped.total(),
            "dropped_by_reason": dict(connection.dropped),
            "retries": connection.requests.retries,
            "open_requests": len(connection.requests),
            "open_responses": self.readers.open,
            "stale_responses": self._stale_responses,
            "bytes_served": self.readers.bytes_served,
            "ahead_used_bytes": connection.ledger.ahead_used,
            "ahead_wasted_bytes": connection.ledger.ahead_wasted,
            "ahead_held_bytes": self._fetcher.held,
            "problem": str(connection.problem) if connection.problem else None,
        }

    async def _handle(self, request: web.Request) -> web.StreamResponse:
        if request.method not in ("GET", "HEAD"):
            return heads.text(405, "only GET and HEAD are allowed", {"Allow": "GET, HEAD"})
        if page := names.own_page(request.rel_url.raw_path):
            return self._own_page(page.removeprefix(names.RESERVED))
        asked_at = runtime.now()
        try:
            if await self.connection.takes_targets():
                name = targets.target_of(request)
            else:
                name = names.name_of(request.rel_url.raw_path)
            async with self.readers.place():
                return await self._serve(request, name, asked_at)
        except UserError as error:
            response = heads.text(400, error)
        except UpstreamError as error:
            response = heads.text(504 if isinstance(error, UpstreamTimeoutError) else 502, error)
        except FolderError:
            # Relative, so that it holds below a proxy's prefix.
            step = quote(name.rpartition("/")[2])
            response = heads.text(301, "this is a folder", {"Location": f"./{step}/"})
        except NotFoundError as error:
            response = heads.text(404, error)
        except XorcastError as error:
            response = heads.text(503, error, _RETRY)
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

    async def _serve(self, request: web.Request, name: str, asked_at: float) -> web.StreamResponse:
        reply = self._file if is_target(name) or name[-1:] not in "/" else self._index
        for _ in range(_ATTEMPTS - 1):
            with contextlib.suppress(ChangedError):
                return await self._send(request, reply(request, name), asked_at)
        return await self._send(request, reply(request, name), asked_at)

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

    async def _file(self, request: web.Request, name: str) -> Reply:
        """Tells the look-ahead what is asked, and shows it the manifests that pass."""
        headers, guessed, manifest = _conditions(request), {}, bytearray()
        sent = targets.forwarded(request) if is_target(name) else ()
        private = is_target(name) and (name in self._private or only(sent, CREDENTIALS))
        if request.method == "GET" and not private and (asked := ranges.asked_bytes(headers)):
            hints = hints_of(name, request.headers, request.query)
            guessed = self._ahead.asked(Span(name, *asked), hints)
        try:
            pieces = self._pieces(request, name, headers, sent, guessed)
            async with contextlib.aclosing(pieces):
                async for response, info, piece in pieces:
                    if not response.prepared:
                        self._mark_if_stale(name, response)
                    if info.size <= MAX_MANIFEST_SIZE and piece and is_manifest(name):
                        manifest += piece
                        # Before the reader has it all, so that its first segment is expected.
                        if len(manifest) == info.size:
                            await self._ahead.learn(name, info.version, bytes(manifest))
                    yield response, piece
        except RelayedError as error:
            with contextlib.closing(relay := error.relay):
                if relay.status < 300 and not (is_manifest(name) or only(sent, CREDENTIALS)):
                    self._private.note(name, True)
                response = heads.of_relay(request, name, relay)
                yield response, b""
                while request.method == "GET" and (piece := await relay.read()):
                    yield response, piece
        finally:
            for fetch in guessed.values():
                self._fetcher.end(fetch)

    def _mark_if_stale(self, name: str, response: web.StreamResponse) -> None:
        if (age := self.connection.shelf.age(name, time.time())) is not None:
            self._stale_responses += 1
            before = response.headers.get("Age", "")
            response.headers["Age"] = str(int(age) + (int(before) if before.isdecimal() else 0))
            response.headers["Cache-Status"] = "xorcast; hit; detail=stale"

    async def _pieces(
        self,
        request: web.Request,
        name: str,
        conditions: Mapping[str, str],
        sent: Headers,
        guessed: dict[int, Fetch],
    ) -> AsyncGenerator[tuple[web.StreamResponse, FileInfo, bytes]]:
        whole = request.method == "GET" and ranges.wants_everything(conditions)
        if whole and not guessed:
            found = await self._files.begin(name, guessed, sent)
        else:
            found = await self._files.find(name, sent)
        if name in self._private and not is_manifest(name):
            self._private.note(name, False)
        (response, answer), info = heads.of_file(name, found, conditions), info_of(found)
        if request.method == "HEAD" or answer.start == answer.stop:
            yield response, info, b""
            return
        pieces = self._files.read(name, info, answer.start, None if whole else answer.stop, guessed)
        async with contextlib.aclosing(pieces):
            async for _, piece in pieces:
                yield response, info, piece

    async def _index(self, request: web.Request, folder: str) -> Reply:
        async with contextlib.aclosing(self._files.pages(folder.removesuffix("/"))) as pages:
            page = await anext(pages)
            response = web.StreamResponse(headers=heads.ALWAYS)
            if status := ranges.failed_condition(_conditions(request)):
                response.set_status(status)
                yield response, b""
                return
            response.headers["Content-Type"] = "text/html; charset=utf-8"
            if request.method == "HEAD":
                yield response, b""
                return
            yield response, names.index_start(folder) + names.index_rows(folder, page)
            async for page in pages:
                yield response, names.index_rows(folder, page)
            yield response, names.INDEX_END


def _conditions(request: web.Request) -> dict[str, str]:
    """A header that is repeated counts as one list. Only GET has ranges."""
    wanted = ranges.CONDITIONS + (("Range",) if request.method == "GET" else ())
    given = request.headers
    return {name: ", ".join(given.getall(name)).strip(" \t") for name in wanted if name in given}
