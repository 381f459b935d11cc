"""Keeps a gateway's catalogue: takes in what the origin tells unasked, and saves it soon after."""

import asyncio
import itertools
import time
from collections.abc import Callable

from cachetools import FIFOCache

from xorcast.buffers import Bytes
from xorcast.chunks import digest_of
from xorcast.wire.bulletins import read_bulletin
from xorcast.wire.messages import TAG_SIZE, Message, Noted, Outdated, ToCatalogue, Vouch
from xorcast_client.cache.catalogue import Catalogue, Moment
from xorcast_client.cache.catalogue_file import CatalogueFile
from xorcast_client.cache.entries import Row
from xorcast_client.cache.facts import Facts
from xorcast_client.cache.upkeep import Upkeep
from xorcast_io import runtime

SAVE_AFTER = 0.1  # seconds
RENEW_AFTER = 5.0  # for long rows that have only been confirmed again
MAX_UNVOUCHED = 32 << 20  # bytes of bulletins that wait for their Vouch
MAX_VOUCHED = 4096  # and the other way round
_STEPS = 16  # of upkeep, between two saves
_LEAST_ROOM = 4096
_RETRY_TIME = 60.0  # at most, after writes that have failed


class Keeper:
    """Without a `file` the catalogue lasts as long as the process.

    `purge` gets the tags of purged files that only the file knew of.
    """

    def __init__(
        self,
        catalogue: Catalogue,
        file: CatalogueFile | None,
        send: Callable[[Message], None],
        purge: Callable[[list[bytes]], object] = len,
    ) -> None:
        self._purge, self._upkeep = purge, Upkeep(catalogue)
        self._catalogue, self._file, self._send = catalogue, file, send
        self._frames = FIFOCache[bytes, bytes](MAX_UNVOUCHED, _room_for)  # by hash
        self._vouched = FIFOCache[bytes, tuple[Moment, bool]](MAX_VOUCHED)
        self._receipts: dict[bytes, None] = {}  # bulletins that wait to be on the disk
        self._facts: Facts | None = catalogue.facts  # as they are on the disk
        self._retry_at: float | None = None  # set while the disk has no catalogue
        self._pause = 0.0  # before the next retry: a file that was only damaged needs none
        self._turn = asyncio.Lock()
        self._saving: asyncio.Task[None] | None = None

    def connected(self) -> None:
        self._frames.clear()
        self._vouched.clear()
        self._receipts.clear()
        self.changed()

    def told(self, message: ToCatalogue) -> None:
        catalogue, now = self._catalogue, time.time()
        if isinstance(message, Vouch):
            self._vouched[message.digest] = catalogue.moment(now), message.receipt
            self._match(message.digest)
        elif isinstance(message, Outdated):
            for version in message.versions:
                catalogue.outdate(version, message.replaced)
            self.changed()
        else:
            catalogue.doubt(message.mount, now - message.ago / 1000, now)

    def heard(self, bulletin: Bytes) -> None:
        """From anyone who has the datagrams' key."""
        if len(bulletin) <= MAX_UNVOUCHED:
            self._frames[digest := digest_of(bulletin)] = bytes(bulletin)
            self._match(digest)

    def changed(self) -> None:
        if not self._saving:
            self._saving = asyncio.create_task(self._save_soon())

    async def settled(self) -> None:
        """Like `saved`, once every stored row has met every order."""
        while self._catalogue.unsettled:
            await self._keep_up()
            await self.saved()
        await self.saved()

    async def saved(self) -> None:
        """Until the disk has every change, or else has no catalogue at all."""
        async with self._turn:
            catalogue, table = self._catalogue, self._catalogue.table
            if catalogue.forgotten:
                self._purge([digest[:TAG_SIZE] for digest in catalogue.forgotten])
                catalogue.forgotten.clear()
            keys, facts, scrub = table.unsaved, catalogue.facts, catalogue.purged
            table.unsaved, catalogue.purged = set(), False
            if self._retry_at is not None:
                if runtime.now() < self._retry_at:
                    return
                table.anew, self._retry_at = True, None
            if anew := table.anew:
                keys, self._facts = {key for key, _ in table}, None
            if not (self._file and (keys or scrub or facts != self._facts or self._file.damage)):
                return
            table.saving, table.anew = keys, False
            rows = {
                key: [one.packed(facts.ordered) for one in table.variants(key) if one.complete]
                for key in keys
            }
            writing = asyncio.ensure_future(self._write(self._file, rows, facts, scrub, anew))
            try:
                await asyncio.shield(writing)
            finally:
                await asyncio.wait([writing])  # no later write may overtake it

    async def aclose(self) -> None:
        await runtime.cancel(self._saving)
        self._hurry()
        await self.saved()

    def _hurry(self) -> None:
        table = self._catalogue.table
        table.unsaved, table.renewed = table.unsaved | table.renewed, set()

    async def _keep_up(self) -> bool:
        """True if there may be more to do."""
        for _ in range(_STEPS):
            if not self._upkeep.step():
                return False
            await asyncio.sleep(0)
        return True

    async def _write(
        self,
        file: CatalogueFile,
        rows: dict[bytes, list[Row]],
        facts: Facts,
        scrub: bool,
        anew: bool,
    ) -> None:
        table, news, self._facts = self._catalogue.table, facts != self._facts, facts
        if anew:
            table.detach()  # nothing is read of the void file
        size = max(facts.setting.cache_size, self._catalogue.store.size)
        if await asyncio.to_thread(file.write, rows, facts if news else None, size, scrub, anew):
            self._pause = 0.0
            self._upkeep.saved(len(rows))
            if anew:
                table.attach(file)
        else:
            table.detach()
            self._retry_at = runtime.now() + self._pause
            self._pause = min(_RETRY_TIME, 2 * self._pause + 1)
        table.saving = set()

    def _match(self, digest: bytes) -> None:
        if digest in self._frames and digest in self._vouched:
            moment, receipt = self._vouched.pop(digest)
            for record in read_bulletin(self._frames.pop(digest)):
                self._catalogue.learn(record, moment)
            if receipt and len(self._receipts) < MAX_VOUCHED:
                self._receipts[digest] = None
            self.changed()

    async def _save_soon(self) -> None:
        table = self._catalogue.table
        try:
            for round_ in itertools.count(1):
                await asyncio.sleep(SAVE_AFTER)
                if not round_ % round(RENEW_AFTER / SAVE_AFTER):
                    self._hurry()
                receipts = list(self._receipts)
                busy = await self._keep_up()
                await self.saved()
                if self._retry_at is not None:
                    continue
                for digest in filter(self._receipts.__contains__, receipts):
                    del self._receipts[digest]
                    self._send(Noted(digest))
                if not (busy or self._receipts or table.unsaved or table.renewed):
                    return
        finally:
            self._saving = None


def _room_for(frame: bytes) -> int:
    return max(_LEAST_ROOM, len(frame))
