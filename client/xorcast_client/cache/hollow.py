"""A cache's index without the bytes, for measuring large caches."""

import itertools
from collections.abc import Iterable
from pathlib import Path

from xorcast_client.cache.disk.bins import BITS, Bins
from xorcast_client.cache.disk.folder import Folder
from xorcast_client.cache.disk.index_file import Batch, IndexFile
from xorcast_client.cache.store import Share

_AT_ONCE = 500_000


def build(
    path: Path,
    identity: bytes,
    owner: str,
    shares: Iterable[tuple[int, bytes, int]],
    note: bytes = b"",
) -> None:
    """Add `shares`: new ids, with their tags and sizes. A read of one loses all of its bin."""
    folder, rest = Folder(path), iter(shares)
    try:
        folder.mark(identity)
        Path(home := folder.home_of(owner)).mkdir(exist_ok=True)
        file = IndexFile(bins := Bins(home))
        count, size = file.shares, file.size
        while rows := {c: Share(tag, n) for c, tag, n in itertools.islice(rest, _AT_ONCE)}:
            count, size = count + len(rows), size + sum(share.size for share in rows.values())
            numbers = {chunk >> BITS for chunk in rows}
            file.write(Batch(0, rows, {n: bins.stamp(n) for n in numbers}, count, size, note))
        file.close()
    finally:
        folder.close()
