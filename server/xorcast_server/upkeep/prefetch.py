"""Offers the core the library's chunks that the cache list still has room for."""

import asyncio
import contextlib
from collections.abc import Iterator

from xorcast.chunks import count_chunks
from xorcast.errors import XorcastError
from xorcast.limits import MAX_LISTED
from xorcast_server.core.errands import MAX_OFFERS
from xorcast_server.driver import Driver
from xorcast_server.files.library import Folder

_INTERVAL = 30.0  # seconds between walks through the library
MAX_FILES = 2 * MAX_LISTED


async def prefetch(driver: Driver, folder: Folder) -> None:
    """Until cancelled. It hashes only a few chunks ahead of what the idle link takes."""
    origin, catalog, has_room = driver.origin, driver.catalog, driver.origin.directory.has_room

    # Hashes are forgotten, so a chunk that is listed, or is a copy of one, would be read at every
    # walk. A file is therefore gone through once, until the aim changes or the list gets shorter.
    done: set[bytes] = set()  # versions
    failed: set[str] = set()  # in this walk

    def walk() -> Iterator[tuple[str, int]]:
        for name, size in folder.walk():
            if len(done) >= MAX_FILES:
                return
            parts = count_chunks(size, catalog.chunk_size) if size > catalog.inline_size else 0
            with contextlib.suppress(XorcastError):
                if parts and (version := folder.info(name).version) not in done:
                    for part in range(parts):
                        if has_room(min(catalog.chunk_size, size - part * catalog.chunk_size)):
                            yield name, part
                    if name not in failed:
                        done.add(version)

    def may_offer() -> bool:
        return len(origin.errands.offers) < MAX_OFFERS and has_room(catalog.inline_size)

    while True:
        parts, aim = walk(), origin.directory.aim
        await driver.until(lambda: bool(origin.ready))
        while True:
            await driver.until(may_offer)
            # Finding the next one may take a whole walk, and slots must not wait for that.
            if not (part := await asyncio.to_thread(next, parts, None)):
                break
            try:
                _, source = await catalog.locate(*part)
            except XorcastError:
                failed.add(part[0])
            else:
                if source and origin.directory.would_list(source.chunk):
                    origin.offered(source)
                    driver.wake()
        listed = len(origin.directory.cache_list())
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(_INTERVAL):
                await driver.until(lambda: origin.directory.aim != aim)  # noqa: B023
        failed.clear()
        if origin.directory.aim != aim or len(origin.directory.cache_list()) < listed:
            done.clear()
