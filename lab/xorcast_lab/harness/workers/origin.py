"""The origin of a run: lockstep slots, with a record of what each one cost."""

import asyncio
import dataclasses
from collections import Counter, deque
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from xorcast.coding.slot import NOBODY, count_chunks
from xorcast.placement.layout import Layout, Placement
from xorcast.policy.directory import Delivery, Directory
from xorcast.policy.schemes import SCHEMES
from xorcast.wire import records
from xorcast_io.fanout.options import FanOutOptions
from xorcast_io.fanout.registry import make_fanout
from xorcast_io.listen import Address, listening
from xorcast_lab.harness.workers.pipe import TURNS_PER_SLOT, Orders, say, work
from xorcast_lab.harness.workers.vitals import Vitals
from xorcast_lab.model.workload import open_library
from xorcast_server.core.roster import Roster
from xorcast_server.core.scheduler import Lockstep, Want
from xorcast_server.files.catalog import Catalog, Source
from xorcast_server.origin import Origin
from xorcast_server.web.app import OriginApp


class Recorder:
    """Counts by slot, and places the popular files when the scheme is told them."""

    def __init__(self, origin: Origin, scheduler: Lockstep, order: Mapping[str, Any]) -> None:
        self.payload: Counter[int] = Counter()
        self.ideal: dict[int, float] = {}
        self.warmup_wire: int | None = None if order["warmup"] else 0
        self._origin = origin
        self._scheduler = scheduler
        self._warmup = order["warmup"]
        self._changes = deque(order["changes"])
        self._arrivals: deque[Source] = deque()

    async def errand(self) -> bool:
        origin, turn = self._origin, self._scheduler.next_turn
        if turn is None or not origin.fanout.has_room:
            return False
        if self.warmup_wire is None and turn // TURNS_PER_SLOT >= self._warmup:
            self.warmup_wire = origin.totals().wire
        if self._arrivals:
            source = self._arrivals.popleft()
            data = await origin.catalog.read_one(source)
            deliveries = origin.directory.place(source.chunk, origin.fanout.listeners)
            origin.counts.placement += await origin.send(deliveries, {NOBODY: (source, data)})
            return True
        if self._changes and self._changes[0][0] <= turn // TURNS_PER_SLOT:
            _, arrivals, leavers = self._changes.popleft()
            self._arrivals += await self._sources(arrivals)
            chunks = [source.chunk for source in await self._sources(leavers)]
            await origin.send(origin.directory.retire(chunks, origin.fanout.listeners), {})
            return True
        return False

    def served(self, wants: Sequence[Want], payload: int, ideal: float) -> None:
        slot = wants[0].turn // TURNS_PER_SLOT
        self.payload[slot] += payload
        self.ideal[slot] = self.ideal.get(slot, 0.0) + ideal

    def planned(self, deliveries: Sequence[Delivery], sources: Mapping[int, Source]) -> None:
        """A run stores nothing."""

    def changed(self, seat: int, full: bool = False) -> None:
        """Nor does it catch clients up, since the simulator would not."""

    async def _sources(self, names: Sequence[str]) -> list[Source]:
        catalog = self._origin.catalog
        located = [
            await catalog.locate(name, part)
            for name in names
            for part in range(count_chunks(catalog.info(name).size, catalog.chunk_size))
        ]
        return [source for _, source in located if source]


async def main(orders: Orders) -> None:
    order = await orders.get()
    placement = Placement(records.check(Layout, records.unpack(bytes.fromhex(order["layout"]))))
    placement.build_tables()
    library = open_library(order["folder"] and Path(order["folder"]), placement.layout.seed)
    seats, listen = placement.seats, Address.parse(order["listen"])
    scheduler = Lockstep(seats)
    origin = Origin(
        Catalog(library, placement.chunk_size),
        Directory(SCHEMES[order["scheme"]], placement, order["capacity"]),
        scheduler,
        make_fanout(FanOutOptions(**order["fanout"]), listen.is_loopback, order["patience"]),
        Roster(seats, {b"%d" % seat: seat for seat in range(seats)}),
        epoch=b"run",
        cache_size=order["cache_size"],
    )
    origin.steward = recorder = Recorder(origin, scheduler, order)

    async def report() -> None:
        await orders.get()
        vitals = Vitals(order["pulse"])
        await orders.get()
        totals = origin.totals()
        say(
            totals=dataclasses.asdict(totals),
            warmup_wire=totals.wire if recorder.warmup_wire is None else recorder.warmup_wire,
            payload=list(recorder.payload.items()),
            ideal=list(recorder.ideal.items()),
            transport=origin.fanout.name,
            vitals=vitals.report(),
            fallbacks=origin.fanout.fallbacks,
        )

    app = OriginApp(origin, order["token"])
    async with listening(app.app, listen) as address:
        say(address=str(address))
        await asyncio.gather(origin.run(), report())


if __name__ == "__main__":
    work(main)
