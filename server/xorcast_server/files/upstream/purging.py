"""Takes files out of the index and the spool, in every version and variant.

The index does not know all of a file's chunks: not its pieces, nor those of a response that it has
trimmed. So the spool keeps what the responses that remain name, and nothing else. That also leaves
a chunk which another file has too. The others' pieces are cut again if they are still wanted.
"""

import asyncio
from collections.abc import Sequence

from xorcast.wire.patterns import Patterns
from xorcast_server.files.supply import Purged
from xorcast_server.files.upstream.downloads import Downloads
from xorcast_server.files.upstream.index import Index
from xorcast_server.files.upstream.spool import Spool

_STEP = 256  # files that are deleted between two turns of the others


async def forget(patterns: Patterns, index: Index, downloads: Downloads) -> Purged:
    """Sweep afterwards."""
    names, digests = set[str](), set[bytes]()
    for page in index.responses():
        for stored in (stored for stored in page if stored.key in patterns):
            names.add(stored.key)
            digests.update(index.digests(stored.version))
            index.remove(stored.version)
            await downloads.abandon(stored.version)
        await asyncio.sleep(0)
    index.sync()
    return Purged(patterns, names, digests)


def joined(parts: Sequence[Purged], freed: int) -> Purged:
    """Of several mounts, which were all given the same prefixes."""
    named = (name for part in parts for name in part.patterns.names)
    names = {name for part in parts for name in part.names}
    digests = {digest for part in parts for digest in part.digests}
    return Purged(Patterns(named, parts[0].patterns.prefixes), names, digests, freed)


class Sweeper:
    """`indexes` are those of all mounts."""

    def __init__(self, spool: Spool, indexes: Sequence[Index]) -> None:
        self._spool, self._indexes = spool, indexes

    async def sweep(self) -> int:
        """Returns the bytes that it has freed."""
        unnamed = await self._spool.contents()
        for index in self._indexes:
            for page in index.responses():
                for stored in page:
                    unnamed.difference_update(index.digests(stored.version))
                await asyncio.sleep(0)
        freed, doomed = 0, list(unnamed)
        for first in range(0, len(doomed), _STEP):
            freed += self._spool.remove(doomed[first : first + _STEP])
            await asyncio.sleep(0)
        return freed
