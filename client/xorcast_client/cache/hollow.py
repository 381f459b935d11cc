"""A cache's index without the bytes, for measuring large caches."""

import contextlib
from collections.abc import Iterable, Iterator
from pathlib import Path

from xorcast_client.cache.disk.bins import BITS, Bins
from xorcast_client.cache.disk.folder import Folder
from xorcast_client.cache.disk.index_file import Batch, IndexFile


def build(
    path: Path,
    identity: bytes,
    owner: str,
    shares: Iterable[tuple[int, bytes, int]],
    note: bytes = b"",
) -> None:
    """Add `shares`: new ids, with their tags and sizes. A read of one loses all of its bin."""
    with contextlib.closing(Folder(path)) as folder:
        folder.mark(identity)
        Path(home := folder.home_of(owner)).mkdir(exist_ok=True)
        with contextlib.closing(IndexFile(bins := Bins(home))) as file:
            count, size, numbers = file.shares, file.size, set()

            def counted() -> Iterator[tuple[int, bytes, int]]:
                nonlocal count, size
                for share in shares:
                    count, size = count + 1, size + share[2]
                    numbers.add(share[0] >> BITS)
                    yield share

            file.fill(counted())
            file.write(Batch(0, {}, {n: bins.stamp(n) for n in numbers}, count, size, note))
