"""The stored state under damage and migration."""

import contextlib
import random
import shutil
import sqlite3
from fractions import Fraction
from pathlib import Path

import pytest

from xorcast.errors import UserError
from xorcast.wire.messages import Hello
from xorcast_server.service import _resume
from xorcast_server.settings import ServeSettings
from xorcast_server.upkeep.libraries import mount
from xorcast_server.upkeep.state import State

STORED = Path(__file__).parents[2] / "promises" / "stored"


def start(folder):
    """All that a start does with the state. Returns how many chunks it has kept."""
    settings = ServeSettings(STORED, state_dir=folder, clients=12, share=Fraction(1, 3))
    with contextlib.closing(State(folder)) as state:
        origin = _resume(settings, state, mount(settings))
        state.begin(origin.regime, origin.directory.aim, origin.directory.layouts.known)
        for identity in [*origin.roster.known, b"new"]:
            origin.arrived(Hello(2, identity, "client"))
        return len(origin.directory.entries)


def stored_format(path):
    with contextlib.closing(sqlite3.connect(path)) as db:
        return db.execute("PRAGMA user_version").fetchone()[0]


@pytest.mark.parametrize("count", [15, pytest.param(300, marks=pytest.mark.smoke)])
@pytest.mark.parametrize("sample", ["state-1-cache-1", "state-2-cache-1"])
def test_no_flipped_bit_prevents_the_start(tmp_path, caplog, sample, count):
    good, rng = (STORED / sample / "state" / "origin.sqlite").read_bytes(), random.Random(1)
    used = [place for place, byte in enumerate(good) if byte and place != 63]
    flips = [(18, 2), (60, 7), (63, 4), (good.index(b"digest BLOB"), 0)]
    flips += [(rng.choice(used), rng.randrange(8)) for _ in range(count)]
    for number, (place, bit) in enumerate(flips):
        data, folder = bytearray(good), tmp_path / str(number)
        data[place] ^= 1 << bit
        folder.mkdir()
        (folder / "origin.sqlite").write_bytes(data)
        caplog.clear()
        kept = start(folder)
        aside = (folder / "origin.sqlite.damaged").exists()
        assert aside == ("the state is damaged" in caplog.text) and not (aside and kept)
        assert aside or number >= 4
        assert "cannot save" not in caplog.text, (place, bit)
        shutil.rmtree(folder)


def test_a_disk_that_fails_is_no_reason_to_set_the_state_aside(tmp_path):
    (tmp_path / "origin.sqlite").mkdir()
    with pytest.raises(UserError, match="cannot use the state"):
        State(tmp_path)
    assert [path.name for path in tmp_path.iterdir()] == ["origin.sqlite"]


def test_only_a_start_that_works_migrates_and_it_leaves_a_way_back(tmp_path):
    path = Path(shutil.copy(STORED / "state-1-cache-1" / "state" / "origin.sqlite", tmp_path))
    State(tmp_path).close()
    assert stored_format(path) == 1
    assert (start(tmp_path), stored_format(path)) == (3, 2)
    (tmp_path / "origin.sqlite.format-1").replace(path)
    assert stored_format(path) == 1
    assert start(tmp_path) == 3
