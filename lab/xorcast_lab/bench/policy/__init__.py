"""The scheme `adaptive` beside LRU and the best fixed share: simulated, and on real processes."""

from collections.abc import Awaitable, Callable
from dataclasses import asdict, replace
from itertools import product

from xorcast.errors import UserError
from xorcast_lab.bench.policy import live
from xorcast_lab.bench.policy.grid import FIXED_FACTOR, Cell, measure_cell
from xorcast_lab.bench.policy.leaving import after_the_crowd
from xorcast_lab.bench.policy.picture import draw_map
from xorcast_lab.bench.policy.timing import seconds_a_request
from xorcast_lab.bench.policy.traffic import DAY, DEMANDS, Traffic
from xorcast_lab.bench.report import Report, Setup, Table, known
from xorcast_lab.harness.nginx import find_nginx
from xorcast_lab.reports.charts import check_plot, format_of
from xorcast_lab.reports.files import write_files

WARMUP = 3000  # requests
_LOADS, _ROOMS = (1, 4, 16, DAY), (20, 100)
_SITE = Traffic("Zipf 1.0", 1, clients=8, files=200, requests=WARMUP + 1200)
_SKEWED = live.Case("Zipf 1.0, 1 at once", _SITE, 20, WARMUP)
_SEPARATE = live.Case(
    "each rereads its own 15", replace(_SITE, demand="separate sets", files=120), 20, WARMUP
)
_REREAD = live.Case(
    "one file 20 times, from cold", replace(_SITE, files=1, requests=20, active=1), 20, 0
)
_CROWDED = [
    live.Case(f"{demand}, 8 at once", replace(_SITE, demand=demand, load=8), room, WARMUP)
    for demand, room in (("Zipf 0.8", 20), ("uniform", 50))
]
_LEAVING = [  # demand, room, the viewers who stay, and how many of them ask at once
    ("uniform", 100, 1, 1),
    ("Zipf 0.6", 100, 1, 1),
    ("Zipf 0.8", 100, 1, 1),
    ("Zipf 1.0", 100, 2, 1),
    ("Zipf 1.0", 40, 1, 1),
    ("Zipf 1.2", 40, 2, 2),
]


def choose(setup: Setup) -> list[str]:
    """Refuses what cannot work, before any time is spent."""
    cases = known("case", setup.cases or list(_CASES), _CASES)
    if setup.plot:
        if "grid" not in cases:
            raise UserError("--plot needs the case grid")
        check_plot(setup.plot)
    if "nginx" in cases:
        find_nginx()
    return cases


async def measure(setup: Setup) -> Report:
    report = Report()
    for name in choose(setup):
        await _CASES[name](setup, report)
    return report


async def _grid(setup: Setup, report: Report) -> None:
    base, warmup = Traffic("uniform", 1), WARMUP
    places = list(product(DEMANDS, _ROOMS, _LOADS))
    if setup.quick:
        base, warmup = replace(base, files=64, requests=800), 400
        places = list(product(("uniform", "drift"), (16,), (1, 16)))
    cells = [
        measure_cell(replace(base, demand=demand, load=load), room, warmup)
        for demand, room, load in setup.each("grid", places, "cells")
    ]
    note = (
        f"Simulated payload of {base.clients} clients and {base.files} files: "
        f"{base.requests - warmup:,} requests, after {warmup:,} of warm-up from empty caches."
    )
    headings = "adaptive", "LRU", "fixed", "its share", "changes", "cold: adaptive", "LRU", "fixed"
    rows: list[list[object]] = [["÷ bytes served", *headings, ""], *map(_grid_row, cells)]
    report.tables.append(Table(f"{note} The cold figures include the warm-up.", rows))
    report.figures["grid"] = [asdict(cell) for cell in cells]
    report.at_most("worst cell ÷ (1.05 × LRU + 2% of served)", max(c.over_lru() for c in cells), 1)
    report.at_most("worst cell ÷ best fixed share", max(map(Cell.over_fixed, cells)), FIXED_FACTOR)
    if setup.plot:
        write_files({setup.plot: draw_map(cells, note, format_of(setup.plot))})


