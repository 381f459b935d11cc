"""Players that choose their own bit rate, through xorcast and through nginx caches.

A case is named for its player, its caches, its viewers and its round trip: `hls.js-cold-3-20ms`.
"""

import itertools
from dataclasses import replace

from xorcast.errors import UserError
from xorcast_lab.bench.abr.case import RULES, Caches, Case
from xorcast_lab.bench.abr.results import add_case
from xorcast_lab.bench.abr.sides import compare, warm_xorcast
from xorcast_lab.bench.report import Report, Setup, known
from xorcast_lab.harness.nginx import find_nginx
from xorcast_lab.harness.scratch import scratch_folder
from xorcast_lab.harness.viewing.adaptive.browsers import PAGE, PAGE_NAME, find_player
from xorcast_lab.harness.viewing.adaptive.ladder import Ladder

_FEW_RATE, _CROWD_RATE = 3e6, 8e6
_NEAR, _FAR = 0.02, 0.6
_CROWD = Caches(16, True, Ladder(16, 30), part=1 / 4, spread=10.0)
_GRID = [
    *(
        Case(player, caches, _FEW_RATE, round_trip)
        for caches in (Caches(1, warm=False), Caches(3, warm=False), Caches(3, warm=True))
        for round_trip in (_NEAR, _FAR)
        for player in ("hls.js", "hls", "dash.js", "dash")
    ),
    *(
        Case(player, _CROWD, _CROWD_RATE, round_trip, least_gain=2.5)
        for round_trip in (_NEAR, _FAR)
        for player in RULES
    ),
]
_OTHER_CROWDS = {
    "small-caches": replace(_CROWD, part=1 / 8),
    "large-caches": replace(_CROWD, part=1 / 2),
    "no-prefetch": replace(_CROWD, prefetch=False),
    "modest-past": replace(_CROWD, earlier_levels=(0, 1)),
    "cold-crowd": replace(_CROWD, warm=False),
}
CASES = {
    **{case.name: case for case in _GRID},
    **{name: Case("hls", caches, _CROWD_RATE, _NEAR) for name, caches in _OTHER_CROWDS.items()},
    **{
        f"{player}-alone-{rate}mbit": Case(player, Caches(1, warm=False), rate * 1e6, _NEAR)
        for rate in (2, 5)
        for player in ("hls.js", "dash.js")
    },
    "known-rate": Case("hls", Caches(3, warm=False), _FEW_RATE, _NEAR, ["--link-rate=3mbit"]),
}
_QUICK = {"quick": Case("hls", Caches(2, True, Ladder(2, 4), spread=0.5), 10e6, _NEAR)}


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
    cases = setup.each("abr", choose(setup).items())
    for caches, alike in itertools.groupby(cases, lambda named: named[1].caches):
        space = sum(caches.ladder.sizes().values()) + 3 * caches.count * caches.size
        async with scratch_folder(space) as library, scratch_folder() as saved:
            await caches.ladder.write(library)
            (library / PAGE_NAME).write_text(PAGE)
            if caches.warm:
                report.fail("warming", await warm_xorcast(caches, library, saved))
            for name, case in alike:
                nginx, ours, failures = await compare(case, library, saved if caches.warm else None)
                add_case(report, name, case, nginx, ours)
                report.fail(name, failures)
    return report
