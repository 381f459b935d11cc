"""Hands pushed files' records to the herald, and notes which sites have stored them."""

import asyncio
from collections.abc import Callable, Iterable
from weakref import WeakValueDictionary

from xorcast.chunks import digest_of
from xorcast.compression import is_compressed
from xorcast.errors import XorcastError
from xorcast.wire.bulletins import key_of
from xorcast_server.core.pushes.desk import Desk
from xorcast_server.core.pushes.model import File
from xorcast_server.herald import TICK, Herald, Notice
from xorcast_server.pushing.looking import Looking

_AT_ONCE = 8  # of each mount


class Telling:
    """A record's lifetimes count from when it is sent, so the file is looked up again first."""

    def __init__(
        self,
        desk: Desk,
        looking: Looking,
        herald: Herald,
        mounts: Iterable[str],
        wake: Callable[[], None],
    ) -> None:
        self._book, self._sending = desk.book, desk.sending
        self._looking, self._herald, self._wake = looking, herald, wake
        self._orders = {
            one: asyncio.Queue[File]() for one in mounts
        }  # the sending keeps them short
        self._seats: dict[File, int] = {}  # of those
        self._notices: dict[Notice, tuple[File, int, int]] = {}  # its edition; seats still open
        self._files = WeakValueDictionary[bytes, File]()  # that were told, by their records' keys
        self._mislaid: dict[tuple[File, int], int] = {}  # seats, by file and edition

    def order(self, file: File, seats: int) -> None:
        mount = self._sending.mount_of(file)
        if file in self._seats:
            self._sending.untold[mount] -= 1
        else:
            self._orders[mount].put_nowait(file)
        self._seats[file] = self._seats.get(file, 0) | seats

    def mislaid(self, seat: int, records: Iterable[tuple[bytes, bytes]]) -> None:
        for key, version in records:
            if (file := self._files.get(key)) and file.pinned and file.version == version:
                which = file, file.edition
                self._mislaid[which] = self._mislaid.get(which, 0) | 1 << seat

    def collect(self) -> None:
        """What has been confirmed since the last call."""
        self._sending.forget_records()
        for notice, (file, edition, waited) in list(self._notices.items()):
            if file.edition == edition:
                file.noted |= notice.noted & waited & file.telling
                if notice.withdrawn:
                    self._again(file, waited)
            self._notices[notice] = file, edition, notice.waiting
            if not notice.waiting:
                del self._notices[notice]
        # A look may itself have outdated the record, and then another would only do so again.
        for file, edition in [one for one in self._mislaid if not self._looking.is_at(one[0])]:
            if (seats := self._mislaid.pop((file, edition))) and file.edition == edition:
                self._again(file, seats)

    async def run(self) -> None:
        """Until cancelled."""
        async with asyncio.TaskGroup() as tasks:
            for mount in [*self._orders] * _AT_ONCE:
                tasks.create_task(self._work(mount))

    async def _work(self, mount: str) -> None:
        loop = asyncio.get_running_loop()
        while True:
            file = await self._orders[mount].get()
            await self._tell(file, self._seats.pop(file))
            loop.call_later(TICK, self._told, mount)
            await asyncio.sleep(0)

    def _again(self, file: File, seats: int) -> None:
        file.telling, file.noted = file.telling & ~seats, file.noted & ~seats
        self._book.stirred.update(file.pushes)
        self._wake()

    def _told(self, mount: str) -> None:
        self._sending.untold[mount] -= 1
        self._wake()

    async def _tell(self, file: File, seats: int) -> None:
        book, version, data = self._book, file.version, b""
        if (info := await self._looking.look(file)) and info.size and not file.parts:
            try:
                data = await self._looking.read_small(file.name, info.version)
            except XorcastError as error:
                book.failed(file, str(error), hopeless=False)
        if not (info and book.has(file) and file.version == info.version) or file.error:
            file.telling &= ~seats | file.noted
            return
        if file.version != version:  # all at once, for it may be another at each look
            seats = self._herald.gateways
        digests = [digest_of(data)] if data else [source.chunk.digest for source in file.sources]
        lengths = {n: one.chunk.length for n, one in enumerate(file.sources) if is_compressed(one)}
        notice = self._herald.push(file.name, info, digests, data, file.pinned, seats, lengths)
        file.telling |= notice.waiting
        self._files[key_of(file.name)] = file
        self._notices[notice] = file, file.edition, notice.waiting