def _grid_row(cell: Cell) -> list[object]:
    sent = (cell.adaptive, cell.lru, cell.fixed)
    return [
        cell.name,
        *(f"{one.warm:.3f}" for one in sent),
        *(f"{cell.fixed_share:.2f}", len(cell.aims)),
        *(f"{one.cold:.3f}" for one in sent),
        "MISSED" if cell.misses() else "missed cold" if cell.misses(cold=True) else "",
    ]


async def _leaving(setup: Setup, report: Report) -> None:
    title = "Simulated payload after a crowd of 16 has left"
    table = report.table(title, "", "room", "stay", "caches beyond LRU", "at last ÷ LRU")
    before, after = (320, 150) if setup.quick else (6400, 3000)
    report.figures["leaving"] = []
    for demand, room, stay, load in _LEAVING[: 1 if setup.quick else None]:
        crowd = Traffic(demand, 16, requests=before)
        left = after_the_crowd(crowd, replace(crowd, load=load, requests=after, active=stay), room)
        table.add(f"{demand}, {load} at once", room, stay, *left)
        report.figures["leaving"].append({"demand": demand, "room": room, **left._asdict()})


async def _time(setup: Setup, report: Report) -> None:
    lists, requests = ((100, 2000), 800) if setup.quick else ((1000, 250_000), 48_000)
    short, long = (seconds_a_request(listed, requests) for listed in lists)
    table = report.table("The directory's CPU time for a request", "chunks listed", "µs")
    for listed, seconds in zip(lists, (short, long), strict=True):
        table.add(f"{listed:,}", f"{1e6 * seconds:.0f}")
    report.figures["time"] = {"listed": lists, "seconds": [short, long]}
    report.at_most("time for a request, long list ÷ short", long / short, 2)


async def _nginx(setup: Setup, report: Report) -> None:
    cases = [_SKEWED, _SEPARATE, _REREAD, *_CROWDED]
    if setup.quick:
        cases = [replace(_REREAD, traffic=replace(_REREAD.traffic, clients=2))]
    title = f"Real processes, link bytes ÷ bytes served, after {WARMUP:,} requests unless from cold"
    table = report.table(title, "", "room", "xorcast", "nginx", "exact LRU", "share", "own part")
    report.figures["nginx"] = {}
    for case in setup.each("nginx", cases):
        found = await live.compare(case)
        costs = (f"{cost:.3f}" for cost in (found.xorcast, found.nginx, found.lru))
        table.add(case.name, case.room, *costs, found.share, found.own_part)
        report.figures["nginx"][case.name] = asdict(found)
        report.fail(case.name, found.failures)
        if case is _SEPARATE:
            report.at_most(f"{case.name}: ÷ served", found.xorcast, 0.1)
        else:
            limit = 0.95 if case.warmup else 2.2
            report.at_most(f"{case.name}: ÷ exact LRU", found.xorcast / found.lru, limit)


async def _restart(setup: Setup, report: Report) -> None:
    clients, files, warmup, window = (2, 8, 16, 4) if setup.quick else (8, 80, WARMUP, 20)
    traffic = Traffic("uniform", clients, clients, files, warmup + 3 * window * clients)
    with setup.progress("restart", 1, "cases") as step:
        costs, failures = await live.restart(live.Case("", traffic, files // 4, warmup), window)
        step(1)
    title = f"Restarts of the origin: {window * clients} uniform requests, {clients} at once"
    report.table(title, "", "link ÷ served").rows.extend([n, f"{c:.3f}"] for n, c in costs.items())
    report.figures["restart"] = costs
    report.failures += failures
    for name in ("twice the seats", "another share"):
        kept = (1 - costs[name]) / (1 - costs["warm"])
        report.at_least(f"saving with {name} ÷ before", kept, 0.9)


_CASES: dict[str, Callable[[Setup, Report], Awaitable[None]]] = {
    "grid": _grid,
    "leaving": _leaving,
    "time": _time,
    "nginx": _nginx,
    "restart": _restart,
}
