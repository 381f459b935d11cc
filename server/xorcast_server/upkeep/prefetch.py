"""Offers the core the library's chunks that the cache list has room for, round after round.

A listed chunk is *dead* if its file has gone, or has other bytes there now. It gives way only when
a new chunk needs the room. So a library that is unmounted, restored or renamed costs nothing.

A round takes at most MAX_FILES of a folder, and looks for dead chunks in one stretch of the shelf.
The next goes on from there.
"""

import asyncio
import contextlib
import itertools
import logging
from collections import Counter
from collections.abc import AsyncIterator, Iterator, Mapping
from typing import Protocol

from xorcast.chunks import Source, count_chunks
from xorcast.coding.slot import NOBODY
from xorcast.compression import plain_source
from xorcast.errors import UpstreamTimeoutError, XorcastError
from xorcast.limits import MAX_LISTED
from xorcast.policy.entry import Entry, Standing
from xorcast.units import format_size
from xorcast_io import runtime
from xorcast_server.core.errands import MAX_OFFERS
from xorcast_server.driver import Driver
from xorcast_server.files.folders import Folders
from xorcast_server.files.library import FileInfo
from xorcast_server.files.supply import ORIGIN, Asker, Relayed, refused
from xorcast_server.pushing.looking import by_mount, together
from xorcast_server.settings import INLINE_SIZE

log = logging.getLogger("xorcast.origin")

_INTERVAL = 30.0  # seconds between rounds, at least
_IDLE_PART = 20  # a pause is so many times as long as it took to list the files
_STEP = 256  # entries or files between two turns of the others
_STRETCH = 256  # steps through the shelf in one round
MAX_FILES = 2 * MAX_LISTED

Files = Mapping[str, tuple[int, bytes]]  # sizes, and versions as in a Source, by name


class Listing(Protocol):
    async def files(self) -> Files:
        """Those that are to be prefetched, each mount's in that order."""

    def has_gone(self, entry: Entry) -> bool:
        """For a chunk whose file is not among the latest `files`."""


class FolderListing:
    def __init__(self, folder: Folders) -> None:
        self._folder = folder
        self._rest: Iterator[str] | None = None  # of a walk that is under way

    async def files(self) -> Files:
        def walk() -> Files:
            found = {}
            large = self._rest or (name for name, size in self._folder.walk() if size > INLINE_SIZE)
            for name in itertools.islice(large, MAX_FILES):
                with contextlib.suppress(XorcastError):
                    found[name] = (info := self._folder.info(name)).size, info.version
            following = next(large, None)
            self._rest = itertools.chain([following], large) if following else None
            return found

        return await asyncio.to_thread(walk)

    def has_gone(self, entry: Entry) -> bool:
        """A walk comes to a folder by just one of the links that lead there."""
        try:
            return self._folder.info(entry.source.name).size <= INLINE_SIZE
        except XorcastError:
            return True


