"""A web server as the origin's supply of chunks."""

import asyncio
import contextlib
import dataclasses
import os
import re
import time
from collections.abc import AsyncIterator, Iterable, Mapping
from pathlib import Path

from xorcast.chunks import Chunk, Source
from xorcast.errors import (
    ChangedError,
    NotAtHandError,
    NotFoundError,
    UnavailableError,
    XorcastError,
)
from xorcast.wire.http import Headers, as_text, header, is_target, without
from xorcast_io import runtime
from xorcast_io.folders import claim
from xorcast_server.files.library import FileInfo
from xorcast_server.files.supply import Outcomes, UnsharedError
from xorcast_server.files.upstream import rules
from xorcast_server.files.upstream.downloads import Downloads
from xorcast_server.files.upstream.growing import Growing
from xorcast_server.files.upstream.index import Index
from xorcast_server.files.upstream.options import UpstreamOptions
from xorcast_server.files.upstream.requester import Requester
from xorcast_server.files.upstream.responses import Responses
from xorcast_server.files.upstream.rules import UNKNOWN, Policy, Stored
from xorcast_server.files.upstream.site import checked_target
from xorcast_server.files.upstream.spool import Spool

MAX_RESTORING = 16  # lost chunks that are being fetched, though no reader waits for them
_ENDING_TIME = 0.5  # a body without a length is shared if it ends so soon
_MOST_SETTLED = 4096
_FIRST_BYTE = re.compile(r"bytes=([0-9]{1,15})-")


@contextlib.asynccontextmanager
async def opened(
    options: UpstreamOptions, folder: Path, chunk_size: int, inline_size: int, max_stale: float
) -> AsyncIterator["Upstream"]:
    """`folder` is the spool's."""
    options.check_spool(chunk_size)
    async with contextlib.AsyncExitStack() as stack:
        stack.callback(os.close, claim(folder, "spool"))
        scope = " ".join([str(options.url), str(chunk_size), *sorted(set(options.ignore_param))])
        index = Index(folder / "index.sqlite", scope)
        stack.callback(index.close)
        spool = Spool(folder, options.spool_size)
        stack.push_async_callback((requester := Requester(options)).close)
        downloads = Downloads(requester, index, spool, chunk_size)
        stack.push_async_callback(downloads.close)
        policy = Policy(options.fresh_for, options.force_fresh, max_stale)
        upstream = Upstream(options, policy, requester, index, spool, downloads, inline_size)
        stack.push_async_callback(upstream.close)
        yield upstream


