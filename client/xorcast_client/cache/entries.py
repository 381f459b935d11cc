"""What a gateway knows of one version of a file, and to which requests it may give that.

A header that we do not know may be a credential, and one that Vary names selects a response. So a
file goes only to an *asker* that the origin has given it to: a request with the same such headers.
What is pushed or overheard is given to the plain asker, which has none.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from xorcast.chunks import count_chunks, digest_of
from xorcast.wire import caching, records
from xorcast.wire.bulletins import DIGEST_SIZE
from xorcast.wire.http import Headers, only, size_of, strange
from xorcast.wire.messages import TAG_SIZE, Found
from xorcast_client.cache.store import Store

PLAIN = b""  # an asker, and a variant
MAX_ASKERS = 8  # of one file; the one that has not asked for longest is forgotten
_UNKNOWN = bytes(DIGEST_SIZE)
_ENTRY_COST, _LINE_COST = 900, 150  # bytes of memory


class Grant(NamedTuple):
    """The origin's word to one asker. Times are milliseconds since 1970."""

    given: int
    fresh: int = 0  # seconds from then
    guessed: bool = False


class Row(NamedTuple):
    name: str
    found: Found
    confirmed: int
    digests: bytes
    askers: tuple[tuple[bytes, Grant], ...]
    variant: bytes
    pushed: bool
    pinned: bool
    sealed: bytes
    orders: int
    replaced: bool = False
    compressed: tuple[tuple[int, int], ...] = ()


@dataclass(slots=True, eq=False)
class Entry:
    name: str  # empty while it is sealed
    found: Found  # with `data` if that is all of the file
    confirmed: int  # when `found` was true
    digests: bytearray  # zeros for those that are not known
    askers: dict[bytes, Grant] = field(default_factory=dict)  # the latest last
    variant: bytes = PLAIN
    pushed: bool = False
    pinned: bool = False
    sealed: bytes = b""
    orders: int = 0  # how many purges and pins it has been through, while it is sealed or stored
    replaced: bool = False  # it is a pin's former version, which is only for an outage
    compressed: dict[int, int] = field(default_factory=dict)  # such chunks' lengths, by part
    recent: bool = True  # it was learned or used since the last sweep
    cost: int = 0  # as the catalogue has counted it
    _whole_at: int = -1  # the store's count of losses when it last held every chunk

    @classmethod
    def new(cls, name: str, found: Found, now: int, chunk_size: int) -> "Entry":
        digests = bytearray(DIGEST_SIZE * count_chunks(found.size, chunk_size))
        return cls(name, found._replace(request=0, digest=b"", data=b""), now, digests)

    @classmethod
    def unpacked(cls, row: object) -> "Entry":
        """Raises PeerError if it is none."""
        stored = records.check(Row, row)
        mutable = bytearray(stored.digests), dict(stored.askers)
        return cls(*(stored[:3] + mutable + stored[5:-1] + (dict(stored.compressed),)))

    def packed(self, orders: int) -> Row:
        """Unless it is sealed, it has been through all `orders` so far."""
        orders = self.orders if self.sealed else orders
        known = self.name, self.found, self.confirmed, bytes(self.digests)
        marks = self.variant, self.pushed, self.pinned, self.sealed, orders, self.replaced
        lengths = (tuple(self.compressed.items()),)
        return Row(*(known + (tuple(self.askers.items()),) + marks + lengths))  # noqa: RUF005

    @property
    def parts(self) -> range:
        return range(len(self.digests) // DIGEST_SIZE)

    @property
    def complete(self) -> bool:
        """Whether every hash is known."""
        return _UNKNOWN not in self.digests

    def weigh(self) -> int:
        found = self.found
        texts = len(self.name) + len(self.sealed) + len(found.data) + size_of(found.headers)
        lines = _LINE_COST * (len(found.headers) + len(self.askers) + len(self.compressed))
        return _ENTRY_COST + texts + lines + len(self.digests)

    def digest(self, part: int) -> bytes:
        return bytes(self.digests[part * DIGEST_SIZE : (part + 1) * DIGEST_SIZE])

    def note(self, part: int, digest: bytes, compressed: int = 0) -> bool:
        """True if that is news."""
        if (
            news := part in self.parts
            and len(digest) == DIGEST_SIZE
            and digest != self.digest(part)
        ):
            self.digests[part * DIGEST_SIZE : (part + 1) * DIGEST_SIZE] = digest
            self.compressed.pop(part, None)
            self.compressed |= {part: compressed} if compressed else {}
            self._whole_at = -1
        return news

    def grant(self, asker: bytes, grant: Grant) -> None:
        self.askers.pop(asker, None)
        self.askers[asker] = grant
        if len(self.askers) > MAX_ASKERS:
            del self.askers[next(other for other in self.askers if other != PLAIN)]

    def variant_of(self, asked: Headers) -> bytes:
        names = caching.vary(self.found.headers) if asked else ()
        return _summary(only(asked, names)) if names else PLAIN

    def asker_of(self, asked: Headers) -> bytes:
        return self.variant_of(asked) + _summary(strange(asked), b"?") if asked else PLAIN

    def place(self, part: int, chunk_size: int) -> int:
        """How many bytes of the file that part is."""
        return min(chunk_size, self.found.size - part * chunk_size)

    def ids(self, store: Store, chunk_size: int, parts: Iterable[int]) -> Iterator[int]:
        """Of the shares that are all of a chunk; 0 where there is none."""
        for part in parts:
            tag = bytes(self.digests[part * DIGEST_SIZE : part * DIGEST_SIZE + TAG_SIZE])
            yield store.find(tag, self.compressed.get(part) or self.place(part, chunk_size))

    def is_whole(self, store: Store, chunk_size: int) -> bool:
        if self.found.data or self._whole_at == store.losses:
            return True
        if whole := all(self.ids(store, chunk_size, self.parts)):
            self._whole_at = store.losses
        return whole


def _summary(headers: Headers, mark: bytes = b"") -> bytes:
    """The order of the lines of one name may count."""
    lines = [(key.lower(), caching.blinded(key, value)) for key, value in headers]
    lines.sort(key=lambda line: line[0])
    return mark + digest_of(repr(lines).encode(errors="surrogatepass"))[:16] if lines else PLAIN
