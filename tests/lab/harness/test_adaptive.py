"""The rules of the viewers who choose their bit rate, against hand calculations."""

import json
import shutil
import subprocess

import pytest
from pytest import approx

from xorcast_lab.harness.viewing.adaptive.browsers import seen_in
from xorcast_lab.harness.viewing.adaptive.dash_rules import DashRules, bola
from xorcast_lab.harness.viewing.adaptive.hls_rules import HlsRules
from xorcast_lab.harness.viewing.adaptive.ladder import Ladder, segment_name
from xorcast_lab.harness.viewing.adaptive.rules import Average, Download
from xorcast_lab.harness.viewing.adaptive.screen import Screen

SIZES = (82_500, 220_000, 660_000)  # two seconds of each rendition


def holding(*levels):
    """A screen that got these segments at time 0."""
    screen = Screen()
    for number, level in enumerate(levels):
        screen.add(number, level, 0)
    return screen


def whole(level, rate, wait=0.1):
    """A segment whose body came at this rate."""
    return Download(level, SIZES[level], SIZES[level], wait, wait, wait + 8 * SIZES[level] / rate)


def after(rules, *downloads):
    for download in downloads:
        rules.loaded(download)
    return rules


def test_a_screen_counts_stalls_but_not_the_start():
    screen = Screen()
    for number, (level, now) in enumerate([(0, 1), (1, 2), (1, 6.5), (2, 8.6)]):
        screen.add(number, level, now)
    # It is dry at 5 and then at 8.5, where a tenth of a second is no more than one frame.
    assert (screen.seen.first_frame, screen.seen.stalls) == (1, [1.5])
    assert (screen.buffered(9.6), screen.position(9.6)) == approx((1, 7))
    assert screen.seen.bit_rate == (330 + 880 + 880 + 2640) * 1000 / 4


def test_a_replacement_counts_only_if_it_comes_before_it_is_played():
    screen = holding(0, 0, 0)
    screen.add(1, 2, 2.5)
    screen.add(2, 2, 3.5)
    assert (screen.seen.levels, screen.buffered(3.5)) == ([0, 0, 2], 2.5)


def test_an_average_falls_quickly_and_rises_slowly():
    rising, falling = Average(7, 1, 2), Average(7, 1, 2)
    assert rising.value == 7
    for average, values in (rising, (0, 30)), (falling, (30, 0)):
        for value in values:
            average.add(value, 2)
    # The older sample weighs 1/4 of the newer by the short half-life, and 1/2 by the long one.
    assert (rising.value, falling.value) == approx((20, 6))


def test_hls_starts_at_the_bottom_and_dash_in_the_middle():
    assert HlsRules().choose(0, Screen(), 0) == (0, 0)
    assert DashRules().choose(0, Screen(), 0) == (0, 1)


def test_both_take_a_wait_for_latency_and_only_hls_has_a_floor():
    burst = Download(0, 82_500, 82_500, 1.44, 1.44, 1.441)
    assert after(HlsRules(), burst).estimate == approx(660_000 / 0.05)
    assert after(DashRules(), burst).estimate == approx(660_000 / 0.001)


def test_an_early_head_starts_the_clock_of_dash_alone():
    burst = Download(0, 82_500, 82_500, 0.1, 1.099, 1.1)
    assert after(HlsRules(), burst).estimate == approx(660_000 / 0.05)
    assert after(DashRules(), burst).estimate == approx(660_000)


@pytest.mark.parametrize(
    ("level", "rate", "chosen"),
    [
        *((0, 1.25e6, 0), (0, 1.26e6, 1), (0, 3.77e6, 1), (0, 3.78e6, 2)),  # to rise, ÷ 0.7
        *((1, 0.92e6, 0), (1, 0.93e6, 1), (2, 2.77e6, 1), (2, 2.79e6, 2)),  # to stay, ÷ 0.95
    ],
)
def test_hls_needs_more_to_rise_than_to_stay(level, rate, chosen):
    assert after(HlsRules(), whole(level, rate)).choose(5, holding(*[0] * 5), 0) == (5, chosen)


def test_hls_takes_only_what_comes_before_the_buffer_is_empty():
    # At 0.7 × 4 Mbit/s the top segment takes 1.89 s, and two waits more with its playlist.
    chosen = [after(HlsRules(), whole(0, 4e6)).choose(2, holding(0, 0), now) for now in (1.9, 2)]
    assert chosen == [(2, 2), (2, 1)]


def test_hls_buffers_sixty_megabytes_or_ten_minutes():
    assert HlsRules().room == 600
    assert after(HlsRules(), whole(2, 4e6)).room == approx(480 / 2.64)


def test_hls_gives_up_a_top_segment_that_would_stall_it():
    # At 1.2 Mbit/s the rest takes 3.4 s, and a middle segment 1.67 s with its playlist.
    slow, screen = Download(2, 660_000, 150_000, 0.1, 0.1, 1.1), holding(0, 0)
    rules = after(HlsRules(), whole(0, 5e6))
    assert not rules.gives_up(slow._replace(seconds=1.0), screen, 2)  # too early to tell
    assert not rules.gives_up(slow, screen, 0.5)
    assert rules.gives_up(slow, screen, 0.7)
    assert (rules.estimate, rules.choose(2, screen, 0.7)) == (330_000, (2, 0))


