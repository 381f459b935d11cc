"""What the origin needs of its library, be that a folder or a web server."""

from collections.abc import Iterable, Mapping
from typing import Protocol

from xorcast.chunks import Source
from xorcast.errors import XorcastError
from xorcast.wire.http import Headers
from xorcast_server.files.library import FileInfo

Outcomes = dict[Source, tuple[Source, bytes] | XorcastError]


class Body(Protocol):
    async def read(self, most: int) -> bytes:
        """Empty at the end. Raises XorcastError if the body is cut short."""

    def close(self) -> None: ...


class UnsharedError(XorcastError):
    """There is an answer, but for its asker alone. Whoever catches this closes the body."""

    def __init__(self, status: int, headers: Headers, body: Body) -> None:
        super().__init__(f"the upstream's answer, with status {status}, cannot be shared")
        self.status = status
        self.headers = headers
        self.body = body


class Supply(Protocol):
    """All slots wait for `read`, so that waits for a disk at most. `headers` are a reader's."""

    chunk_size: int
    inline_size: int  # files up to this size go in the answer, uncached
    url: str  # a web server's, if it is one: names are then targets, and finding one may take long

    async def info(self, name: str, headers: Headers = ()) -> FileInfo: ...

    async def locate(
        self, name: str, part: int, version: bytes = b"", headers: Headers = ()
    ) -> tuple[FileInfo, Source | None]:
        """A file, and one of its chunks if it has so many. All under one version fit together."""

    async def entries(self, name: str) -> list[tuple[str, int]]:
        """A folder's names and sizes, sorted. A folder's name ends in a slash."""

    async def read(self, sources: Iterable[Source], follow: bool = False) -> Outcomes:
        """Where each chunk was found and its checked bytes, or the reason why they are gone.

        With `follow`, a chunk whose file has a new version may be read from that.
        """

    async def read_one(self, source: Source) -> bytes:
        """It waits as long as that takes, so it also cures a NotAtHandError."""

    def status(self) -> Mapping[str, object] | None:
        """Of the upstream server, if there is one."""
