"""The one place where a client is put together: for the gateway, the API, a run and a test."""

import asyncio
import contextlib
from collections.abc import AsyncIterator
from pathlib import Path

from xorcast_client.cache.disk import DiskStore
from xorcast_client.cache.store import Store
from xorcast_client.link.connection import Connection
from xorcast_client.link.contact import Contact
from xorcast_client.reading.ahead import LookAhead
from xorcast_client.reading.fetches import Fetcher
from xorcast_client.reading.files import Files
from xorcast_io import runtime


class Parts:
    """Nothing is sent before `connect`."""

    def __init__(
        self, contact: Contact, store: Store, look_ahead: bool, stale: bool = False
    ) -> None:
        self.store = store
        self.connection = Connection(contact, store, stale)
        self.fetcher = Fetcher(self.connection, look_ahead)
        self.files = Files(self.fetcher)
        self.ahead = LookAhead(self.fetcher)
        self._work: asyncio.Task[None] | None = None

    def connect(self) -> asyncio.Task[None]:
        """The task ends only if the origin refuses the first contact, or by a bug."""
        self._work = self._work or asyncio.create_task(self.connection.run())
        return self._work

    async def close(self) -> None:
        try:
            self.ahead.close()
            await runtime.cancel(self._work)
        finally:
            self.store.close()


@contextlib.asynccontextmanager
async def assembled(
    contact: Contact,
    cache_dir: Path | None,
    identity: bytes | None = None,
    look_ahead: bool = True,
    stale: bool = False,
) -> AsyncIterator[Parts]:
    """Without a folder the shares are kept in memory, under `identity` or a random one."""
    parts = Parts(
        contact, DiskStore(cache_dir) if cache_dir else Store(identity), look_ahead, stale
    )
    try:
        await asyncio.to_thread(parts.store.load)
        yield parts
    finally:
        await parts.close()
