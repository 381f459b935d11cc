"""`xorcast bench abr`: its choices, its warming, its sums, and the real players."""

import asyncio
import contextlib

import pytest

from xorcast.errors import UserError
from xorcast_cli.main import main
from xorcast_lab.bench.abr import CASES
from xorcast_lab.bench.abr.case import Caches, Case
from xorcast_lab.bench.abr.results import add_case
from xorcast_lab.bench.abr.sides import Side
from xorcast_lab.bench.report import Report
from xorcast_lab.bench.rig import Cost, Site
from xorcast_lab.harness.viewing.adaptive import browsers
from xorcast_lab.harness.viewing.adaptive.ladder import Ladder
from xorcast_lab.harness.viewing.adaptive.screen import Seen


@pytest.mark.parametrize(
    ("line", "complaint"),
    [
        ("--case nope", "no case is called 'nope': choose from hls.js-cold-1-20ms, hls-cold-1"),
        ("--quick --case cold-crowd", "leave out --case"),
        ("--case cold-crowd --plot a.png", "leave out --plot"),
        ("--case cold-crowd --case dash.js-cold-1-20ms", " is missing: "),
    ],
)
def test_a_wrong_choice_gets_one_line_before_anything_runs(
    line, complaint, capsys, monkeypatch, tmp_path
):
    monkeypatch.setattr(browsers, "_FETCHED", tmp_path)
    assert main(["bench", "abr", *line.split()]) == 2
    out, errors = capsys.readouterr()
    assert (out, errors.count("\n")) == ("", 1)
    assert complaint in errors


def test_no_two_of_the_crowd_watch_one_title():
    assert len({title for _, title in CASES["hls-warm-16-20ms"].caches.arrivals}) == 16


def test_earlier_viewers_fill_each_cache_with_their_renditions():
    caches = Caches(2, True, Ladder(8, 5), part=1 / 8, earlier_levels=(0, 1))
    sizes = caches.ladder.sizes()
    # Eight titles of 10 s at 3,850 kbit/s in all, and a little for their manifests.
    assert caches.size == pytest.approx(4_812_500, rel=0.002)
    assert len(caches.pasts) == 2
    for past in caches.pasts:
        assert caches.size - 250_000 < sum(map(sizes.get, past)) <= caches.size
        assert not [name for name in past if "2640k" in name]


def test_the_targets_compare_means_over_viewers():
    nginx = [Seen(1.0, [0.5], [0, 0]), Seen(3.0, [], [0, 0])]
    ours = [Seen(2.0, [0.2, 0.2], [0, 2]), Seen(3.0, [], [1, 1])]
    report = Report({"cases": {}})
    sides = (Side("", Cost(), viewings, 1, 0, {}) for viewings in (nginx, ours))
    add_case(report, "a", CASES["hls-warm-16-20ms"], *sides)
    assert [(target.measured, target.limit, target.met) for target in report.targets] == [
        (2, 1, False),
        (pytest.approx((1485 + 880) / 2 / 330), 2.5, True),
        (1.25, 1.3, True),
    ]


@pytest.mark.smoke
@pytest.mark.parametrize("player", ["hls.js", "dash.js"])
async def test_a_real_player_plays_a_padded_title_to_its_end(player, tmp_path):
    caches = Caches(1, False, Ladder(1, 2))
    async with contextlib.AsyncExitStack() as stack:
        try:
            browsers.find_player(player)
            await caches.ladder.write(tmp_path)
            rig = await stack.enter_async_context(Site(tmp_path, 1, cache_size=1 << 24).nginx())
        except UserError as error:
            pytest.skip(str(error))
        await asyncio.to_thread((tmp_path / browsers.PAGE_NAME).write_text, browsers.PAGE)
        async with Case(player, caches, 1e6, 0).viewer(rig.endpoints[0], tmp_path) as watch:
            seen = await watch(0)
    assert (seen.failure, len(seen.levels)) == (None, 2)
    assert seen.levels[0] == {"hls.js": 0, "dash.js": 1}[player]  # as their scripts start
    assert seen.first_frame > 0
    assert all(0 <= load.wait <= load.seconds for load in seen.loads)
