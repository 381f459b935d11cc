"""The web server of one mount as the origin's supply of chunks.

A guess never makes the origin ask for a response. It could find a segment half written, teach a
cache upstream a 404, or use up a link. So it waits until some reader's request has stored the file.
That loses no ride: only a chunk that has been sent before can be coded.
"""

import asyncio
import dataclasses
import time
from collections.abc import Awaitable, Callable, Iterable, Mapping
from functools import partial
from weakref import WeakValueDictionary

from cachetools import LRUCache

from xorcast.chunks import Chunk, Source
from xorcast.errors import (
    ChangedError,
    NotAtHandError,
    NotFoundError,
    UnavailableError,
    XorcastError,
)
from xorcast.limits import MAX_DUE
from xorcast.wire import caching
from xorcast.wire.http import (
    PARTIAL,
    Headers,
    as_text,
    header,
    is_target,
    only,
    passed_on,
    strange,
    without,
)
from xorcast.wire.mounts import Map
from xorcast.wire.patterns import Patterns
from xorcast_io import runtime
from xorcast_server.files.library import FileInfo
from xorcast_server.files.supply import (
    ORIGIN,
    Asker,
    Changes,
    Located,
    Outcomes,
    Purged,
    Relayed,
    refused,
)
from xorcast_server.files.upstream import controls, relaying, rules
from xorcast_server.files.upstream.ask import Ask
from xorcast_server.files.upstream.downloads import CHANGED, Downloads
from xorcast_server.files.upstream.index import Index
from xorcast_server.files.upstream.options import UpstreamOptions
from xorcast_server.files.upstream.pieces import GATHERING_TIME
from xorcast_server.files.upstream.purging import Sweeper, forget
from xorcast_server.files.upstream.requester import Requester
from xorcast_server.files.upstream.responses import Responses
from xorcast_server.files.upstream.rules import UNKNOWN, Policy, Stored
from xorcast_server.files.upstream.site import Hosts, checked_target
from xorcast_server.files.upstream.spool import Spool

MAX_RESTORING = 16  # lost chunks that are being fetched, though no reader waits for them
_ENDING_TIME = 0.5  # for which a body's size is waited for, if no reader waits
_MOST_SETTLED = 4096
_IN_PIECES = b"pieces:"  # begins a version whose parts are pieces


