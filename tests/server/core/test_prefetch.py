"""Four clients that keep half of each chunk, and four chunks that nobody has asked for."""

from fractions import Fraction
from pathlib import Path

import pytest

from memory_service import MemoryService
from xorcast.chunks import Chunk, Source, digest_of
from xorcast_server.settings import ServeSettings

SIZE = 6000


@pytest.mark.parametrize(
    ("unreached", "probing", "copies"),
    [(0, 0, 1), (0, 2, 1), (0b1111, 2, 4 / 2), (0b0001, 2, 1 + 1 / 2), (0, 60, 4 / 2)],
    ids=["near", "far", "no multicast", "none for one", "never settled"],
)
def test_caches_fill_and_just_what_was_sent_is_counted(unreached, probing, copies):
    flags = {"clients": 4, "share": Fraction(1, 2), "prefetch": True}
    service = MemoryService(ServeSettings(Path(), chunk_size=SIZE, cache_size=2 * SIZE, **flags))
    service.unreached, service.joining = unreached, 0b1111
    for name in "abcd":
        service.join(name.encode())
        service.write(name, SIZE)
        service.origin.offered(Source(name, b"", 0, Chunk(digest_of(service.library[name]), SIZE)))
    service.run(probing)
    service.joining = 0
    service.run(3)
    assert [store.size for store in service.stores.values()] == [2 * SIZE] * 4
    assert service.origin.counts.catch_up == copies * 4 * SIZE
