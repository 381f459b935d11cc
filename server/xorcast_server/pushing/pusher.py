"""What an operator can do with pushes and pins, and the work that keeps them going."""

import asyncio
import time
from collections.abc import Callable, Container, Iterable, Sequence
from math import inf

from xorcast.chunks import Chunk
from xorcast.errors import UserError
from xorcast.policy.holdings import SWEEP_STEP
from xorcast_io import runtime
from xorcast_server.core import actions
from xorcast_server.core.origin import Origin
from xorcast_server.core.pushes.book import MAX_FILES
from xorcast_server.core.pushes.hours import Hours
from xorcast_server.core.pushes.model import Terms
from xorcast_server.core.pushes.progress import Show
from xorcast_server.files.supply import Supply
from xorcast_server.herald import Herald
from xorcast_server.pushing.looking import Looking
from xorcast_server.pushing.telling import Telling

MAX_PATHS = 1000  # that a push remembers
_TICK = 0.5
_STATUS_PART = 20  # a status stands for so many times as long as it took to make


class Pusher:
    """A name is what the supply takes. A refusal is a UserError, and changes nothing."""

    def __init__(
        self,
        origin: Origin,
        supply: Supply,
        herald: Herald,
        save: Callable[[actions.SavePushes], None],
        wake: Callable[[], None],
    ) -> None:
        self._origin, self._book, self._save, self._wake = origin, origin.pushes.book, save, wake
        origin.pushes.sending.mounted(supply.map)
        self._looking = Looking(self._book, supply, wake)
        self._telling = Telling(origin.pushes, self._looking, herald, supply.map.lanes, wake)
        self.announce = self._telling.order
        self.mislaid = self._telling.mislaid
        self._new = asyncio.Queue[int]()  # pushes whose files are yet to be hashed
        for number in self._book.pushes:
            self._new.put_nowait(number)
        self._reviewed_until = -inf
        self._tick()

    async def run(self) -> None:
        """Until cancelled."""
        async with asyncio.TaskGroup() as tasks:
            for chore in self._keep_time(), self._telling.run(), self._looking.run():
                tasks.create_task(chore)
            while True:
                if push := self._book.pushes.get(await self._new.get()):
                    tasks.create_task(self._looking.hash_all(list(push.files)))

    async def push(
        self,
        names: Iterable[str],
        *,
        paths: Sequence[str] = (),
        pin: bool = False,
        between: str = "",
        rate: float = 0.0,
    ) -> int:
        """Returns its number. `between` is on this machine's clock, and `rate` in bits a second."""
        names, hours = list(dict.fromkeys(names)), Hours.parse(between)
        if not 0 < len(names) <= MAX_FILES:
            raise UserError(f"a push takes from 1 to {MAX_FILES:,} files, not {len(names):,}")
        if not (rate == 0 or 1000 <= rate <= 1e15):
            raise UserError("--rate must be from 1kbit to 1000000gbit")
        self._book.room.check(())
        found = await self._looking.measure(names)
        texts = tuple(path.encode(errors="replace").decode() for path in paths[:MAX_PATHS])
        push = self._book.add(found, Terms(texts, pin, hours, int(rate), int(time.time())))
        self._new.put_nowait(push.id)
        self._changed()
        return push.id

    def cancel(self, number: int) -> bool:
        """Stop and forget a push, with its pins. What has arrived stays like any other push's."""
        if push := self._book.pushes.get(number):
            self._book.forget(push)
            self._changed()
        return bool(push)

    def pinned(self) -> list[str]:
        return [file.name for file in self._book.files.values() if file.pinned]

    def unpin(self, names: Container[str]) -> tuple[list[str], int]:
        """The files that were pinned, and their bytes."""
        files = self._book.unpin(names)
        self._changed()
        return [file.name for file in files], sum(file.size for file in files)

    def needs(self, digest: bytes) -> bool:
        """Whether a pin or an unfinished push has this chunk."""
        keeping = self._origin.directory.keeping
        return bool(keeping and keeping.is_claimed(digest))

    async def purge(
        self, names: Container[str], chunks: Iterable[Chunk] = ()
    ) -> tuple[list[str], int, int]:
        """Drop these files and chunks from all lists and caches, but for what `needs` spares.

        Returns the pushed files among them, and how many chunks and bytes that were. The caches
        have been sent word by then.
        """
        pushes, (files, theirs) = self._origin.pushes, self._book.withdraw(names)
        self._changed()
        digests = {chunk.digest for chunk in (*chunks, *theirs)}
        entries, dropped = list(self._origin.directory.entries.values()), set[Chunk]()
        for first in range(0, len(entries), SWEEP_STEP):
            step = entries[first : first + SWEEP_STEP]
            named = {name for name in {entry.source.name for entry in step} if name in names}
            step = [e for e in step if e.source.name in named or e.chunk.digest in digests]
            step = [entry for entry in step if not self.needs(entry.chunk.digest)]
            dropped.update(entry.chunk for entry in step)
            pushes.drop(step)
            await asyncio.sleep(0)
        while pushes.dropping:
            self._wake()
            await asyncio.sleep(0.005)
        return files, len(dropped), sum(chunk.length for chunk in dropped)

    def status(self, show: Show = str) -> dict[str, object]:
        """Every name and path goes through `show`."""
        if (began := runtime.now()) >= self._reviewed_until:
            self._review(everything=True)
            self._reviewed_until = began + _STATUS_PART * (runtime.now() - began)
        return self._origin.pushes.view(runtime.now(), show)

    def flush(self, last: bool = False) -> None:
        if changes := self._book.take_changes(last):
            self._save(actions.SavePushes(changes))

    def _review(self, everything: bool) -> None:
        self._telling.collect()
        self._origin.pushes.review(self._origin.ready, runtime.now(), everything)

    def _changed(self) -> None:
        self._reviewed_until = -inf
        self._tick()

    def _tick(self) -> None:
        clock = time.localtime()
        self._origin.pushes.sending.clock(60 * clock.tm_hour + clock.tm_min)
        self._book.expire(time.time())
        self.flush()
        self._wake()

    async def _keep_time(self) -> None:
        while True:
            began = runtime.now()
            self._review(everything=False)
            self._tick()
            await asyncio.sleep(max(_TICK, _STATUS_PART * (runtime.now() - began)))
