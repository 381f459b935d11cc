"""The catalogue on disk. `stored/catalogue-1` is what `fill` once left, and never changes."""

import random
import shutil
import sqlite3
from pathlib import Path

import pytest

from client.test_catalogue import ANN, NEW, OLD, SETTING, Site
from xorcast.wire.patterns import Patterns
from xorcast_client.cache.answers import Answers
from xorcast_client.cache.catalogue import Catalogue
from xorcast_client.cache.catalogue_file import FORMAT, NAME, CatalogueFile
from xorcast_client.files.keeper import Keeper

STORED = Path(__file__).parents[1] / "promises" / "stored"
# Name, the request's headers, the time, and what is served.
SERVED = [
    ("/fetched", (), 110, OLD),
    ("/fetched", (), 200, None),
    ("/keyed", ANN, 110, NEW),
    ("/keyed", (), 110, None),
    ("/pinned", (), 1e9, OLD),
    ("/overheard", (), 110, OLD),
    ("/purged", (), 110, None),
]


async def fill(folder):
    site, file = Site(), CatalogueFile(folder)
    keeping = Keeper(site.catalogue, file, print)
    site.fetch(name="/fetched", fresh=30, headers=(("Content-Type", "a/b"),))
    site.fetch(name="/keyed", chunks=NEW, asked=ANN, version=b"new")
    site.tell("/pinned", pushed=True, pinned=True)
    site.tell("/overheard", secret=True)
    site.tell("/purged", secret=True)
    site.catalogue.forget(Patterns(prefixes=["/pur"]))
    site.catalogue.mark = b"mark"
    await keeping.aclose()
    file.close()


def loaded(folder):
    site, file = Site(), CatalogueFile(folder)
    site.catalogue = Catalogue(site.store)
    site.answers = Answers(site.catalogue)
    file.load(site.catalogue)
    file.close()
    return site


def served(site):
    return [(name, asked, now, site.read(now, name, asked)) for name, asked, now, _ in SERVED]


@pytest.mark.parametrize("sample", ["today", *(f"catalogue-{n}" for n in range(1, FORMAT + 1))])
async def test_it_opens_as_it_was_left(sample, tmp_path):
    if sample == "today":
        await fill(tmp_path)
    else:
        shutil.copy(STORED / sample / NAME, tmp_path)
    site = loaded(tmp_path)
    assert served(site) == SERVED
    assert (site.catalogue.setting, site.catalogue.mark) == (SETTING, b"mark")
    assert site.read(129, "/fetched", away=False) == OLD


def test_damage_loses_files_and_never_gives_one_to_another_request(tmp_path):
    sound, chance = (STORED / "catalogue-1" / NAME).read_bytes(), random.Random(1)
    used = [place for place, byte in enumerate(sound) if byte]
    copies = [b"", b"no database", bytes(len(sound)), sound[:100], sound[:5000]]
    for place in [63, *chance.sample(used, 100)]:  # the first is in the format's number
        copies.append(
            sound[:place] + bytes([sound[place] ^ 1 << chance.randrange(8)]) + sound[place + 1 :]
        )
    counts = set()
    for copy in copies:
        (tmp_path / NAME).write_bytes(copy)
        rows = served(loaded(tmp_path))
        assert all(row in SERVED or row[-1] is None for row in rows)
        counts.add(sum(bool(row[-1]) for row in rows))
    assert {0, 3} <= counts  # all of it is lost, or one of four files


async def test_a_file_that_cannot_be_written_is_deleted_and_made_again(tmp_path, monkeypatch):
    await fill(tmp_path)
    site, file = loaded(tmp_path), CatalogueFile(tmp_path)
    keeping = Keeper(site.catalogue, file, print)
    site.catalogue.forget(Patterns(["/pinned"]))

    def full(*_):
        raise sqlite3.OperationalError("database or disk is full")

    with monkeypatch.context() as patch:
        patch.setattr("xorcast_io.database.Database.run", full)
        await keeping.saved()
    assert not [*tmp_path.iterdir()]
    await keeping.saved()
    file.close()
    site = loaded(tmp_path)
    assert [site.read(110, name) for name in ("/fetched", "/pinned")] == [OLD, None]
