"""Answers in the origin's place while it is away, from chunks that the cache holds whole.

The shelf overhears the origin's answers, and so knows each file's latest version and the hashes of
its chunks. It offers a file only if it can give all of it, and checks each chunk against its hash
as ever. So what it gives may be old, but is exactly one version. No sockets and no clock.

A header that we do not know may be a credential. So a file goes only to a request whose unknown
headers are those of one that the origin has given it to.
"""

from dataclasses import dataclass, field

from cachetools import FIFOCache

from xorcast.buffers import Bytes
from xorcast.chunks import count_chunks, digest_of
from xorcast.wire.http import CREDENTIALS, Headers, apart_from, header, only, size_of, strange
from xorcast.wire.messages import (
    TAG_SIZE,
    Browse,
    Found,
    Get,
    Listing,
    Reason,
    Refused,
    Relayed,
    Request,
)
from xorcast_client.cache.store import Store

MAX_BYTES = 64 << 20  # of memory, by the estimate below
MAX_ASKERS = 8  # of one file; the one that has not asked for longest is forgotten
_FILE_COST, _CHUNK_COST = 700, 150


class Stale(Found):
    """The shelf's answer, which no server has seen. Its headers say so."""

    __slots__ = ()


@dataclass(slots=True)
class _File:
    name: str
    found: Found  # with `data` if that is all of the file
    confirmed: float
    digests: dict[int, bytes] = field(default_factory=dict)  # by part
    askers: tuple[bytes, ...] = ()  # the latest last

    def cost(self) -> int:
        lines = _CHUNK_COST * (len(self.digests) + len(self.found.headers) + len(self.askers[1:]))
        texts = len(self.name) + len(self.found.data) + size_of(self.found.headers)
        return _FILE_COST + texts + lines


class Shelf:
    def __init__(self, store: Store, in_use: bool = True) -> None:
        self._in_use = in_use
        self._store = store
        self._files = FIFOCache[str, _File](MAX_BYTES, _File.cost)
        self._chunk_size = 1
        self._held: dict[tuple[bytes, int], int] | None = None  # ids by tag and size, while open

    def open(self) -> None:
        """The origin is away, so the store stays as it is."""
        if self._held is None:
            shares = list(self._store.shares.items()) if self._files else []
            self._held = {(share.tag, share.size): chunk for chunk, share in shares}

    def close(self, chunk_size: int | None = None) -> None:
        """The origin is back, or with no `chunk_size` has turned us away."""
        self._held = None
        if chunk_size != self._chunk_size:
            self._files.clear()
            self._chunk_size = chunk_size or 1

    def overhear(
        self, asked: Request, answer: Found | Listing | Refused | Relayed, now: float
    ) -> None:
        if not self._in_use or isinstance(asked, Browse) or isinstance(answer, Listing):
            return
        name, file = asked.name, self._files.get(asked.name)
        # A download may go on in a version that is no longer the latest, and confirms nothing.
        version = asked.version if isinstance(asked, Get) else b""
        if version and not (file and file.found.version == version):
            return
        if isinstance(answer, Relayed):
            if answer.status < 500 and answer.status != 412:
                self._withdraw(name, _asker(asked.headers))
            return
        if isinstance(answer, Refused):
            if answer.reason < Reason.UNAVAILABLE:
                self._files.pop(name, None)
            return
        self._files.pop(name, None)
        if not answer.stale:
            return
        if not (file and file.found.version == answer.version):
            file = _File(name, answer._replace(digest=b"", data=b""), now)
        if not version:
            file.found, file.confirmed = answer._replace(digest=b"", data=file.found.data), now
            asker = _asker(asked.headers)
            file.askers = (*(other for other in file.askers if other != asker), asker)[-MAX_ASKERS:]
        if isinstance(asked, Get) and answer.digest:
            file.digests[asked.part] = answer.digest
            if len(answer.data) == answer.size:
                file.found = file.found._replace(data=answer.data)
        if file.cost() <= MAX_BYTES:
            self._files[name] = file

    def age(self, name: str, now: float) -> float | None:
        """Seconds since the origin confirmed the file, if the shelf is open and may offer it."""
        file = None if self._held is None else self._files.get(name)
        return age if file and 0 <= (age := now - file.confirmed) <= file.found.stale else None

    def answer(self, asked: Request, now: float) -> Stale | None:
        """A Get's answer holds the verified chunk as its `data`."""
        if isinstance(asked, Browse) or (age := self.age(asked.name, now)) is None:
            return None
        if only(asked.headers, CREDENTIALS):
            return None
        file = self._files[asked.name]
        found, parts = file.found, range(count_chunks(file.found.size, self._chunk_size))
        if isinstance(asked, Get) and asked.version:
            if asked.version != found.version:
                return None
        elif _asker(asked.headers) not in file.askers or not (
            found.data or all(self._id_of(file, part) for part in parts)
        ):
            return None
        found = found._replace(request=asked.request, data=b"", headers=_aged(found.headers, age))
        if isinstance(asked, Get) and asked.part in parts:
            data = self._chunk(file, asked.part)
            if data is None or digest_of(data) != file.digests.get(asked.part):
                self._files.pop(asked.name, None)  # or else each reader would be cut short here
                return None
            found = found._replace(digest=file.digests[asked.part], data=bytes(data))
        return Stale(*found)

    def _chunk(self, file: _File, part: int) -> Bytes | None:
        return file.found.data or self._store.get(self._id_of(file, part))

    def _id_of(self, file: _File, part: int) -> int:
        """0 unless the store has a share of that chunk which is as long as the chunk."""
        length = min(self._chunk_size, file.found.size - part * self._chunk_size)
        return (self._held or {}).get((file.digests.get(part, b"")[:TAG_SIZE], length), 0)

    def _withdraw(self, name: str, asker: bytes) -> None:
        """What the server tells one who may be known to it says nothing of the others."""
        if not asker:
            self._files.pop(name, None)
        elif file := self._files.get(name):
            file.askers = tuple(other for other in file.askers if other != asker)


def _asker(headers: Headers) -> bytes:
    """Stands for all in a request that may tell who asks. Empty if nothing does."""
    telling = sorted((key.lower(), value) for key, value in strange(headers))
    return digest_of(repr(telling).encode()) if telling else b""


def _aged(headers: Headers, seconds: float) -> Headers:
    before = header(headers, "age")
    age = int(seconds) + (int(before) if before.isdecimal() and len(before) < 19 else 0)
    marks = (("Age", str(age)),)
    return apart_from(headers, ("age",)) + marks
