"""The one place where a client is put together: for the gateway, the API, a run and a test."""

import asyncio
import contextlib
from collections.abc import AsyncIterator
from pathlib import Path

from xorcast_client.cache.catalogue import Catalogue
from xorcast_client.cache.catalogue_file import CatalogueFile
from xorcast_client.cache.disk import DiskStore
from xorcast_client.cache.store import Store
from xorcast_client.files.files import Files
from xorcast_client.link.contact import Contact
from xorcast_io import runtime


@contextlib.asynccontextmanager
async def assembled(
    contact: Contact,
    cache_dir: Path | None,
    identity: bytes | None = None,
    look_ahead: bool = True,
    catalogued: bool = False,
    cache_size: int | None = None,
) -> AsyncIterator[Files]:
    """Without a folder the shares are kept in memory, under `identity` or a random one."""
    with contextlib.ExitStack() as stack:
        stack.callback((store := DiskStore(cache_dir) if cache_dir else Store(identity)).close)
        await asyncio.to_thread(store.load)
        catalogue, file = Catalogue(store) if catalogued else None, None
        if catalogue and cache_dir:
            stack.callback((file := CatalogueFile(cache_dir)).close)
            await asyncio.to_thread(file.load, catalogue)
        working = asyncio.create_task(store.run())
        try:
            files = Files(contact, store, look_ahead, catalogue, file, cache_size)
            async with contextlib.aclosing(files):
                yield files
        finally:
            await runtime.cancel(working)