class Upstream:
    """A `Supply`. A source's name is its response's key, which holds no ignored parameter."""

    def __init__(
        self,
        options: UpstreamOptions,
        policy: Policy,
        requester: Requester,
        index: Index,
        spool: Spool,
        sweeper: Sweeper,
        downloads: Downloads,
        inline_size: int,
    ) -> None:
        self.chunk_size = downloads.chunk_size
        self.inline_size = inline_size
        self.map, self.patience = Map((options.told(requester.site.mount.prefix),)), 0.0
        self.sweep = sweeper.sweep
        self._options, self._policy, self._requester = options, policy, requester
        self._index, self._spool, self._downloads = index, spool, downloads
        self._responses = Responses(requester, index, downloads, policy)
        self._restoring: dict[Chunk, asyncio.Task[None]] = {}
        self._gone = LRUCache[Source, None](_MOST_SETTLED)  # found so in the background
        self._guessed = WeakValueDictionary[str, asyncio.Future[Stored]]()  # by key

    async def close(self) -> None:
        await runtime.cancel(*self._restoring.values())
        await self._responses.close()

    async def info(self, name: str, asker: Asker = ORIGIN) -> FileInfo | Relayed:
        opened = await self._open(name, asker, "" if asker.headers else "bytes=0-0")
        return opened if isinstance(opened, Relayed) else self._info(opened, asker)

    async def locate(
        self, name: str, part: int, version: bytes = b"", asker: Asker = ORIGIN
    ) -> Located | Relayed:
        start, target = part * self.chunk_size, checked_target(name)
        if version:
            stored = self._index.get(version.removeprefix(_IN_PIECES))
            if not stored or stored.key != self._key(target):
                raise ChangedError(CHANGED)
            if version != stored.version:
                return await self._piece(stored, part, asker.seat)
            if stored.size == UNKNOWN:
                raise ChangedError(CHANGED)
            stored = stored._replace(target=target) if target != stored.key else stored
        elif asker.guess:
            stored = await self._once_stored(self._key(target), asker)
        else:
            opened = await self._open(name, asker, f"bytes={start}-" if part else "")
            if isinstance(opened, Relayed):
                return opened
            stored = opened
        source = None
        if start < stored.size:
            chunk = await self._downloads.chunk(stored, part, asker.seat, held=asker.holds)
            source = Source(stored.key, stored.version, start, chunk)
        if stored.live:  # its chunk may have shown otherwise
            stored = stored._replace(live=(self._index.get(stored.version) or stored).live)
        return self._info(stored, None if version else asker), source

    def left(self, version: bytes, seat: int) -> None:
        self._downloads.left(version.removeprefix(_IN_PIECES), seat)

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
                outcomes[source] = ChangedError(CHANGED)
            else:
                outcomes[source] = NotAtHandError("the spool has lost the chunk")
                if follow and len(self._restoring) < MAX_RESTORING:
                    self._restore_soon(source)
        return outcomes

    async def read_one(self, source: Source) -> bytes:
        chunk, part = source.chunk, source.start // self.chunk_size
        if not (found := await self._spool.get([chunk])):
            if source.version.startswith(_IN_PIECES):
                if pieces := self._downloads.pieces(source.version.removeprefix(_IN_PIECES)):
                    return await pieces.spooled(source.start, source.start + chunk.length)
                raise ChangedError("the spool has lost a piece of the response")
            if not ((stored := self._index.get(source.version)) and stored.size != UNKNOWN):
                span = f"bytes={source.start}-{source.start}"
                if isinstance(opened := await self._open(source.name, ORIGIN, span), Relayed):
                    error = refused(opened)
                    raise error if rules.is_passing(opened.status) else ChangedError(CHANGED)
                stored = opened
            if source.start >= stored.size:
                raise ChangedError(CHANGED)
            if chunk != await self._downloads.chunk(stored, part, ORIGIN.seat, part + 1):
                raise ChangedError(CHANGED)
            if not (found := await self._spool.get([chunk], sent=False)):
                raise UnavailableError("the spool is too small for what is being read at once")
        return found[chunk]

    async def peek(self, source: Source) -> bytes | None:
        return (await self._spool.get([source.chunk], sent=False)).get(source.chunk)

    async def purge(self, patterns: Patterns) -> Purged:
        return (await self.forget(patterns))._replace(freed=await self.sweep())

    async def forget(self, patterns: Patterns) -> Purged:
        """A purge, but for the `sweep` of the spool, which all mounts share."""
        patterns = Patterns(map(self._key, patterns.names), patterns.prefixes)
        self._responses.purged(patterns)
        return await forget(patterns, self._index, self._downloads)

    def changes(self) -> Changes:
        return Changes(
            self._index.take_changes(), {self._requester.site.mount.prefix: self._index.doubted}
        )

    def status(self) -> Mapping[str, object]:
        requester, mount = self._requester, self._requester.site.mount
        counts = dataclasses.asdict(requester.traffic) | {"stale_responses": self._responses.stale}
        resting = [url for at, url in enumerate(mount.urls) if not requester.health.is_up(at)]
        first = self._options.url
        urls = first.patterns if isinstance(first, Hosts) else mount.urls
        own = {"path": mount.prefix, "urls": list(urls), "passed_over": resting}
        return {
            "url": urls[0],
            **counts,
            "spool_bytes": self._spool.size,
            "spool_size": self._spool.budget,
            "mounts": [own | counts],
        }

    async def _open(self, name: str, asker: Asker, span: str) -> Stored | Relayed:
        """`span` is the Range that is needed, if no reader has named one."""
        target, headers = checked_target(name), passed_on(as_text(asker.headers))
        headers = self._options.rules.trimmed(target, headers)
        span = header(headers, "range") or span
        ask = Ask(self._key(target), target, headers, asker.seat, asker.head, span, asker.body)
        if ask.body is not None:
            return relaying.as_it_is(await self._requester.post(ask))
        if isinstance(stored := await self._responses.open(ask), Relayed):
            return stored
        if (pieces := self._downloads.pieces(stored.version)) and stored.size == UNKNOWN:
            patience: float | None = GATHERING_TIME if headers else _ENDING_TIME
            if not is_target(name):  # its asker cannot take a body before the size is known
                patience = None
                pieces.download.want(self._spool.budget // self.chunk_size)
            await runtime.within(patience, pieces.download.until(lambda: False))
            if pieces.download.error:
                raise pieces.download.error
        if stored.size == UNKNOWN:
            stored = self._index.get(stored.version) or stored
            if stored.size == UNKNOWN and (not pieces or pieces.download.ended):
                raise UnavailableError("the upstream's response did not come to its end")
        # Those who come a little later get the pieces that they have overheard.
        plain = asker.pieces and headers and not (asker.head or only(headers, PARTIAL))
        if stored.size == UNKNOWN or (plain and self._is_in_pieces(stored)):
            return self._relayed(stored, asker, _IN_PIECES + stored.version)
        if stored.status != 200:
            return self._relayed(stored, asker, stored.version)
        if guessed := self._guessed.pop(stored.key, None):
            guessed.set_result(stored)
        return stored

    async def _once_stored(self, key: str, asker: Asker) -> Stored:
        """Fresh or not, and of any variant: the reader's own request will settle the version."""
        for stored in self._index.current(key):
            whole = stored.size != UNKNOWN and not (asker.pieces and self._is_in_pieces(stored))
            if stored.status == 200 and whole:
                return stored
        opened = self._guessed.setdefault(key, asyncio.get_running_loop().create_future())
        if first := await runtime.within(MAX_DUE / 1000, asyncio.shield(opened)):
            return first
        raise UnavailableError("no reader has asked for it")

    def _is_in_pieces(self, stored: Stored) -> bool:
        pieces = self._downloads.pieces(stored.version)
        return bool(pieces and pieces.cuts[1:] and pieces.may_join)

    async def _piece(self, stored: Stored, number: int, seat: int) -> Located:
        """Its size is that of the body up to the piece's end."""
        if not (pieces := self._downloads.pieces(stored.version)):
            raise UnavailableError("the response was not read in time")
        version = _IN_PIECES + stored.version
        pieces.download.seats.add(seat)
        if not (found := await pieces.piece(number)):
            return FileInfo(pieces.download.size, 0, version), None
        start, chunk = found
        return FileInfo(start + chunk.length, 0, version), Source(stored.key, version, start, chunk)

    def _relayed(self, stored: Stored, asker: Asker, version: bytes) -> Relayed:
        """A stored response that is no file to a client: it has another status, or no size yet."""

        async def part(number: int) -> bytes:
            if asker.head:
                return b""
            located = await self.locate(stored.target, number, version, Asker(asker.seat))
            assert not isinstance(located, Relayed)
            return await self.read_one(located[1]) if located[1] else b""

        headers = self._headers(stored)
        if stored.size != UNKNOWN and stored.status != 204:
            headers += (("Content-Length", str(stored.size)),)
        shared = asker.pieces and version != stored.version and not asker.head
        leave = (lambda: None) if shared else partial(self.left, version, asker.seat)
        return Relayed(stored.status, headers, _Parts(part, leave), version if shared else b"")

    def _key(self, target: str) -> str:
        return without(target, self._options.ignore_param)

    def _headers(self, stored: Stored) -> Headers:
        age = ("Age", str(max(0, int(time.time() - stored.born))))
        own = controls.stated_lifetime(stored.headers)
        redirected = stored.detour or stored.cap < (caching.FOREVER if own is None else own)
        return (*relaying.capped(stored.headers, redirected), age)

    def _info(self, stored: Stored, asker: Asker | None) -> FileInfo:
        """Without an asker, for one who goes on with a version that has been described."""
        policy, now, varying = self._policy, time.time(), caching.vary(stored.headers)
        # A gateway before protocol 3 keeps one response for each name.
        stale = min(max(0, 0 if varying else policy.usable_for(stored, now)), policy.max_stale)
        info = FileInfo(stored.size, rules.modified(stored.headers), stored.version, int(stale))
        if not asker:
            return info
        if guarded := strange(self._options.rules.trimmed(stored.key, asker.headers)):
            stored = policy.for_the_known(stored)
        personal = guarded or stored.guarded or "?" in stored.url or only(stored.asked, varying)
        direct = not stored.detour and self._requester.is_plain(stored.url, stored.key)
        return info._replace(
            headers=self._headers(stored),
            life=policy.life(stored, now, self._index.doubted),
            public=direct and not (personal or asker.guess),
        )

    def _restore_soon(self, source: Source) -> None:
        async def restore() -> None:
            try:
                await self.read_one(source)
            except (ChangedError, NotFoundError):
                self._gone[source] = None
            except XorcastError:
                pass  # it has been counted, and the chunk will be asked for again
            finally:
                del self._restoring[source.chunk]

        if source.chunk not in self._restoring:
            self._restoring[source.chunk] = asyncio.create_task(restore())


class _Parts:
    """A `Body` out of the spool."""

    def __init__(self, part: Callable[[int], Awaitable[bytes]], close: Callable[[], None]) -> None:
        self.close = close
        self._part, self._next, self._rest = part, 0, b""

    async def read(self, most: int) -> bytes:
        if not self._rest:
            self._rest = await self._part(self._next)
            self._next += 1
        data, self._rest = self._rest[:most], self._rest[most:]
        return data
