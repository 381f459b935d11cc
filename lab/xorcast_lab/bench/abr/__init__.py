"""Players that choose their own bit rate, through xorcast and through nginx caches.

A case is named for its player, its caches, its viewers and its round trip: `hls.js-cold-3-20ms`.
"""

from dataclasses import replace

from xorcast.errors import UserError
from xorcast_lab.bench.abr.case import RULES, Case
from xorcast_lab.bench.abr.results import add_case
from xorcast_lab.bench.abr.sides import compare
from xorcast_lab.bench.report import Report, Setup, known
from xorcast_lab.harness.nginx import find_nginx
from xorcast_lab.harness.scratch import scratch_folder
from xorcast_lab.harness.viewing.adaptive.browsers import PAGE, PAGE_NAME, find_player

_NARROW = 3e6


def _crowd(player: str, round_trip: float) -> Case:
    crowd = Case(player, 16, 8e6, round_trip, warm=True, least_gain=2.5)
    return replace(crowd, titles=16, cache_part=1 / 4, spread=10.0)


def _grid() -> dict[str, Case]:
    cases = [
        Case(player, viewers, _NARROW, round_trip, warm)
        for viewers, warm in ((1, False), (3, False), (3, True))
        for round_trip in (0.02, 0.6)
        for player in ("hls.js", "hls", "dash.js", "dash")
    ]
    cases += [_crowd(player, round_trip) for round_trip in (0.02, 0.6) for player in RULES]
    return {
        f"{c.player}-{'warm' if c.warm else 'cold'}-{c.viewers}-{1000 * c.round_trip:g}ms": c
        for c in cases
    }


_CROWD = replace(_crowd("hls", 0.02), least_gain=0.9)
CASES = _grid() | {
    "small-caches": replace(_CROWD, cache_part=1 / 8),
    "large-caches": replace(_CROWD, cache_part=1 / 2),
    "no-prefetch": replace(_CROWD, prefetch=False),
    "modest-past": replace(_CROWD, earlier_levels=(0, 1)),
    "cold-crowd": replace(_CROWD, warm=False),
    "known-rate": Case("hls", 3, _NARROW, 0.02, warm=False, flags=["--link-rate=3mbit"]),
}
_QUICK = {"quick": Case("hls", 2, 10e6, 0.02, warm=True, titles=2, segments=4, spread=0.5)}


def choose(setup: Setup) -> dict[str, Case]:
    """Refuses what cannot work, before any time is spent."""
    names = known("case", setup.cases, CASES)
    if setup.quick and setup.cases:
        raise UserError("--quick has one small case of its own: leave out --case")
    if setup.plot:
        raise UserError("abr has no picture: leave out --plot")
    cases = {name: CASES[name] for name in names} or (_QUICK if setup.quick else CASES)
    for case in cases.values():
        if case.real:
            find_player(case.player)
    return cases


async def measure(setup: Setup) -> Report:
    find_nginx()
    report = Report({"cases": {}})
    for name, case in setup.each("abr", choose(setup).items()):
        space = sum(case.ladder.sizes().values()) + 2 * case.viewers * case.cache_size
        async with scratch_folder(space) as library:
            await case.ladder.write(library)
            (library / PAGE_NAME).write_text(PAGE)
            nginx, ours, failures = await compare(case, library)
        add_case(report, name, case, nginx, ours)
        report.fail(name, failures)
    return report
