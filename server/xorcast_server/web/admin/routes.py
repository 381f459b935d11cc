"""The routes of the operator's API. docs/operating.md has their bodies and answers."""

import asyncio
from collections.abc import AsyncIterator, Awaitable, Callable, Coroutine, Mapping
from functools import partial
from typing import Any, NamedTuple

from aiohttp import web

from xorcast.chunks import count_chunks
from xorcast.errors import FolderError, NotFoundError, UserError, XorcastError
from xorcast_io import runtime
from xorcast_server.core.orders import OrderLog
from xorcast_server.driver import Driver
from xorcast_server.files.supply import Asker, Relayed, refused
from xorcast_server.web.admin import paths
from xorcast_server.web.admin.bodies import read_body
from xorcast_server.web.admin.guard import Guard, RefusedError
from xorcast_server.web.admin.operator import Operator, Save

MAX_AT_ONCE = 16  # commands
MAX_MANIFEST_SIZE = 4 << 20  # bytes
_HEADERS = {"Cache-Control": "no-store", "X-Content-Type-Options": "nosniff"}
_CHALLENGE = {"WWW-Authenticate": 'Bearer realm="xorcast admin"'}
_ID = r"{id:[0-9]{1,18}}"

Answer = Mapping[str, object]
_Handler = Callable[[web.Request], Awaitable[Answer | web.Response]]
_PLAIN = Asker(unpacks=False)


class Admin(NamedTuple):
    """What an origin needs to take commands."""

    guard: Guard
    orders: OrderLog
    save: Save


class AdminApi:
    def __init__(self, app: web.Application, driver: Driver, admin: Admin) -> None:
        self._driver, self._guard = driver, admin.guard
        self._operator = Operator(driver, admin.save)
        self._open = 0
        self._commands: set[asyncio.Task[Answer]] = set()
        routes: list[tuple[str, str, _Handler]] = [
            ("GET", "/-/pushes", self._pushes),
            ("POST", "/-/pushes", self._push),
            ("GET", f"/-/pushes/{_ID}", self._one_push),
            ("DELETE", f"/-/pushes/{_ID}", self._cancel),
            ("POST", "/-/unpin", self._unpin),
            ("POST", "/-/purge", self._purge),
            ("POST", "/-/manifest", self._manifest),
        ]
        for method, path, handler in routes:
            app.router.add_route(method, path, partial(self._handle, handler))
        app.cleanup_ctx.append(self._lifetime)

    async def _lifetime(self, app: web.Application) -> AsyncIterator[None]:
        yield
        await runtime.cancel(*self._commands)

    async def _handle(self, handler: _Handler, request: web.Request) -> web.Response:
        try:
            self._guard.check(request)
            if max(self._open, len(self._commands)) >= MAX_AT_ONCE:
                raise RefusedError(429, f"{MAX_AT_ONCE} commands are running already")
            self._open += 1
            try:
                answer = await handler(request)
            finally:
                self._open -= 1
        except RefusedError as error:
            return _json({"error": str(error)}, error.status)
        except XorcastError as error:
            mistake = isinstance(error, UserError | NotFoundError | FolderError)
            return _json({"error": str(error)}, 400 if mistake else 503)
        return answer if isinstance(answer, web.Response) else _json(answer)

    async def _pushes(self, request: web.Request) -> Answer:
        return self._driver.pushes.status()

    async def _one_push(self, request: web.Request) -> Answer:
        return self._push_numbered(int(request.match_info["id"]))

    async def _push(self, request: web.Request) -> web.Response:
        body = await read_body(request, parts=[], pin=False, between="", rate=0.0)
        given, parts, catalog = body.pop("paths"), body.pop("parts"), self._driver.catalog
        names = await paths.expanded(given + parts, catalog)
        labels = [paths.name_of(path, catalog.map) or "*" for path in given]
        number = await self._driver.pushes.push(names, paths=labels, **body)
        return _json(self._push_numbered(number), 201)

    async def _cancel(self, request: web.Request) -> Answer:
        push = self._push_numbered(number := int(request.match_info["id"]))
        outcome = await self._to_its_end(self._operator.cancel(number))
        return {**push, "state": "cancelled", **outcome}

    async def _unpin(self, request: web.Request) -> Answer:
        given = (await read_body(request))["paths"]
        patterns = paths.patterns_of(given, self._driver.catalog.map, folders=True)
        return await self._to_its_end(self._operator.unpin(patterns))

    async def _purge(self, request: web.Request) -> Answer:
        patterns = paths.patterns_of((await read_body(request))["paths"], self._driver.catalog.map)
        return await self._to_its_end(self._operator.purge(patterns))

    async def _manifest(self, request: web.Request) -> Answer | web.Response:
        """For whoever works out what it names. Its bytes are given as Latin-1."""
        catalog, (path, *others) = self._driver.catalog, (await read_body(request))["paths"]
        if others:
            raise UserError("give one path")
        name, body, version, part, count = paths.name_of(path, catalog.map), b"", b"", 0, 1
        while part < count:
            try:
                if isinstance(found := await catalog.locate(name, part, version, _PLAIN), Relayed):
                    raise refused(found)
            except (NotFoundError, FolderError):
                raise RefusedError(404, f"the library has no file {path[:200]!r}") from None
            info, source = found
            if info.size > MAX_MANIFEST_SIZE:
                raise UserError(f"{path[:200]!r} is over {MAX_MANIFEST_SIZE >> 20} MiB")
            body += await catalog.read_one(source) if source else b""
            version, part, count = (
                info.version,
                part + 1,
                count_chunks(info.size, catalog.chunk_size),
            )
        mounts = {mount.prefix: mount.urls for mount in catalog.map.mounts}
        library = {"url": catalog.map.root_url, "mounts": mounts, "hosts": catalog.map.hosts}
        return {"name": name, **library, "body": body.decode("latin-1")}

    def _push_numbered(self, number: int) -> Answer:
        pushes: Any = self._driver.pushes.status()["pushes"]
        if not (push := next((one for one in pushes if one["id"] == number), None)):
            raise RefusedError(404, f"there is no push {number}")
        return dict(push)

    async def _to_its_end(self, command: Coroutine[None, None, Answer]) -> Answer:
        """Even if the operator hangs up."""
        self._commands.add(task := asyncio.create_task(command))
        task.add_done_callback(self._commands.discard)
        return await asyncio.shield(task)


def _json(answer: Answer, status: int = 200) -> web.Response:
    headers = _HEADERS | (_CHALLENGE if status == 401 else {})
    return web.json_response({"format": 1, **answer}, status=status, headers=headers)
