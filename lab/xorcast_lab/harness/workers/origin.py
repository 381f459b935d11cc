"""The origin of a run: lockstep slots, with a record of what each one cost."""

import asyncio
import dataclasses
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from fractions import Fraction
from pathlib import Path
from typing import Any

from xorcast.chunks import Source, count_chunks
from xorcast.placement.layout import Layout, Placement
from xorcast.policy.directory import Directory
from xorcast.policy.schemes import SCHEMES
from xorcast.wire import records
from xorcast_io import runtime
from xorcast_io.fanout.options import FanOutOptions
from xorcast_io.listen import Address
from xorcast_lab.harness.workers.pipe import TURNS_PER_SLOT, Orders, say, work
from xorcast_lab.harness.workers.vitals import Vitals
from xorcast_lab.model.workload import open_library
from xorcast_server.assembly import Access, running
from xorcast_server.core import actions
from xorcast_server.core.errands import Change, Foresight
from xorcast_server.core.origin import Origin
from xorcast_server.core.regime import Regime
from xorcast_server.core.roster import Roster
from xorcast_server.core.scheduler import Lockstep
from xorcast_server.files.catalog import Catalog


class Recorder:
    """Counts by slot. `wire` gives the bytes that have gone out so far."""

    def __init__(self, warmup: int, wire: Callable[[], int]) -> None:
        self.payload: Counter[int] = Counter()
        self.ideal: dict[int, float] = {}
        self.aims: list[tuple[int, str, int, str]] = []  # slot, share, own part and reason
        self._slot = 0
        self.warmup_wire: int | None = None if warmup else 0
        self._warmup = warmup
        self._wire = wire

    def note(self, action: actions.Note | actions.Read) -> None:
        if isinstance(action, actions.Served):
            slot = action.wants[0].turn // TURNS_PER_SLOT
            self.payload[slot] += action.payload
            self.ideal[slot] = self.ideal.get(slot, 0.0) + action.ideal
        elif isinstance(action, actions.SaveAim):
            self.aims += [
                (self._slot, str(action.share), action.aim.own, r) for r in action.reasons
            ]
        elif isinstance(action, actions.Read):
            self._slot = action.turn // TURNS_PER_SLOT
            if self._slot >= self._warmup and self.warmup_wire is None:
                self.warmup_wire = self._wire()


async def _sources(catalog: Catalog, names: Sequence[str]) -> list[Source]:
    located = [
        await catalog.locate(name, part)
        for name in names
        for part in range(count_chunks(catalog.library.info(name).size, catalog.chunk_size))
    ]
    return [source for _, source in located if source]


async def _core(order: Mapping[str, Any], placement: Placement, catalog: Catalog) -> Origin:
    """It catches no client up, since the simulator would not."""
    seats, scheduler = placement.seats, Lockstep(placement.seats)
    changes = [
        Change(slot * TURNS_PER_SLOT, await _sources(catalog, new), await _sources(catalog, old))
        for slot, new, old in order["changes"]
    ]
    return Origin(
        Regime(b"run", placement.layout, order["cache_size"]),
        Directory(SCHEMES[order["scheme"]], placement, Fraction(order["memory"])),
        scheduler,
        Roster(seats, {b"%d" % seat: seat for seat in range(seats)}),
        Foresight(scheduler, changes),
        runtime.now(),
    )


async def main(orders: Orders) -> None:
    order = await orders.get()
    placement = Placement(records.check(Layout, records.unpack(bytes.fromhex(order["layout"]))))
    placement.build_tables()
    library = open_library(order["folder"] and Path(order["folder"]), placement.layout.seed)
    catalog = Catalog(library, placement.chunk_size)
    listen, fanout = Address.parse(order["listen"]), FanOutOptions(**order["fanout"])
    access = Access(listen, fanout, order["token"], patience=order["patience"])
    recorder = Recorder(order["warmup"], lambda: driver.totals().wire)

    async def report() -> None:
        await orders.get()
        vitals = Vitals(order["pulse"])
        await orders.get()
        totals = driver.totals()
        say(
            totals=dataclasses.asdict(totals),
            warmup_wire=totals.wire if recorder.warmup_wire is None else recorder.warmup_wire,
            payload=list(recorder.payload.items()),
            ideal=list(recorder.ideal.items()),
            aims=recorder.aims,
            moved=origin.directory.moved,
            transport=driver.fanout.name,
            vitals=vitals.report(),
            fallbacks=driver.fanout.fallbacks,
        )

    origin = await _core(order, placement, catalog)
    async with running(origin, catalog, recorder.note, access) as (url, driver, _, driving):
        say(url=url)
        await asyncio.gather(driving, report())


if __name__ == "__main__":
    work(main)
