"""Downloads of files that change under them."""

import os
import random
import time

import pytest

from xorcast.errors import ChangedError
from xorcast_server.files import editions, library
from xorcast_server.files.catalog import Catalog
from xorcast_server.files.library import Folder

CHUNK = 8192
DATA = random.Random(1).randbytes(32 * CHUNK - 100)


@pytest.fixture
def path(tmp_path):
    (tmp_path / "file").write_bytes(DATA)
    os.utime(tmp_path / "file", (1e9, 1e9))
    return tmp_path / "file"


@pytest.fixture
def catalog(tmp_path):
    return Catalog(Folder(tmp_path), CHUNK)


async def download(catalog, info, parts, meanwhile=lambda: None):
    pieces = []
    for part in parts:
        found, source = await catalog.locate("file", part, info.version)
        meanwhile()
        assert found == info
        pieces.append(await catalog.read_one(source))
    return b"".join(pieces)


def append(path):
    with path.open("ab") as file:
        file.write(b"more")


def overwrite(path, place):
    with path.open("r+b") as file:
        file.seek(place)
        file.write(bytes([DATA[place] ^ 1]))


def replace(path):
    path.with_name("new").write_bytes(DATA + b"more")
    path.with_name("new").replace(path)


HARMLESS = {
    "append": append,
    "chmod": lambda path: path.chmod(0o600),
    "link": lambda path: os.link(path, path.with_name("link")),
}
HARMFUL = {
    "a byte that was sent, and an append": lambda path: (overwrite(path, 5), append(path)),
    "a byte that was sent, and the old date": lambda path: (
        overwrite(path, 5),
        os.utime(path, (1e9, 1e9)),
    ),
    "a byte to come": lambda path: overwrite(path, 9 * CHUNK),
    "a longer file that begins alike": lambda path: path.write_bytes(DATA[: 9 * CHUNK] + DATA),
    "a shorter one": lambda path: os.truncate(path, 20 * CHUNK),
    "another file": replace,
}


@pytest.mark.parametrize("change", HARMLESS)
async def test_a_download_outlasts_what_leaves_its_bytes_alone(catalog, path, change):
    info = await catalog.info("file")
    begun = await download(catalog, info, range(3))
    HARMLESS[change](path)
    assert begun + await download(catalog, info, range(3, 32)) == DATA
    assert (await catalog.info("file")).size == path.stat().st_size


@pytest.mark.parametrize("earlier", [None, "append", "chmod"])
@pytest.mark.parametrize("change", HARMFUL)
async def test_any_other_change_ends_it(catalog, path, change, earlier):
    info = await catalog.info("file")
    await download(catalog, info, range(2))
    if earlier:
        HARMLESS[earlier](path)
    await download(catalog, info, [2])
    HARMFUL[change](path)
    if (change, earlier) == ("a byte to come", "append"):  # it looks like a further append
        assert await download(catalog, info, range(32)) == path.read_bytes()[: len(DATA)]
        return
    with pytest.raises(ChangedError):
        await download(catalog, info, range(3, 32))


async def test_a_file_that_never_rests_is_read_a_few_times_only(catalog, path, monkeypatch):
    monkeypatch.setattr(library, "_SETTLING_NS", 0)
    info, sizes, pread = await catalog.info("file"), [], os.pread
    monkeypatch.setattr(os, "pread", lambda *place: sizes.append(place[1]) or pread(*place))
    assert await download(catalog, info, range(32), lambda: append(path)) == DATA
    # Hashed, sent, and checked in passes of 3, 7, 15, 31 and 32 chunks; and some tails.
    assert sum(sizes) <= (32 + 32 + 88 + 6) * CHUNK


async def test_a_range_of_a_recording_needs_nothing_before_it(catalog, path, monkeypatch):
    later = time.time() + 5
    monkeypatch.setattr(time, "time", lambda: later)
    os.utime(path, (later, later))
    info = await catalog.info("file")
    append(path)
    assert await download(catalog, info, [30, 31]) == DATA[30 * CHUNK :]


@pytest.mark.parametrize("loss", ["restart", "crowding"])
async def test_chunks_that_were_forgotten_are_not_vouched_for(catalog, path, monkeypatch, loss):
    info = await catalog.info("file")
    await download(catalog, info, range(3))
    if loss == "restart":
        catalog = Catalog(catalog.library, CHUNK)
    else:
        monkeypatch.setattr(editions, "MAX_EDITIONS", 1)
        path.with_name("other").touch()
        await catalog.info("other")
    await download(catalog, info, [3])
    overwrite(path, 5)
    append(path)
    with pytest.raises(ChangedError):
        await download(catalog, info, [4])