class Prefetcher:
    """It hashes only a few chunks ahead of what the idle link takes."""

    def __init__(self, driver: Driver, listing: Listing) -> None:
        self._driver, self._origin, self._listing = driver, driver.origin, listing
        # Hashes are forgotten, so a chunk that is listed, or is a copy of one, would be read in
        # every round. A version is therefore gone through once, until the aim changes or the list
        # gets shorter.
        self._done: dict[str, bytes] = {}
        self._checked: dict[Source, tuple[bytes, bool]] = {}  # against which version, and if dead
        self._left_out = 0  # files
        self._place = 0  # on the shelf, after which dead chunks are looked for

    async def run(self) -> None:
        """Until cancelled."""
        driver, directory = self._driver, self._origin.directory
        while True:
            await driver.until(lambda: bool(self._origin.ready))
            aim, began = directory.aim, runtime.now()
            files = await self._listing.files()
            pause = max(_INTERVAL, _IDLE_PART * (runtime.now() - began))
            await self._find_dead(files)
            before = len(directory.cache_list())
            await self._offer_all(files)
            if (listed := len(directory.cache_list())) - before > len(files) / 2 >= MAX_FILES / 4:
                pause = 0  # the caches are filling, and the library may have more
            await runtime.within(pause, driver.until(lambda: directory.aim != aim))  # noqa: B023
            if directory.aim != aim or len(directory.cache_list()) < listed:
                self._done.clear()

    async def _find_dead(self, files: Files) -> None:
        dead, checked, gone = dict[bytes, Source](), self._checked, dict[str, bool]()
        self._checked = {}
        place = self._place
        async for entry in self._some_listed():
            source = entry.source
            if entry.standing is Standing.KEPT:
                pass
            elif source.name not in files:
                if source.name not in gone:
                    gone[source.name] = self._listing.has_gone(entry)
                dead |= {entry.chunk.digest: source} if gone[source.name] else {}
            elif (version := files[source.name][1]) != plain_source(source).version:
                with contextlib.suppress(XorcastError):
                    if (verdict := checked.get(source, (b"", False)))[0] != version:
                        verdict = version, await self._has_changed(source)
                    self._checked[source] = verdict
                    dead |= {entry.chunk.digest: source} if verdict[1] else {}
        if len(dead) > _STEP:  # enough for now, and they must not be forgotten
            self._place = place
        self._origin.errands.found_dead(dead)

    async def _some_listed(self) -> AsyncIterator[Entry]:
        """A stretch of the shelf, and all that is in memory."""
        directory = self._origin.directory
        in_memory, holdings = list(directory.cache_list()), directory.holdings
        for _ in range(_STRETCH):
            rows = list(holdings.shelf.after(self._place, _STEP)) if holdings.shelf else []
            for row in rows:
                if row.owner == NOBODY:
                    yield holdings.copy_of(row)
            self._place = rows[-1].place if len(rows) == _STEP else 0
            await asyncio.sleep(0)
            if not self._place:
                break
        for number, entry in enumerate(in_memory, 1):
            yield entry
            if not number % _STEP:
                await asyncio.sleep(0)

    async def _has_changed(self, source: Source) -> bool:
        _, now = await self._locate(source.name, source.start // self._driver.catalog.chunk_size)
        await asyncio.sleep(0)
        return not now or plain_source(now).chunk != plain_source(source).chunk

    async def _offer_all(self, files: Files) -> None:
        errands, done = self._origin.errands, {}

        async def offer(names: list[str]) -> None:
            """What fails is tried again in the next round, and all of a server that is silent."""
            for number, name in enumerate(names, 1):
                size, version = files[name]
                try:
                    if self._done.get(name) == version or await self._offer(name, size):
                        done[name] = version
                except XorcastError as error:
                    if isinstance(error, UpstreamTimeoutError):
                        done.update({n: self._done[n] for n in names[number:] if n in self._done})
                        return
                if not number % _STEP:
                    await asyncio.sleep(0)

        lanes = await asyncio.to_thread(by_mount, files, self._driver.catalog.map)
        await together(map(offer, lanes.values()))
        await self._driver.until(lambda: not errands.offers)
        declined = errands.take_declined()
        self._done = {name: version for name, version in done.items() if name not in declined}
        listed = Counter[str]()  # bytes: after a restart, a file may be there and not be done
        for entry in self._origin.directory.cache_list() if len(self._done) < len(files) else ():
            listed[entry.source.name] += plain_source(entry.source).chunk.length
        undone = ((name, size) for name, (size, _) in files.items() if name not in self._done)
        left_out = [size - listed[name] for name, size in undone if size > listed[name]]
        full = not self._origin.directory.has_room(self._driver.catalog.chunk_size)
        if full and self._origin.directory.cache_list().shelved:  # too many to add up
            if left_out and not self._left_out:
                log.warning("the caches are full, so --prefetch adds no more")
        elif full and len(left_out) > self._left_out:
            text = "the caches are full, so --prefetch leaves out %s in %d files"
            log.warning(text, format_size(sum(left_out)), len(left_out))
        self._left_out = len(left_out) * full

    async def _offer(self, name: str, size: int) -> bool:
        """Whether there was room for all of it, as far as can be told yet."""
        origin, step = self._origin, self._driver.catalog.chunk_size
        version = b""  # or else a web server could be asked for the whole file at each chunk
        for part in range(count_chunks(size, step)):
            await self._driver.until(lambda: len(origin.errands.offers) < MAX_OFFERS)
            if not (
                origin.errands.dead or origin.directory.has_room(min(step, size - part * step))
            ):
                return False
            info, source = await self._locate(name, part, asked := version)
            version = info.version
            if source:
                self._driver.herald.prefetching(name, part, asked, info, source)
                origin.offered(source)
                self._driver.wake()
                await asyncio.sleep(0)
        return True

    async def _locate(
        self, name: str, part: int, version: bytes = b""
    ) -> tuple[FileInfo, Source | None]:
        catalog, peek = self._driver.catalog, self._origin.directory.peek
        # What is listed need not be read, to see whether it is text.
        asker = ORIGIN if catalog.map.is_web(name) else Asker(holds=lambda c: bool(peek(c.digest)))
        if isinstance(located := await catalog.locate(name, part, version, asker), Relayed):
            raise refused(located)
        return located[0], located[1]
