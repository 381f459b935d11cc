"""Keeps a gateway's catalogue: takes in what the origin tells unasked, and saves it soon after."""

import asyncio
import itertools
import time
from collections.abc import Callable

from cachetools import FIFOCache

from xorcast.buffers import Bytes
from xorcast.chunks import digest_of
from xorcast.wire.bulletins import read_bulletin
from xorcast.wire.messages import Message, Noted, Outdated, ToCatalogue, Vouch
from xorcast_client.cache.catalogue import Catalogue, Moment
from xorcast_client.cache.catalogue_file import FACTS, CatalogueFile
from xorcast_client.cache.facts import Facts
from xorcast_io import runtime

SAVE_AFTER = 0.1  # seconds
RENEW_AFTER = 5.0  # for long rows that have only been confirmed again
MAX_UNVOUCHED = 32 << 20  # bytes of bulletins that wait for their Vouch
MAX_VOUCHED = 4096  # and the other way round
_LEAST_ROOM = 4096
_RETRY_TIME = 60.0  # at most, after writes that have failed


class Keeper:
    """Without a `file` the catalogue lasts as long as the process."""

    def __init__(
        self, catalogue: Catalogue, file: CatalogueFile | None, send: Callable[[Message], None]
    ) -> None:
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

    async def saved(self) -> None:
        """Until the disk has every change, or else has no catalogue at all."""
        async with self._turn:
            catalogue, table = self._catalogue, self._catalogue.table
            keys, facts, scrub = table.unsaved, catalogue.facts, catalogue.purged
            table.unsaved, catalogue.purged = set(), False
            if self._retry_at is not None:
                if runtime.now() < self._retry_at:
                    return
                keys, self._facts, self._retry_at = {key for key, _ in table}, None, None
            if not (self._file and (keys or scrub or facts != self._facts)):
                return
            rows: dict[bytes, object] = {
                key: [one.packed() for one in table.variants(key) if one.complete] for key in keys
            }
            if facts != self._facts:
                rows[FACTS] = self._facts = facts
            writing = asyncio.ensure_future(asyncio.to_thread(self._write, rows, scrub))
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

    def _write(self, rows: dict[bytes, object], scrub: bool) -> None:
        if not self._file or self._file.write(rows, scrub):
            self._pause = 0.0
        else:
            self._retry_at = runtime.now() + self._pause
            self._pause = min(_RETRY_TIME, 2 * self._pause + 1)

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
                await self.saved()
                if self._retry_at is not None:
                    continue
                for digest in filter(self._receipts.__contains__, receipts):
                    del self._receipts[digest]
                    self._send(Noted(digest))
                if not (self._receipts or table.unsaved or table.renewed):
                    return
        finally:
            self._saving = None


def _room_for(frame: bytes) -> int:
    return max(_LEAST_ROOM, len(frame))
