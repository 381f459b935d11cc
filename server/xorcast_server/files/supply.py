"""What the origin needs of its library, be that a folder, a web server or several mounts."""

from collections.abc import Callable, Iterable, Mapping
from typing import NamedTuple, Protocol

from xorcast.chunks import Chunk, Source
from xorcast.coding.slot import NOBODY
from xorcast.errors import NotFoundError, UnavailableError, XorcastError
from xorcast.wire.http import Headers
from xorcast.wire.mounts import Map
from xorcast.wire.patterns import Patterns
from xorcast_server.files.library import FileInfo

Outcomes = dict[Source, tuple[Source, bytes] | XorcastError]
Located = tuple[FileInfo, Source | None]


class Asker(NamedTuple):
    """Whose request it is. By default the origin's own."""

    seat: int = NOBODY
    headers: Headers = ()  # its reader's
    head: bool = False  # no chunk will be asked for
    guess: bool = False  # no reader has asked yet
    pieces: bool = False  # it can fetch a body in pieces
    holds: Callable[[Chunk], bool] = lambda chunk: False  # all of it, so that no byte is needed
    unpacks: bool = True  # it can take compressed chunks
    body: bytes | None = (
        None  # of a POST that the map takes. `info` sends it, and relays the answer
    )


ORIGIN = Asker()


class Body(Protocol):
    async def read(self, most: int) -> bytes:
        """Empty at the end. Raises XorcastError if the body is cut short."""

    def close(self) -> None: ...


class Relayed(NamedTuple):
    """An answer that is no shared file. Whoever gets it closes the body."""

    status: int
    headers: Headers
    body: Body
    pieces: bytes = b""  # a version whose parts are the same body, for an asker that can use it


class Purged(NamedTuple):
    """What a supply knew of the files that it has now forgotten."""

    patterns: Patterns  # those that were given, without the parameters that it ignores
    names: set[str]
    digests: set[bytes]  # of their chunks, in any version
    freed: int = 0  # bytes of the spool


class Changes(NamedTuple):
    versions: Mapping[bytes, bool]  # whether each is now outdated, or the latest again
    doubted: Mapping[str, float] = {}  # by mount: lifetimes that were guessed before have ended


class Supply(Protocol):
    """All slots wait for `read`, so that waits for a disk at most."""

    chunk_size: int
    inline_size: int  # files up to this size go in the answer, uncached
    map: Map
    patience: float  # seconds for which a folder's answer is worth waiting for, to keep the order

    async def info(self, name: str, asker: Asker = ORIGIN) -> FileInfo | Relayed: ...

    async def locate(
        self, name: str, part: int, version: bytes = b"", asker: Asker = ORIGIN
    ) -> Located | Relayed:
        """A file, and one of its chunks if it has so many. All under one version fit together."""

    def left(self, version: bytes, seat: int) -> None:
        """A reader has hung up before the end."""

    async def entries(self, name: str) -> list[tuple[str, int]]:
        """A folder's names and sizes, sorted. A folder's name ends in a slash."""

    async def read(self, sources: Iterable[Source], follow: bool = False) -> Outcomes:
        """Where each chunk was found and its checked bytes, or the reason why they are gone.

        With `follow`, a chunk whose file has a new version may be read from that.
        """

    async def read_one(self, source: Source) -> bytes:
        """It waits as long as that takes, so it also cures a NotAtHandError."""

    async def peek(self, source: Source) -> bytes | None:
        """Its checked bytes, if they are at hand. It does not count as sent."""

    async def purge(self, patterns: Patterns) -> Purged:
        """Keep no byte of these files. Those that the library still has can be asked for again."""

    def changes(self) -> Changes:
        """What it has noticed since the last call."""

    def status(self) -> Mapping[str, object] | None:
        """Of the upstream server, if there is one."""


def refused(answer: Relayed) -> XorcastError:
    """For an asker that takes only shared files. It closes the body."""
    answer.body.close()
    if answer.status in (404, 410):
        return NotFoundError("the upstream server has no such file")
    return UnavailableError(f"the upstream's answer, with status {answer.status}, cannot be shared")