def test_hls_lets_a_download_finish_if_only_the_bottom_would_help():
    rules, screen = after(HlsRules(), whole(0, 5e6)), holding(0)
    assert not rules.gives_up(Download(2, 660_000, 150_000, 0.1, 0.1, 1.1), screen, 1.1)
    assert rules.estimate == 330_000
    assert not HlsRules().gives_up(Download(1, 220_000, 1000, 0.1, 0.1, 5), screen, 5)


@pytest.mark.parametrize(("rate", "chosen"), [(0.97e6, 0), (0.98e6, 1), (2.93e6, 1), (2.94e6, 2)])
def test_dash_takes_nine_tenths_of_its_estimate(rate, chosen):
    assert after(DashRules(), whole(1, rate)).choose(4, holding(2, 2, 2, 2), 0) == (4, chosen)


def test_dash_steps_down_when_its_buffer_is_short():
    # 0.7 × 2 Mbit/s brings a middle segment in 1.26 s.
    chosen = [after(DashRules(), whole(1, 2e6)).choose(2, holding(1, 1), t) for t in (2.7, 2.8)]
    assert chosen == [(2, 1), (2, 0)]


def test_dash_stays_down_for_eight_choices_after_a_drop():
    rules, screen = after(DashRules(), whole(1, 2e6)), holding(1, 1)
    chosen = [rules.choose(2, screen, now).level for now in [1] * 7 + [3] + [1] * 9]
    assert chosen == [1] * 7 + [0] * 9 + [1]


def test_dash_fetches_its_buffer_again_when_it_rises():
    rules = after(DashRules(), whole(1, 5e6))
    assert rules.room == 16
    assert rules.choose(6, holding(*[1] * 6), 1.5) == (2, 2)  # what plays at 4.5 s
    assert rules.room == 28


def test_bola_changes_rendition_where_two_scores_meet():
    # The worths are 10, 13.77 and 18 s: (880 × 10 - 330 × 13.77) ÷ 550 = 7.74, and likewise 11.66.
    assert [bola(seconds) for seconds in (7.7, 7.8, 11.6, 11.7)] == [0, 1, 1, 2]


def test_dash_stays_at_the_top_on_a_long_buffer():
    rules, screen = after(DashRules(), whole(1, 3e6)), holding(*[2] * 12)
    assert rules.choose(12, screen, 0) == (12, 2)
    after(rules, *[whole(2, 1.5e6)] * 5)
    assert [rules.choose(12, screen, now).level for now in (12, 13)] == [2, 1]


def test_dash_gives_up_after_six_pieces_and_is_then_wary_for_ten_seconds():
    rules, screen = DashRules(), holding(*[1] * 8)
    # At 1 Mbit/s the segment takes 5.3 s, and over 220 kB of it are left.
    looks = [Download(2, 660_000, 12_500 * n, 0, 0, n / 10) for n in range(1, 7)]
    assert [rules.gives_up(look, screen, 0) for look in looks] == [False] * 5 + [True]
    after(rules, whole(1, 9e6))
    assert [rules.choose(8, screen, now).level for now in (0, 9.9, 10.1)] == [1, 1, 2]


def test_a_pages_log_gives_the_start_the_stalls_and_what_was_played():
    def load(position, number, level):
        times = {"at": 0, "wait": 0, "seconds": 0, "buffered": 0}
        return [position, {"number": number, "level": level, "estimate": None, **times}]

    # The look at 7 s came late, as on a busy machine, but the picture had moved on.
    positions = [[0, 0], [1, 0], [1.5, 0.2], [3.3, 2], [4, 2], [5, 2.5], [7, 4.5]]
    loads = [load(0, 0, 0), load(2, 1, 0), load(2.1, 2, 0), load(3, 1, 2), load(3.5, 2, 2)]
    seen = seen_in({"positions": positions, "loads": loads, "abandoned": 0, "failure": None})
    assert (seen.first_frame, seen.stalls, seen.levels) == (approx(1.3), [approx(1.2)], [0, 0, 2])


@pytest.mark.smoke
@pytest.mark.skipif(not shutil.which("ffprobe"), reason="ffmpeg is not installed")
async def test_a_padded_title_has_its_bit_rates_and_all_its_frames(tmp_path):
    ladder = Ladder(1, 3)
    await ladder.write(tmp_path)
    assert {name: (tmp_path / name).stat().st_size for name in ladder.sizes()} == ladder.sizes()
    for level, size in enumerate(SIZES):
        written = sum((tmp_path / segment_name(0, level, n)).stat().st_size for n in range(3))
        assert written == approx(3 * size, abs=2)
    probe = "ffprobe -v error -count_frames -show_streams -of json title00/master.m3u8"
    streams = json.loads(subprocess.check_output(probe.split(), cwd=tmp_path))["streams"]
    assert [stream["nb_read_frames"] for stream in streams] == ["60"] * 3
