"""The Python API."""

import contextlib
import os
from collections.abc import AsyncGenerator
from pathlib import Path

from xorcast.errors import ChangedError
from xorcast_client.assembly import assembled
from xorcast_client.files.files import Files
from xorcast_client.link.contact import make_contact
from xorcast_client.reading.reads import FileInfo

_FETCH_ATTEMPTS = 3


class Client:
    """A cache on an origin's shared link. Use it as `async with Client(url) as client`.

    Without `cache_dir` the shares are kept in memory. Once open, it reconnects by itself.
    """

    def __init__(
        self,
        url: str,
        *,
        cache_dir: str | os.PathLike[str] | None = None,
        token: str | None = None,
        name: str | None = None,
        ca_file: str | os.PathLike[str] | None = None,
        interface: str | None = None,
        nats_url: str | None = None,
    ) -> None:
        self._contact = make_contact(url, token, name, ca_file, interface, nats_url)
        self._cache_dir = None if cache_dir is None else Path(cache_dir)
        self._exit = contextlib.AsyncExitStack()
        self._open: Files | None = None

    async def __aenter__(self) -> "Client":
        async with contextlib.AsyncExitStack() as stack:
            files = await stack.enter_async_context(assembled(self._contact, self._cache_dir))
            connection, running = files.connection, files.connect()
            while not connection.connected:
                await connection.news.wait()
                connection.news.clear()
                if connection.problem:
                    raise connection.problem
                if running.done():
                    running.result()
            self._open, self._exit = files, stack.pop_all()
        return self

    async def __aexit__(self, *_: object) -> None:
        self._open = None
        await self._exit.aclose()

    async def fetch(self, name: str) -> bytes:
        """A whole file. If it changes meanwhile, the fetch starts again."""
        for _ in range(_FETCH_ATTEMPTS - 1):
            with contextlib.suppress(ChangedError):
                return b"".join([piece async for piece in self.stream(name)])
        return b"".join([piece async for piece in self.stream(name)])

    async def stream(
        self, name: str, start: int = 0, stop: int | None = None
    ) -> AsyncGenerator[bytes]:
        """The bytes [start:stop] of one version of a file, piece by piece."""
        if start < 0 or (stop is not None and stop < 0):
            raise ValueError("start and stop cannot be negative")
        async with contextlib.aclosing(self._files.read(name, start, stop)) as pieces:
            async for piece in pieces:
                yield piece

    async def stat(self, name: str) -> FileInfo:
        return await self._files.stat(name)

    async def list(self, folder: str = "") -> list[str]:
        """The names in a folder, sorted. A folder's name ends in a slash."""
        pages = self._files.pages(folder.removesuffix("/"))
        return [name async for page in pages for name, _ in page]

    @property
    def _files(self) -> Files:
        if not self._open:
            raise RuntimeError("use the client inside `async with`")
        return self._open
