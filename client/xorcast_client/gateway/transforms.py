"""The one stage at which a gateway changes a body, once all of it has passed the hash check.

A changed body is a representation of its own. Its ETag is made of its bytes, and its length and
ranges are theirs. A body that is too large, that cannot be unpacked, or in which nothing changes
goes out as it came.
"""

import asyncio
import contextlib
import zlib
from collections.abc import AsyncIterator, Callable
from functools import partial
from typing import NamedTuple
from weakref import WeakValueDictionary

from cachetools import LRUCache

from xorcast.chunks import digest_of
from xorcast.wire import caching, fields
from xorcast.wire.http import Headers, apart_from, header

MAX_SIZE = 64 << 20  # bytes of a body, both as it came and unpacked
SMALL = 1 << 20  # such a body takes no more memory than any reader's chunks do
# Other bodies in memory at once: in all; of one address, or one mount; of one address and mount.
MAX_LARGE, MAX_LARGE_OF_ONE, MAX_LARGE_OF_BOTH = 6, 4, 3
TOO_LARGE = f"it is over {MAX_SIZE >> 20} MiB"
MAX_KEPT = 96 << 20  # bytes of changed bodies that need not be worked out again
_MOST_TAGS = 16_384
_OF_THE_OLD_BYTES = (
    *("content-length", "content-range", "content-encoding", "etag"),
    *("content-digest", "repr-digest", "digest", "content-md5"),
)


class Rewriter(NamedTuple):
    mark: str  # all that the result depends on, apart from the file's name and its body
    apply: Callable[[bytes], bytes]  # from all of the plain body to the new one, in a thread
    vary: tuple[str, ...] = ()  # the request's headers from which the mark was made
    unusable: Callable[[str], None] = lambda why: None  # hears why a body goes out as it came


class Changed(NamedTuple):
    body: bytes
    tag: str


def allowed(headers: Headers) -> bool:
    """Whether a response with these may be changed (RFC 9110, 7.7), and can be read."""
    forbidden = "no-transform" in caching.wishes(headers)
    return not forbidden and _coding(headers) in ("", "identity", "gzip", "x-gzip")


def is_small(headers: Headers, size: int) -> bool:
    return size <= SMALL and "gzip" not in _coding(headers)


def without_facts(headers: Headers) -> Headers:
    """Those that hold for a changed body too."""
    return apart_from(headers, _OF_THE_OLD_BYTES)


def described(headers: Headers, rewriter: Rewriter, tag: str, size: int) -> Headers:
    vary = (("Vary", name) for name in rewriter.vary)
    return (*without_facts(headers), *vary, ("ETag", tag), ("Content-Length", str(size)))


class Transforms:
    def __init__(self) -> None:
        self._tags = LRUCache[bytes, str](_MOST_TAGS)
        self._kept = LRUCache[bytes, Changed](MAX_KEPT, lambda one: max(len(one.body), 4096))
        self._running = WeakValueDictionary[bytes, asyncio.Task[Changed | None]]()
        self._large = asyncio.Semaphore(MAX_LARGE)
        self._large_of = WeakValueDictionary[tuple[str | None, str], asyncio.Semaphore]()

    def tag_of(self, name: str, version: str, rewriter: Rewriter) -> str | None:
        """Of the changed body. Empty if nothing changes in it, and None if that is not known."""
        return self._tags.get(_key(name, version, rewriter))

    @contextlib.asynccontextmanager
    async def room(self, address: str | None, mount: str = "/") -> AsyncIterator[None]:
        """For a body that is not small, until its reader has it. Those who wait take turns."""
        shares, address = self._large_of, address or ""
        of_both = shares.setdefault((address, mount), asyncio.Semaphore(MAX_LARGE_OF_BOTH))
        of_mount = shares.setdefault((None, mount), asyncio.Semaphore(MAX_LARGE_OF_ONE))
        of_address = shares.setdefault((address, ""), asyncio.Semaphore(MAX_LARGE_OF_ONE))
        async with of_both, of_mount, of_address, self._large:
            yield

    async def apply(
        self, name: str, version: str, headers: Headers, body: bytes, rewriter: Rewriter
    ) -> Changed | None:
        """None if the body goes out as it came. An empty version is unknown."""
        key = _key(name, version, rewriter)
        work = partial(_changed, body, _coding(headers), rewriter)
        if not version:
            return await asyncio.to_thread(work)
        if not (changed := self._kept.get(key)):
            task = self._running.get(key) or asyncio.create_task(asyncio.to_thread(work))
            self._running[key] = task
            changed = await asyncio.shield(task)
        self._tags[key] = changed.tag if changed else ""
        if changed and len(changed.body) <= MAX_KEPT:
            self._kept[key] = changed
        return changed


def _key(name: str, version: str, rewriter: Rewriter) -> bytes:
    return digest_of(ascii((name, version, rewriter.mark)).encode())


def _coding(headers: Headers) -> str:
    return header(headers, "content-encoding").lower()


def _changed(body: bytes, coding: str, rewriter: Rewriter) -> Changed | None:
    plain = _unpacked(body) if "gzip" in coding else body
    if plain is None:
        rewriter.unusable(f"its gzip is damaged, or {TOO_LARGE}")
    if plain is None or (new := rewriter.apply(plain)) == plain:
        return None
    return Changed(new, fields.made_up_tag(digest_of(new)[:16]))


def _unpacked(body: bytes) -> bytes | None:
    """Some servers send gzip although the origin asks for none."""
    unpacker = zlib.decompressobj(wbits=16 + zlib.MAX_WBITS)
    try:
        plain = unpacker.decompress(body, MAX_SIZE + 1)
    except zlib.error:
        return None
    return plain if unpacker.eof and not unpacker.unused_data and len(plain) <= MAX_SIZE else None
