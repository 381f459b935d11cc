"""The catalogue on disk. `stored/catalogue-1` is what `fill` once left, and never changes."""

import random
import shutil
import sqlite3
from pathlib import Path

import pytest

from client.test_catalogue import ANN, NEW, OLD, SETTING, Site
from xorcast.chunks import digest_of
from xorcast.wire.messages import Browse
from xorcast.wire.patterns import Patterns
from xorcast_client.cache import catalogue, catalogue_file, table, upkeep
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
        patch.setattr("xorcast_client.cache.catalogue_file.run_for_all", full)
        await keeping.saved()
    assert not [*tmp_path.iterdir()]
    await keeping.saved()
    file.close()
    site = loaded(tmp_path)
    assert [site.read(110, name) for name in ("/fetched", "/pinned")] == [OLD, None]


class Large:
    """A site whose memory has room for five of its files, and reads two at a start."""

    def __init__(self, folder):
        self.folder, self.purged, self.file = folder, [], None
        self.start()

    def start(self):
        """Without saving, as after a kill."""
        if self.file:
            self.file.close()
        self.site, self.file = Site(), CatalogueFile(self.folder)
        self.catalogue = self.site.catalogue = Catalogue(self.site.store)
        self.site.answers = Answers(self.catalogue)
        self.file.load(self.catalogue)
        self.keeper = Keeper(self.catalogue, self.file, print, self.purged.extend)
        self.catalogue.settle(SETTING)

    async def tell(self, names, **fields):
        for name in names:
            self.site.tell(name, **{"version": name.encode()} | fields)
            await self.keeper.saved()

    def served(self, names, now=101):
        return [name for name in names if self.site.read(now, name) == OLD]

    def rows(self):
        return len(self.file._ask("SELECT key FROM rows"))


NAMES = [f"/{folder}/file-{number}" for folder in "ab" for number in range(10)]


@pytest.fixture
async def large(tmp_path, monkeypatch):
    monkeypatch.setattr(table, "MAX_BYTES", 6000)
    monkeypatch.setattr(table, "LATEST", 1)
    monkeypatch.setattr(catalogue_file, "FIRST_ROWS", 2)
    monkeypatch.setattr(upkeep, "STEP", 2)
    await (large := Large(tmp_path)).tell(NAMES)
    yield large
    large.file.close()


async def test_it_names_more_files_than_memory_holds(large):
    assert large.served(NAMES) == NAMES
    assert len([*large.catalogue.table]) <= 6
    large.start()
    assert len([*large.catalogue.table]) == 2
    large.catalogue.outdate(NAMES[0].encode())
    assert large.served(NAMES) == NAMES[1:]


@pytest.mark.parametrize("killed", [False, True])
async def test_a_purge_holds_at_once_and_reaches_the_disk_later(large, killed, monkeypatch):
    monkeypatch.setattr(catalogue, "MAX_ORDERS_SIZE", 0)
    large.catalogue.forget(Patterns(prefixes=["/a/"]))
    assert large.served(NAMES[:3]) == []
    await large.tell(NAMES[1:2])  # it is in the library again
    if killed:
        large.start()
    await large.keeper.settled()
    stored = b"".join(path.read_bytes() for path in large.folder.iterdir())
    assert [name for name in NAMES if name.encode() in stored] == [NAMES[1], *NAMES[10:]]
    assert large.served(NAMES) == [NAMES[1], *NAMES[10:]]
    assert set(large.purged) == {digest_of(chunk)[:8] for chunk in OLD}


async def test_an_unpin_and_a_doubt_reach_stored_rows(large):
    await large.tell(NAMES, pushed=True, pinned=True)
    large.catalogue.pin(Patterns(prefixes=["/a/"]), False)
    assert large.served(NAMES, now=1e9) == NAMES[10:]
    large.catalogue.doubt_all()
    await large.tell(NAMES[:1])
    large.start()
    assert large.served(NAMES) == NAMES[:1]


async def test_another_origin_voids_the_stored_rows(large):
    await large.tell(["/pin"], pushed=True, pinned=True)
    large.served(NAMES)
    large.catalogue.settle(SETTING._replace(epoch=b"another"))
    assert large.served(NAMES) == []
    assert [version for _, version in large.catalogue.mislaid()[0]] == [b"/pin"]
    await large.tell(NAMES[:8])
    assert (large.rows(), large.served(NAMES)) == (8, NAMES[:8])


async def test_rows_of_files_that_have_left_the_cache_go_as_others_come(large):
    await large.tell([f"/gone/{n}" for n in range(10)], chunks=[b"xxxx", b"yyyy", b"zz"])
    await large.tell(NAMES)
    while await large.keeper._keep_up():
        pass
    await large.keeper.saved()
    assert (large.rows(), large.served(NAMES)) == (20, NAMES)


async def test_beyond_its_limit_the_oldest_rows_go_and_pins_stay(large, monkeypatch):
    await large.tell(NAMES[:1], pushed=True, pinned=True)
    await large.tell(NAMES[1:])
    monkeypatch.setattr(catalogue_file, "LEAST_LIMIT", 0)
    monkeypatch.setattr(catalogue_file, "PART", 1 << 60)
    await large.tell(["/new"])
    large.start()
    assert large.served([*NAMES, "/new"]) == [NAMES[0], *NAMES[3:], "/new"]


async def test_a_listing_has_the_pushed_files_that_are_only_stored(large):
    await large.tell(["week/one", "week/more/a", "week/more/b", "week/two"], pushed=True)
    await large.tell(NAMES)
    large.start()
    listings = [large.site.answers.give(Browse(1, name, ""), 101, True) for name in ("", "week")]
    assert listings[0].entries == (("week/", 0),)
    assert listings[1].entries == (("more/", 0), ("one", 10), ("two", 10))
