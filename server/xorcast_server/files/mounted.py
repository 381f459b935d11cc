"""Several mounts as one `Supply`: each name goes to the folders' catalog or to its web server.

A gateway before protocol 3 knows of no mounts, and asks for everything as a target once the
library has a web server. It gets a folder's file with the headers that a server would have sent.
"""

import asyncio
from collections.abc import Iterable, Mapping
from email.utils import formatdate
from urllib.parse import unquote

from xorcast.chunks import Source
from xorcast.errors import FolderError, NotFoundError
from xorcast.wire.http import is_target, path_of
from xorcast.wire.media import content_type
from xorcast.wire.mounts import AT, Map
from xorcast.wire.patterns import Patterns
from xorcast_server.files.catalog import Catalog
from xorcast_server.files.library import FileInfo
from xorcast_server.files.paths import missing
from xorcast_server.files.supply import ORIGIN, Asker, Changes, Located, Outcomes, Purged, Relayed
from xorcast_server.files.upstream.library import Upstream
from xorcast_server.files.upstream.purging import joined
from xorcast_server.files.upstream.site import allowed_url
from xorcast_server.files.upstream.summary import summary

_AS_A_GATEWAY = ("Cache-Control", "no-cache"), ("X-Content-Type-Options", "nosniff")


class Mounted:
    """`servers` are by prefix, and share one spool. The catalog has all the folders."""

    def __init__(self, library: Map, catalog: Catalog, servers: Mapping[str, Upstream]) -> None:
        self.map, self.catalog, self.servers = library, catalog, servers
        self.chunk_size, self.inline_size = catalog.chunk_size, catalog.inline_size
        self.patience = catalog.patience

    async def info(self, name: str, asker: Asker = ORIGIN) -> FileInfo | Relayed:
        if server := self._server_for(name):
            return await server.info(name, asker)
        return _described(name, await self.catalog.info(self._plain(name)))

    async def locate(
        self, name: str, part: int, version: bytes = b"", asker: Asker = ORIGIN
    ) -> Located | Relayed:
        if server := self._server_for(name):
            return await server.locate(name, part, version, asker)
        info, source = await self.catalog.locate(self._plain(name), part, version)
        return info if version else _described(name, info), source

    def left(self, version: bytes, seat: int) -> None:
        for server in self.servers.values():
            server.left(version, seat)

    async def entries(self, name: str) -> list[tuple[str, int]]:
        if server := self._server_of(f"{name}/" if name else ""):
            return await server.entries(name)
        return await self.catalog.entries(name)

    async def read(self, sources: Iterable[Source], follow: bool = False) -> Outcomes:
        parts: dict[Catalog | Upstream, list[Source]] = {}
        for source in sources:
            parts.setdefault(self._server_of(source.name) or self.catalog, []).append(source)
        if len(parts) == 1:
            [(supply, some)] = parts.items()
            return await supply.read(some, follow)
        read = await asyncio.gather(*(one.read(some, follow) for one, some in parts.items()))
        return {source: outcome for part in read for source, outcome in part.items()}

    async def read_one(self, source: Source) -> bytes:
        return await (self._server_of(source.name) or self.catalog).read_one(source)

    async def peek(self, source: Source) -> bytes | None:
        return await (self._server_of(source.name) or self.catalog).peek(source)

    async def purge(self, patterns: Patterns) -> Purged:
        names: dict[Catalog | Upstream, list[str]] = {}
        for name in patterns.names:
            names.setdefault(self._server_of(name) or self.catalog, []).append(name)
        parts = [await self.catalog.purge(Patterns(names.get(self.catalog, ()), patterns.prefixes))]
        for server in self.servers.values():
            parts.append(await server.forget(Patterns(names.get(server, ()), patterns.prefixes)))
        some = next(iter(self.servers.values()), None)
        return joined(parts, await some.sweep() if some else 0)

    def changes(self) -> Changes:
        parts = [self.catalog.changes(), *(one.changes() for one in self.servers.values())]
        return Changes(
            {version: gone for part in parts for version, gone in part.versions.items()},
            {prefix: moment for part in parts for prefix, moment in part.doubted.items()},
        )

    def status(self) -> Mapping[str, object] | None:
        return summary([one.status() for one in self.servers.values()]) if self.servers else None

    def _server_of(self, name: str) -> Upstream | None:
        mount = self.map.mount_of(name)
        return self.servers.get(mount.prefix if mount else AT) if self.map.is_web(name) else None

    def _server_for(self, name: str) -> Upstream | None:
        """For a request. A mount's path without its last slash is a folder, also below a server."""
        if self.map.is_web(name) and not self.map.mount_of(name):
            allowed_url(self.map.hosts, name)  # or its files would be served from the spool
        inner = self.map.mount_of(f"{path_of(name)}/")
        if inner and inner != self.map.mount_of(name):
            raise FolderError(f"{path_of(name)[:200]!r} is a folder")
        return self._server_of(name)

    def _plain(self, name: str) -> str:
        if is_target(name):
            try:
                steps = [unquote(step, errors="strict") for step in path_of(name).split("/")[1:]]
            except UnicodeError:
                raise missing(name) from None
            if not steps[-1] or any("/" in step for step in steps):
                raise NotFoundError("no such file; and this gateway is too old to list a folder")
            name = "/".join(steps)
        if self.map.points_in(f"{name}/" if name else ""):
            raise FolderError(f"{name[:200]!r} is a folder")
        return name


def _described(name: str, info: FileInfo) -> FileInfo:
    if not is_target(name):
        return info
    kind, date = content_type(unquote(path_of(name))), formatdate(info.modified, usegmt=True)
    return info._replace(headers=(("Content-Type", kind), ("Last-Modified", date), *_AS_A_GATEWAY))
