"""Takes files out of the index and the spool, in every version and variant.

The index does not know all of a file's chunks: not its pieces, nor those of a response that it has
trimmed. So the spool keeps what the responses that remain name, and nothing else. That also leaves
a chunk which another file has too. The others' pieces are cut again if they are still wanted.
"""

import asyncio

from xorcast.wire.patterns import Patterns
from xorcast_server.files.supply import Purged
from xorcast_server.files.upstream.downloads import Downloads
from xorcast_server.files.upstream.index import Index
from xorcast_server.files.upstream.spool import Spool

_STEP = 256  # files that are deleted between two turns of the others


async def purge(patterns: Patterns, index: Index, spool: Spool, downloads: Downloads) -> Purged:
    names, digests = set[str](), set[bytes]()
    for page in index.responses():
        for stored in (stored for stored in page if stored.key in patterns):
            names.add(stored.key)
            digests.update(index.digests(stored.version))
            index.remove(stored.version)
            await downloads.abandon(stored.version)
        await asyncio.sleep(0)
    index.sync()
    unnamed = await spool.contents()
    for page in index.responses():
        for stored in page:
            unnamed.difference_update(index.digests(stored.version))
        await asyncio.sleep(0)
    freed, doomed = 0, list(unnamed)
    for first in range(0, len(doomed), _STEP):
        freed += spool.remove(doomed[first : first + _STEP])
        await asyncio.sleep(0)
    return Purged(patterns, names, digests, freed)