class Upstream:
    """A `Supply`. A source's name is its response's key, which holds no ignored parameter."""

    def __init__(
        self,
        options: UpstreamOptions,
        policy: Policy,
        requester: Requester,
        index: Index,
        spool: Spool,
        downloads: Downloads,
        inline_size: int,
    ) -> None:
        self.chunk_size = downloads.chunk_size
        self.inline_size = inline_size
        self.url = str(options.url)
        self._options, self._policy, self._requester = options, policy, requester
        self._index, self._spool, self._downloads = index, spool, downloads
        self._responses = Responses(requester, index, downloads, policy)
        self._restoring: dict[Chunk, asyncio.Task[None]] = {}
        self._gone: dict[Source, None] = {}  # found so in the background

    async def close(self) -> None:
        await runtime.cancel(*self._restoring.values())

    async def info(self, name: str, headers: Headers = ()) -> FileInfo:
        match = _FIRST_BYTE.match(header(headers, "range"))
        part = int(match[1]) // self.chunk_size if match else 0
        return self._info(await self._open(name, headers, part), described=True)

    async def locate(
        self, name: str, part: int, version: bytes = b"", headers: Headers = ()
    ) -> tuple[FileInfo, Source | None]:
        stored = self._version(name, version) if version else await self._open(name, headers, part)
        source = None
        if (start := part * self.chunk_size) < stored.size:
            chunk = await self._downloads.chunk(stored, part)
            source = Source(stored.key, stored.version, start, chunk)
        if stored.live:  # its chunk may have shown otherwise
            stored = stored._replace(live=(self._index.get(stored.version) or stored).live)
        return self._info(stored, described=not version), source

    async def entries(self, name: str) -> list[tuple[str, int]]:
        raise NotFoundError("a web server has no folders to list")

    async def read(self, sources: Iterable[Source], follow: bool = False) -> Outcomes:
        distinct, outcomes = set(sources), Outcomes()
        found = await self._spool.get(source.chunk for source in distinct)
        for source in distinct:
            if source.chunk in found:
                outcomes[source] = source, found[source.chunk]
            elif source in self._gone:
                del self._gone[source]
                outcomes[source] = ChangedError("the file has changed at the upstream server")
            else:
                outcomes[source] = NotAtHandError("the spool has lost the chunk")
                if follow and len(self._restoring) < MAX_RESTORING:
                    self._restore_soon(source)
        return outcomes

    async def read_one(self, source: Source) -> bytes:
        chunk, part = source.chunk, source.start // self.chunk_size
        if not (found := await self._spool.get([chunk])):
            known = self._index.get(source.version)
            try:
                _, again = await self.locate(source.name, part, source.version if known else b"")
            except UnsharedError as error:
                error.body.close()
                if rules.is_passing(error.status):
                    raise UnavailableError(str(error)) from None
                again = None
            if not again or again.chunk != chunk:
                raise ChangedError("the file has changed at the upstream server")
            if not (found := await self._spool.get([chunk])):
                raise UnavailableError("the spool is too small for what is being read at once")
        return found[chunk]

    def status(self) -> Mapping[str, object]:
        return {
            "url": str(self._options.url),
            **dataclasses.asdict(self._requester.traffic),
            "stale_responses": self._responses.stale,
            "spool_bytes": self._spool.size,
            "spool_size": self._spool.budget,
        }

    async def _open(self, name: str, headers: Headers, part: int) -> Stored:
        target = checked_target(name)
        stored = await self._responses.open(self._key(target), target, as_text(headers), part)
        if stored.size == UNKNOWN and (download := self._downloads.running(stored)):
            with contextlib.ExitStack() as unless_passed_on:
                body = Growing(stored, download, self._index, self._spool, self.chunk_size)
                unless_passed_on.callback(body.close)
                # Only a gateway, which asks for targets, can take a body before its size is known.
                with contextlib.suppress(TimeoutError):
                    async with asyncio.timeout(_ENDING_TIME if is_target(name) else None):
                        if not is_target(name):
                            download.want(self._spool.budget // self.chunk_size)
                        await download.until(lambda: False)
                if not download.ended:
                    unless_passed_on.pop_all()
                    raise UnsharedError(200, stored.headers, body)
            if download.error:
                raise download.error
        if stored.size == UNKNOWN:
            stored = self._index.get(stored.version) or stored
        if stored.size == UNKNOWN:
            raise UnavailableError("the upstream's response did not come to its end")
        return stored

    def _version(self, name: str, version: bytes) -> Stored:
        target, stored = checked_target(name), self._index.get(version)
        if not stored or stored.key != self._key(target) or stored.size == UNKNOWN:
            raise ChangedError("the file has changed at the upstream server")
        return stored._replace(target=target) if target != stored.key else stored

    def _key(self, target: str) -> str:
        return without(target, self._options.ignore_param)

    def _info(self, stored: Stored, described: bool) -> FileInfo:
        now, policy = time.time(), self._policy
        # A gateway keeps one response for each name.
        stale = 0 if rules.varies_with(stored.headers) else policy.usable_for(stored, now)
        headers = (*stored.headers, ("Age", str(max(0, int(now - stored.born)))))
        return FileInfo(
            stored.size,
            rules.modified(stored.headers),
            stored.version,
            int(min(max(0, stale), policy.max_stale)),
            headers if described else (),
        )

    def _restore_soon(self, source: Source) -> None:
        async def restore() -> None:
            try:
                await self.read_one(source)
            except (ChangedError, NotFoundError):
                self._gone[source] = None
                if len(self._gone) > _MOST_SETTLED:
                    del self._gone[next(iter(self._gone))]
            except XorcastError:
                pass  # it has been counted, and the chunk will be asked for again
            finally:
                del self._restoring[source.chunk]

        if source.chunk not in self._restoring:
            self._restoring[source.chunk] = asyncio.create_task(restore())
