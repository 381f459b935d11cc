"""A light HTTP reader that compares every byte it receives with the file in the library."""

import asyncio
import contextlib
import enum
import itertools
import os
from collections.abc import AsyncIterator, Iterable, Sequence
from pathlib import Path
from typing import BinaryIO, NamedTuple
from urllib.parse import quote

from xorcast.errors import XorcastError
from xorcast_io import runtime
from xorcast_lab.harness.places import Endpoint

PATIENCE = 60.0  # seconds without a byte, before a request counts as hung
_PIECE = 1 << 20
_MAX_PAGE = 256 << 20
_BROKEN = (OSError, EOFError)
_NOT_HTTP = (ValueError, IndexError, asyncio.LimitOverrunError)


class Outcome(enum.StrEnum):
    EXACT = "exact"
    UNAVAILABLE = "503"
    CUT = "cut"  # no connection, or one that visibly ended early, after right bytes only
    HUNG = "hung"
    WRONG = "wrong"  # a byte, a length or a status


class Fetch(NamedTuple):
    name: str
    outcome: Outcome
    size: int  # bytes that were right
    seconds: float
    detail: str = ""

    def __str__(self) -> str:
        return f"{self.name}: {self.outcome} after {self.size} bytes ({self.detail})"


class _WrongError(Exception):
    pass


class Reader:
    """One keep-alive connection, with one request at a time. It connects again when it must."""

    def __init__(self, endpoint: Endpoint, patience: float = PATIENCE, root: str = "/") -> None:
        self._endpoint = endpoint
        self._patience = patience
        self._root = root
        self._streams: tuple[asyncio.StreamReader, asyncio.StreamWriter] | None = None
        self.right = 0  # bytes of the latest fetch, so far
        self.answered: float | None = None  # when its head came
        self.flowing: float | None = None  # and the first byte of its body

    async def fetch(self, library: Path, name: str, part: range | None = None) -> Fetch:
        """Get a file, or a part of it, and judge the answer."""
        with open(library / name, "rb", buffering=0) as file:
            began, self.right, detail = runtime.now(), 0, ""
            self.answered = self.flowing = None
            try:
                outcome = await self._compare(file, name, part)
            except TimeoutError:
                outcome, detail = Outcome.HUNG, f"nothing for {self._patience:g} s"
            except _BROKEN as error:
                outcome, detail = Outcome.CUT, type(error).__name__
            except (_WrongError, *_NOT_HTTP) as error:
                outcome, detail = Outcome.WRONG, str(error)
        if outcome != Outcome.EXACT:
            self.close()
        return Fetch(name, outcome, self.right, runtime.now() - began, detail)

    async def page(self, name: str) -> bytes:
        """The body of a 200, unchecked."""
        try:
            status, headers = await self._ask(name)
            body = bytearray()
            async for piece in self._body(headers):
                body += piece
                if len(body) > _MAX_PAGE:
                    raise ValueError("too long a page")
            if status != 200:
                raise ValueError(f"status {status}")
        except (*_BROKEN, *_NOT_HTTP) as error:
            self.close()
            cause = str(error) or type(error).__name__
            raise XorcastError(f"cannot get /{name} at {self._endpoint.address}: {cause}") from None
        return bytes(body)

    def close(self) -> None:
        if self._streams:
            self._streams[1].close()
        self._streams = None

    async def _compare(self, file: BinaryIO, name: str, part: range | None) -> Outcome:
        extra = f"Range: bytes={part.start}-{part.stop - 1}\r\n" if part else ""
        status, headers = await self._ask(name, extra)
        self.answered = runtime.now()
        if status == 503:
            return Outcome.UNAVAILABLE
        if status != (206 if part else 200):
            raise _WrongError(f"status {status}")
        size = len(part) if part else os.fstat(file.fileno()).st_size
        # Without its length, a body that ends early would look whole.
        if headers.get("content-length") != str(size):
            raise _WrongError(f"a length of {headers.get('content-length')}, not {size}")
        file.seek(part.start if part else 0)
        async for piece in self._body(headers):
            if piece != file.read(len(piece)):
                raise _WrongError(f"a difference within the next {len(piece)} bytes")
            self.flowing = self.flowing or runtime.now()
            self.right += len(piece)
        return Outcome.EXACT

    async def _ask(self, name: str, extra: str = "") -> tuple[int, dict[str, str]]:
        async with asyncio.timeout(self._patience):
            if self._streams and self._streams[0].at_eof():
                self.close()
            if not self._streams:
                made = await self._endpoint.connect()
                self._streams = await asyncio.open_connection(sock=made, limit=_PIECE)
            incoming, outgoing = self._streams
            line = f"GET {self._root}{quote(name)} HTTP/1.1"
            outgoing.write(f"{line}\r\nHost: {self._endpoint.address}\r\n{extra}\r\n".encode())
            first, *lines = (await incoming.readuntil(b"\r\n\r\n")).decode("latin-1").split("\r\n")
        fields = (line.partition(":") for line in lines)
        return int(first.split()[1]), {key.lower(): value.strip() for key, _, value in fields}

    async def _body(self, headers: dict[str, str]) -> AsyncIterator[bytes]:
        assert self._streams
        incoming = self._streams[0]
        chunked = headers.get("transfer-encoding") == "chunked"
        left = 0 if chunked else int(headers.get("content-length", 0))
        while left or chunked:
            async with asyncio.timeout(self._patience):
                if not left and not (left := int(await incoming.readuntil(b"\r\n"), 16)):
                    await incoming.readexactly(2)
                    break
                if not (piece := await incoming.read(min(left, _PIECE))):
                    raise EOFError
                left -= len(piece)
                if chunked and not left:
                    await incoming.readexactly(2)
            yield piece
        if headers.get("connection") == "close":
            self.close()


async def get_page(endpoint: Endpoint, name: str) -> bytes:
    with contextlib.closing(Reader(endpoint)) as reader:
        return await reader.page(name)


async def read_all(
    endpoints: Sequence[Endpoint],
    library: Path,
    sequences: Sequence[Iterable[str]],
    root: str = "/",
) -> list[Fetch]:
    """All at once, each endpoint's reader fetches its sequence, one file after another.

    A reader gives up after a hang, so that a dead server cannot make the load endless.
    """
    fetches: list[Fetch] = []

    async def read(endpoint: Endpoint, names: Iterable[str]) -> None:
        with contextlib.closing(Reader(endpoint, root=root)) as reader:
            for name in names:
                fetches.append(await reader.fetch(library, name))
                if fetches[-1].outcome == Outcome.HUNG:
                    break

    await asyncio.gather(*(read(*pair) for pair in zip(endpoints, sequences, strict=True)))
    return fetches


async def read_alone(
    endpoints: Sequence[Endpoint], library: Path, names: Iterable[str], pause: float = 0.0
) -> list[Fetch]:
    """One request at a time, each after a pause and on a new connection to the next endpoint."""
    fetches = []
    for endpoint, name in zip(itertools.cycle(endpoints), names):
        await asyncio.sleep(pause)
        fetches += await read_all([endpoint], library, [[name]])
    return fetches


def faults(fetches: Iterable[Fetch], allowed: Sequence[Outcome] = ()) -> list[str]:
    """The first few that are neither exact nor allowed."""
    bad = [str(fetch) for fetch in fetches if fetch.outcome not in (Outcome.EXACT, *allowed)]
    return bad if len(bad) <= 10 else [*bad[:10], f"and {len(bad) - 10} more"]
