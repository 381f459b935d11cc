"""What each released format stored still opens, with nothing lost.

A folder in `stored/` is what an origin and two clients left behind once they had fetched the
files "0" to "2". From state 2 on, they did so under another layout than the first.
Those folders never change; a new format gets a new one.
"""

import shutil
from fractions import Fraction
from pathlib import Path

import pytest

from xorcast_client.cache import disk
from xorcast_server.upkeep import database

STORED = Path(__file__).parent / "stored"
SIZE = 6000  # cut, for these seats, into layers of both array families and a tail
SETTINGS = {"clients": 12, "share": Fraction(1, 3), "chunk_size": SIZE}


def test_the_current_formats_have_a_sample():
    assert (STORED / f"state-{database.FORMAT}-cache-{disk.FORMAT}").is_dir()


@pytest.mark.parametrize("sample", sorted(path.name for path in STORED.iterdir()))
async def test_caches_are_as_warm_as_they_were_left(cluster, sample):
    shutil.copytree(STORED / sample, cluster.root, dirs_exist_ok=True)
    contents = [cluster.write(name, SIZE) for name in "012"]
    await cluster.start(**SETTINGS)
    assert [entry.id for entry in cluster.origin.directory.cache_list()] == [3, 1, 2]
    assert cluster.driver.catalog.renewed == {b"old version": b"new version"}
    members = [await cluster.join(name) for name in ("second", "first")]
    await cluster.settled()
    assert [cluster.origin.roster.known[member.store.identity] for member in members] == [1, 0]
    for member in members:
        assert [await member.fetch(name) for name in "012"] == contents
    counts = cluster.origin.counts
    assert (counts.payload, counts.misses, counts.catch_up) == (6 * SIZE * 2 // 3, 0, 0)
