"""Titles, scripts, a player's buffer and calculated caches, against values worked out by hand."""

import json
from collections import Counter

import pytest

from xorcast_cli import viewers_demo
from xorcast_cli.main import main
from xorcast_lab.harness.viewing.demo import DemoSettings
from xorcast_lab.harness.viewing.plain_caches import PlainCache, typical_pasts
from xorcast_lab.harness.viewing.playback import Playback
from xorcast_lab.harness.viewing.scripts import Demand, Habits, Step
from xorcast_lab.harness.viewing.titles import Titles

PLAIN = Step(("a",))


def play(steps_and_fetch_times, start=10.0):
    playback, now, asked = Playback(start), 0.0, []
    for step, seconds in steps_and_fetch_times:
        now = max(now, playback.due(step))
        asked.append(now)
        playback.asked(step, now)
        now += seconds
        playback.arrived(step, now)
    return playback, asked


def test_a_player_fills_its_buffer_and_then_asks_once_a_second():
    playback, asked = play([(PLAIN, 0.25)] * 7)
    # It plays from 10.25. Five segments last until 15.25, so the sixth has room at 12.25.
    assert asked == [10, 10.25, 10.5, 10.75, 11.25, 12.25, 13.25]
    assert (playback.first_frame, playback.stalled) == (0.25, 0)


def test_only_the_time_with_an_empty_buffer_is_a_stall():
    playback, _ = play([(PLAIN, 2), (PLAIN, 1.5), (PLAIN, 0.5), (PLAIN, 2.5)])
    # Segments come at 12, 13.5, 14 and 16.5, and are needed at 12, 13, 14.5 and 15.5.
    assert (playback.first_frame, playback.stalled) == (2, 1.5)


def test_a_pause_puts_requests_off_and_a_jump_empties_the_buffer():
    paused, jump = Step(("a",), pause=5), Step(("a",), jump=True)
    playback, asked = play([(PLAIN, 0)] * 4 + [(paused, 0), (jump, 0.5), (PLAIN, 1.25)])
    assert asked == [10, 10, 10, 10, 16, 17, 17.5]
    assert (playback.jump_waits, playback.stalled) == ([0.5], 0.25)


def test_playlists_name_the_files_and_sizes_vary_around_the_bit_rate(tmp_path):
    titles = Titles(1, 8)
    titles.write(tmp_path)
    assert {name: (tmp_path / name).stat().st_size for name in titles.sizes} == titles.sizes

    def listed(path):
        return [path.parent / line for line in path.read_text().split() if line[0] != "#"]

    main_sizes, low_sizes = (
        [segment.stat().st_size for segment in listed(playlist)]
        for playlist in listed(tmp_path / "title00/master.m3u8")
    )
    assert sum(main_sizes) == pytest.approx(8 * 250_000, abs=4)
    assert sum(low_sizes) == pytest.approx(8 * 62_500, abs=4)
    assert len(set(main_sizes)) == 8


def test_viewers_are_spread_over_the_titles_as_the_demand_says():
    # Zipf 1 over three titles is 6 : 3 : 2.
    arrivals = Demand(3, skew=1).arrivals(11)
    assert Counter(title for _, title in arrivals) == {0: 6, 1: 3, 2: 2}
    assert all(0 <= start <= 10 for start, _ in arrivals)


@pytest.mark.parametrize("zapping", [False, True])
def test_scripts_repeat_and_ask_only_for_files_of_the_library(zapping):
    habits = Habits(Titles(16, 40), Demand(16), zapping)
    scripts = habits.scripts(16)
    assert scripts == habits.scripts(16)
    assert {name for script in scripts for name in script.names} <= habits.titles.sizes.keys()
    assert max(len(script.steps) for script in scripts) == 40
    assert min(len(script.steps) for script in scripts) < 40
    steps = [step for script in scripts for step in script.steps]
    assert any(step.jump for step in steps)
    if not zapping:
        assert any(step.pause for step in steps)
        assert any("/low/" in step.names[-1] for step in steps)


def test_a_plain_cache_drops_what_was_read_longest_ago():
    cache = PlainCache({"a": 4, "b": 3, "c": 5}, 9)
    assert [cache.read(name) for name in "abacab"] == [4, 3, 0, 5, 0, 3]
    assert cache.names == ["a", "b"]


def test_a_file_larger_than_a_plain_cache_empties_it():
    cache = PlainCache({"a": 4, "b": 10}, 9, "ab")
    assert (cache.names, cache.full, cache.read("a")) == ([], True, 4)


def test_a_plain_cache_keeps_part_of_a_large_file():
    cache = PlainCache({"film": 3 << 20, "clip": 1}, 3 << 20, ["film", "clip"])
    assert cache.names == ["film", "clip"]


def test_warm_caches_are_full_and_have_average_luck():
    sizes = dict.fromkeys("abcd", 1)
    pasts = typical_pasts(sizes, 1, lambda rng: [rng.choice("abcd")], [[name] for name in "abcd"])
    warm = [past.held for past in pasts]
    # Each holds one file of four, so one of the four viewers should find its own.
    assert list(map(len, warm)) == [1] * 4
    assert sum(held == [name] for held, name in zip(warm, "abcd", strict=True)) == 1


@pytest.mark.smoke
def test_the_demo_serves_every_script_exactly(monkeypatch, capsys):
    monkeypatch.setattr(viewers_demo, "SETTINGS", DemoSettings(2, 4, segments=2, spread=0))
    assert main(["demo", "--viewers", "--json"]) == 0
    out, errors = capsys.readouterr()
    result, habits = json.loads(out), Habits(Titles(4, 2), Demand(4))
    asked = sum(habits.titles.sizes[name] for s in habits.scripts(2) for name in s.names)
    assert result["bytes"]["served"] == asked >= result["bytes"]["plain_caches"]
    assert result["bytes"]["wire"] > 0
    assert "live at http://127.0.0.1:" in errors and "(calculated)" in errors
