"""A client's HTTP face: the origin's files, health, status and metrics."""

import contextlib
import logging
import time
from collections.abc import AsyncGenerator, Mapping
from email.utils import formatdate
from urllib.parse import quote

from aiohttp import web

import xorcast
from xorcast.errors import ChangedError, FolderError, NotFoundError, UserError, XorcastError
from xorcast.limits import MAX_NAME_SIZE
from xorcast_client.assembly import Parts
from xorcast_client.gateway import names, ranges
from xorcast_client.gateway.metrics import Metrics
from xorcast_client.gateway.readers import Readers
from xorcast_client.guesses.guesser import MAX_MANIFEST_SIZE, is_manifest
from xorcast_client.guesses.hints import hints_of
from xorcast_client.guesses.span import Span
from xorcast_client.reading.fetches import Fetch
from xorcast_client.reading.files import FileInfo
from xorcast_io import runtime
from xorcast_io.door import IDLE_TIME
from xorcast_io.metrics import CONTENT_TYPE

log = logging.getLogger("xorcast.gateway")

MAX_LINE_SIZE = 4 * MAX_NAME_SIZE  # percent-encoding triples a name
_ATTEMPTS = 4  # to get the first piece of a file that is changing
_RETRY = {"Retry-After": "2"}
# Without no-cache a browser guesses how long a file stays fresh, and misses changes.
_ALWAYS = {"X-Content-Type-Options": "nosniff", "Cache-Control": "no-cache"}

# A response, then its body. Until the first piece is out, a failure can still be answered.
Reply = AsyncGenerator[tuple[web.StreamResponse, bytes], None]


class Gateway:
    def __init__(self, parts: Parts) -> None:
        self.connection = parts.connection
        self.readers = Readers()
        self._files, self._fetcher, self._ahead = parts.files, parts.fetcher, parts.ahead
        self._stale_responses = 0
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
            return _text(405, "only GET and HEAD are allowed", {"Allow": "GET, HEAD"})
        try:
            name = names.name_of(request.rel_url.raw_path)
        except XorcastError as error:
            return _text(400 if isinstance(error, UserError) else 404, error)
        if name.startswith(names.RESERVED):
            return self._own_page(name.removeprefix(names.RESERVED))
        asked_at = runtime.now()
        try:
            async with self.readers.place():
                return await self._serve(request, name, asked_at)
        except FolderError:
            # Relative, so that it holds below a proxy's prefix.
            step = quote(name.rpartition("/")[2])
            response = _text(301, "this is a folder", {"Location": f"./{step}/"})
        except NotFoundError as error:
            response = _text(404, error)
        except XorcastError as error:
            response = _text(503, error, _RETRY)
        self._metrics.answered(response.status, runtime.now() - asked_at)
        return response

    def _own_page(self, page: str) -> web.Response:
        if page == "status":
            return web.json_response(self.status(), headers=_ALWAYS)
        if page == "metrics":
            headers = _ALWAYS | {"Content-Type": CONTENT_TYPE}
            return web.Response(body=self._metrics.render(), headers=headers)
        if page != "health":
            return _text(404, "no such page: /-/ is reserved")
        if self.connection.connected:
            return _text(200, "ok")
        return _text(503, self.connection.problem or "connecting to the origin", _RETRY)

    async def _serve(self, request: web.Request, name: str, asked_at: float) -> web.StreamResponse:
        reply = self._file if name and not name.endswith("/") else self._index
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
                    if request.transport:
                        request.transport.abort()
        return response

    async def _file(self, request: web.Request, name: str) -> Reply:
        """Tells the look-ahead what is asked, and shows it the manifests that pass."""
        headers, guessed, manifest = _conditions(request), {}, bytearray()
        if request.method == "GET" and (asked := ranges.asked_bytes(headers)):
            hints = hints_of(name, request.headers, request.query)
            guessed = self._ahead.asked(Span(name, *asked), hints)
        try:
            async with contextlib.aclosing(self._pieces(request, name, headers, guessed)) as pieces:
                async for response, info, piece in pieces:
                    if not response.prepared:
                        self._mark_if_stale(name, response)
                    if info.size <= MAX_MANIFEST_SIZE and piece and is_manifest(name):
                        manifest += piece
                        # Before the reader has it all, so that its first segment is expected.
                        if len(manifest) == info.size:
                            await self._ahead.learn(name, info.version, bytes(manifest))
                    yield response, piece
        finally:
            for fetch in guessed.values():
                self._fetcher.end(fetch)

    def _mark_if_stale(self, name: str, response: web.StreamResponse) -> None:
        if (age := self.connection.shelf.age(name, time.time())) is not None:
            self._stale_responses += 1
            response.headers["Age"] = str(int(age))
            response.headers["Cache-Status"] = "xorcast; hit; detail=stale"

    async def _pieces(
        self, request: web.Request, name: str, headers: Mapping[str, str], guessed: dict[int, Fetch]
    ) -> AsyncGenerator[tuple[web.StreamResponse, FileInfo, bytes]]:
        if request.method == "GET" and ranges.wants_everything(headers):
            # The first piece brings the info.
            response, pieces = None, self._files.read(name, guessed=guessed)
        else:
            info = await self._files.stat(name)
            response, answer = _file_response(name, info, headers)
            if request.method == "HEAD" or answer.start == answer.stop:
                yield response, info, b""
                return
            pieces = self._files.read(name, info, answer.start, answer.stop, guessed)
        async with contextlib.aclosing(pieces):
            async for info, piece in pieces:
                if response is None:
                    response, _ = _file_response(name, info, headers)
                yield response, info, piece

    async def _index(self, request: web.Request, folder: str) -> Reply:
        async with contextlib.aclosing(self._files.pages(folder.removesuffix("/"))) as pages:
            page = await anext(pages)
            response = web.StreamResponse(headers=_ALWAYS)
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


def _file_response(
    name: str, info: FileInfo, conditions: Mapping[str, str]
) -> tuple[web.StreamResponse, ranges.Answer]:
    now = int(time.time())
    status, start, stop = answer = ranges.decide(conditions, info, now)
    headers = _ALWAYS | {"ETag": ranges.etag(info), "Accept-Ranges": "bytes"}
    if status != 304:
        headers["Content-Length"] = str(stop - start)
    if status in (200, 206):
        headers["Content-Type"] = names.content_type(name)
        headers["Last-Modified"] = formatdate(min(info.modified, now), usegmt=True)
    if status == 206:
        headers["Content-Range"] = f"bytes {start}-{stop - 1}/{info.size}"
    elif status == 416:
        headers["Content-Range"] = f"bytes */{info.size}"
    return web.StreamResponse(status=status, headers=headers), answer


def _text(status: int, line: object, headers: Mapping[str, str] | None = None) -> web.Response:
    return web.Response(status=status, text=f"{line}\n", headers={**_ALWAYS, **(headers or {})})
