"""A library whose files appear when their time comes, and readers who keep to a schedule."""

import asyncio
import contextlib
import random
from collections import defaultdict
from collections.abc import AsyncIterator
from pathlib import Path

from xorcast.errors import XorcastError
from xorcast_io import runtime
from xorcast_lab.bench.day.mixes import Day
from xorcast_lab.bench.day.schedule import ON_DEMAND, UPDATE, Schedule, Visit, kind_of
from xorcast_lab.bench.rig import Rig
from xorcast_lab.harness.reader import Reader, faults
from xorcast_lab.harness.scratch import scratch_folder

BUFFER = 3  # steps by which a segment may be late before the picture stands


class Stage:
    def __init__(self, folder: Path) -> None:
        self.library = folder / "library"
        self._draft = folder / "draft"
        self._edges: dict[str, int] = {}  # by folder: the first number that has yet to appear
        self._playlists = defaultdict[str, list[bytes]](list)  # every version of each

    def publish(self, schedule: Schedule, visit: Visit, at: float) -> None:
        listed, edge = visit.listed(at), self._edges.get(visit.folder, 0)
        if listed.stop > edge:
            self._edges[visit.folder] = listed.stop
            for name in map(visit.name, range(max(edge, listed.start), listed.stop)):
                self._write(name, random.Random(name).randbytes(schedule.size))
            if kind_of(visit.folder) != UPDATE:
                self._playlists[visit.playlist].append(text := schedule.playlist(visit, at))
                self._write(visit.playlist, text)

    async def play(self, schedule: Schedule, rig: Rig, in_turn: bool = False) -> int:
        """Returns the stalls. With `in_turn`, each visit waits for the end of the one before."""
        began = runtime.now()

        async def follow(visit: Visit) -> int:
            stalls, stood = 0, 0.0
            with contextlib.closing(Reader(rig.endpoints[visit.site])) as reader:
                for at, name in visit.requests():
                    due = began + at * schedule.step
                    await asyncio.sleep(max(0.0, due - runtime.now()))
                    self.publish(schedule, visit, at)
                    if failures := await self._check(reader, name):
                        rig.fail(failures)
                        break
                    late = runtime.now() - due - BUFFER * schedule.step
                    if late > stood and name.endswith(".ts"):
                        stalls, stood = stalls + 1, late
            return stalls

        if in_turn:
            return sum([await follow(visit) for visit in schedule.visits])
        return sum(await asyncio.gather(*map(follow, schedule.visits)))

    async def _check(self, reader: Reader, name: str) -> list[str]:
        """A playlist may slide meanwhile, but must be no older than the request."""
        if not (versions := self._playlists.get(name)):
            return faults([await reader.fetch(self.library, name)])
        current = len(versions) - 1
        try:
            return [] if await reader.page(name) in versions[current:] else [f"{name}: wrong"]
        except XorcastError as error:
            return [str(error)]

    def _write(self, name: str, body: bytes) -> None:
        (self.library / name).parent.mkdir(parents=True, exist_ok=True)
        self._draft.write_bytes(body)
        self._draft.replace(self.library / name)


@contextlib.asynccontextmanager
async def open_stage(day: Day) -> AsyncIterator[Stage]:
    """With the day's on-demand titles, and nothing else yet."""
    async with scratch_folder((12 + 2 * day.sites) * day.cache_size) as folder:
        stage = Stage(folder)
        for title in range(day.titles):
            stage.publish(day.schedule([]), day.visit(0, 0, ON_DEMAND, title), 0)
        yield stage
