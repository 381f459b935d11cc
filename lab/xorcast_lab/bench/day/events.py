"""What many want, one event after another, at gateways whose caches are full of coded titles."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from xorcast.units import format_size
from xorcast_lab.bench.day.mixes import Day
from xorcast_lab.bench.day.schedule import LIVE, ON_DEMAND, PREMIERE, UPDATE, Schedule
from xorcast_lab.bench.day.stage import open_stage
from xorcast_lab.bench.report import Report
from xorcast_lab.bench.rig import Site
from xorcast_lab.bench.viewers.sides import fill

_DAY = Day(8, length=32, step=0.5, titles=32)
_QUICK = Day(2, length=6, step=0.1, titles=8)
_LIMITS = {"update": 1.2, "live": 1.2, "premiere": 1.2, "large update": 2.3, "the next": 1.3}
_AFTER = 1.3


def phases(day: Day) -> Iterator[tuple[str, Schedule]]:
    held, sites = day.cache_size // day.size, range(day.sites)
    small = replace(day, length=max(1, (held - 1) // 10), step=2 * day.step)
    large = replace(day, length=held // 4)

    def everyone(what: Day, kind: str, number: int, spread: float = 0.0) -> Schedule:
        gap = spread / (day.sites - 1)
        return what.schedule([what.visit(site * gap, site, kind, number) for site in sites])

    def viewing(turn: int, shift: int = 0) -> Schedule:
        """Titles from all over the library, which no other turn has; `shift` passes them round."""
        titles = range(turn, day.titles, day.titles // day.sites)
        return day.schedule([day.visit(1.1 * s, s, ON_DEMAND, titles[s - shift]) for s in sites])

    yield "before", viewing(0)
    yield "update", everyone(small, UPDATE, 0)
    yield "live", everyone(small, LIVE, 0, spread=5)
    yield "premiere", everyone(small, PREMIERE, 0, spread=15)
    yield "large update", everyone(large, UPDATE, 1)
    yield "the next", everyone(large, UPDATE, 2)
    yield "after", viewing(1)
    yield "once more", viewing(1, shift=1)


async def measure(report: Report, quick: bool) -> dict[str, Any]:
    day, figures = _QUICK if quick else _DAY, dict[str, Any]()
    title = f"events: {day.sites} gateways with full caches of {format_size(day.cache_size)}"
    table = report.table(title, "", "distinct", "link", "÷ distinct", "unasked", "stalls", "share")
    async with open_stage(day) as stage:
        site = Site(stage.library, day.sites, cache_size=day.cache_size)
        async with site.xorcast(*site.prefetching) as rig:
            await fill(rig)
            # Each count begins where the last one ended, so no byte of idle time is left out.
            mark, before = rig.sent(), await rig.service.status()
            for name, schedule in phases(day):
                in_turn = schedule.visits[0].folder.startswith(UPDATE)
                stalls = await stage.play(schedule, rig, in_turn)
                await rig.service.settle()
                link, status = rig.sent() - mark, await rig.service.status()
                totals = {key: n - before["totals"][key] for key, n in status["totals"].items()}
                mark, before, distinct = mark + link, status, int(schedule.log().sizes.sum())
                figures[name] = {"link": link, "distinct": distinct, "stalls": stalls}
                figures[name] |= {"share": status["share"], "totals": totals}
                sizes, unasked = map(format_size, (distinct, link)), format_size(totals["catch_up"])
                table.add(name, *sizes, link / distinct, unasked, stalls, float(status["share"]))
                if name in _LIMITS:
                    report.at_most(f"events, {name}: ÷ distinct", link / distinct, _LIMITS[name])
        report.fail("events", rig.failures)
    after = figures["after"]["link"] / figures["before"]["link"]
    report.at_most("events: on-demand after ÷ before", after, _AFTER)
    return figures
