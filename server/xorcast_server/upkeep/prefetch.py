"""Offers the core the library's chunks that the cache list still has room for."""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Callable, Container, Iterator

from xorcast.chunks import count_chunks
from xorcast.errors import XorcastError
from xorcast.limits import MAX_LISTED
from xorcast_io.runtime import within
from xorcast_server.core.errands import MAX_OFFERS
from xorcast_server.driver import Driver
from xorcast_server.files.library import Folder
from xorcast_server.files.supply import Relayed, refused
from xorcast_server.settings import INLINE_SIZE

_INTERVAL = 30.0  # seconds between walks through the library
MAX_FILES = 2 * MAX_LISTED


# The name, size and version of each file, but for the versions that are given.
Files = Callable[[Container[bytes]], AsyncIterator[tuple[str, int, bytes]]]


async def files_in(folder: Folder, done: Container[bytes]) -> AsyncIterator[tuple[str, int, bytes]]:
    def walk() -> Iterator[tuple[str, int, bytes]]:
        for name, size in folder.walk():
            with contextlib.suppress(XorcastError):
                if size > INLINE_SIZE and (version := folder.info(name).version) not in done:
                    yield name, size, version

    files = walk()
    # Finding the next one may take a whole walk, and slots must not wait for that.
    while file := await asyncio.to_thread(next, files, None):
        yield file


async def prefetch(driver: Driver, files: Files) -> None:
    """Until cancelled. It hashes only a few chunks ahead of what the idle link takes."""
    origin, catalog, has_room = driver.origin, driver.catalog, driver.origin.directory.has_room

    # Hashes are forgotten, so a chunk that is listed, or is a copy of one, would be read at every
    # walk. A file is therefore gone through once, until the aim changes or the list gets shorter.
    done: set[bytes] = set()  # versions

    def may_offer() -> bool:
        return len(origin.errands.offers) < MAX_OFFERS and has_room(catalog.inline_size)

    async def offer(name: str, size: int) -> None:
        version = b""  # or else a web server could be asked for the whole file at each chunk
        for part in range(count_chunks(size, catalog.chunk_size)):
            await driver.until(may_offer)
            if has_room(min(catalog.chunk_size, size - part * catalog.chunk_size)):
                if isinstance(located := await catalog.locate(name, part, version), Relayed):
                    raise refused(located)
                info, source = located
                version = info.version
                if source and origin.directory.would_list(source.chunk):
                    origin.offered(source)
                    driver.wake()

    while True:
        aim = origin.directory.aim
        await driver.until(lambda: bool(origin.ready) and may_offer())
        async for name, size, version in files(done):
            if len(done) >= MAX_FILES:
                break
            try:
                await offer(name, size)
                done.add(version)
            except XorcastError:
                pass  # it is tried again in the next walk
        listed = len(origin.directory.cache_list())
        await within(_INTERVAL, driver.until(lambda: origin.directory.aim != aim))  # noqa: B023
        if origin.directory.aim != aim or len(origin.directory.cache_list()) < listed:
            done.clear()
