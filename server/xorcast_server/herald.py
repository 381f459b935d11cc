"""Tells the gateways' catalogues what they have not asked: records of files, and what is outdated.

Records go in bulletins (`xorcast/wire/bulletins.py`). Of files that nobody pushed, only those are
told that any plain request would get from any site, and a web server's are sealed.
"""

import asyncio
import itertools
import time
from collections import deque
from collections.abc import Callable, Container, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from cachetools import FIFOCache, LRUCache

from xorcast.chunks import Source, Want, digest_of
from xorcast.coding.slot import NOBODY
from xorcast.compression import is_compressed
from xorcast.seats import seats_of
from xorcast.wire.bulletins import Record, record_of, write_bulletin
from xorcast.wire.caching import Life
from xorcast.wire.http import is_target, size_of
from xorcast.wire.messages import Doubt, Found, Get, Message, Outdated, Stat, Vouch
from xorcast.wire.orders import Deed
from xorcast_io import runtime
from xorcast_io.fanout.base import FanOut, Peer
from xorcast_server.core.origin import Origin
from xorcast_server.core.overheard import Overheard
from xorcast_server.files.library import FileInfo
from xorcast_server.files.supply import Supply

TICK = 0.25  # seconds between bulletins of pushed files
MAX_BULLETIN = 256 << 10  # bytes in one tick, but at least one record
MAX_WAITING = 4096  # records of overheard files; more are not told
MAX_OUTDATED = 1024  # versions that a gateway is told of when it connects
_SEATS_A_TICK = 8  # overheard files wait the longer, the more seats a Vouch must go to
_FEWEST_TICKS = 4
_MOST_VERSIONS = 65_536
_EVERYONE = -1


@dataclass(eq=False)
class Notice:
    """How far a pushed file's record has come. Both are sets of seats."""

    waiting: int
    noted: int = 0  # they have it on their disks
    withdrawn: bool = False  # it was out of date before it could be sent


class _Item(NamedTuple):
    name: str
    record: Record
    confirmed: float
    seats: int
    notice: Notice | None = None


@dataclass
class _Doubt:
    moment: float  # seconds since 1970
    told_at: float
    calm: int = _EVERYONE  # seats that have had no guessed lifetime of the mount since


class Herald:
    """`transmit` sends a frame to one seat, or with None to all listeners, and counts it."""

    def __init__(
        self,
        origin: Origin,
        supply: Supply,
        fanout: FanOut,
        peers: Mapping[int, Peer],
        transmit: Callable[[int | None, bytes], None],
        wake: Callable[[], None],
    ) -> None:
        self.gateways = 0  # seats that keep a catalogue
        self._origin, self._supply, self._fanout, self._peers = origin, supply, fanout, peers
        self._transmit, self._wake = transmit, wake
        self._overheard = Overheard(origin.directory, supply.chunk_size)
        self._pushed: deque[_Item] = deque()
        self._others: deque[_Item] = deque(maxlen=MAX_WAITING)
        self._numbers = itertools.count()
        self._unconfirmed: dict[bytes, list[Notice]] = {}  # by bulletin
        self._notices: dict[int, set[Notice]] = {}  # by the seats that they wait for
        self._knowing = LRUCache[bytes, int](_MOST_VERSIONS)  # seats, by version
        self._outdated = FIFOCache[bytes, None](MAX_OUTDATED)
        self._replaced = FIFOCache[bytes, None](_MOST_VERSIONS)  # outdated, but they stand in
        self._doubts: dict[str, _Doubt] = {}  # the latest of each mount

    async def run(self) -> None:
        """Until cancelled."""
        for tick in itertools.count():
            await asyncio.sleep(TICK)
            self._tell_changes()
            if not tick % max(_FEWEST_TICKS, self.gateways.bit_count() // _SEATS_A_TICK):
                overheard = self._overheard.take(self.gateways, runtime.now())
                for name, found, digests, compressed, confirmed, seats in overheard:
                    record = record_of(name, found, digests, is_target(name), compressed)
                    self._others.append(_Item(name, record, confirmed, seats))
            self._send(self._pushed)
            self._send(self._others)

    def subscribed(self, seat: int) -> None:
        self._tell_changes()
        self.gateways |= 1 << seat
        for replaced in (False, True):
            if some := tuple(one for one in self._outdated if (one in self._replaced) == replaced):
                self._tell(1 << seat, Outdated(some, replaced))
        for mount, doubt in self._doubts.items():
            doubt.calm &= ~(1 << seat)
            self._tell(1 << seat, Doubt(max(0, int(1000 * (time.time() - doubt.moment))), mount))

    def left(self, seat: int) -> None:
        self.gateways &= ~(1 << seat)
        for notice in self._notices.pop(seat, ()):
            notice.waiting &= ~(1 << seat)
        self._unconfirmed = {
            digest: notices
            for digest, notices in self._unconfirmed.items()
            if any(notice.waiting for notice in notices)
        }

    def answering(self, seat: int, asked: Get | Stat, info: FileInfo, found: Found) -> Found:
        """What the seat is to be sent, after any news that outdates what it knows."""
        versioned = isinstance(asked, Get) and bool(asked.version)
        if not versioned:
            self._tell_changes()
            if found.version in self._outdated:  # since the supply chose it
                return found._replace(stale=0)
            if not (found.stale or info.life.fresh or info.life.pinned):
                self._knowing.setdefault(found.version, 0)
                return found
        name, web = asked.name, self._supply.map.is_web(asked.name)
        shared = found.size > self._supply.inline_size and self.gateways.bit_count() > 1
        if shared and is_target(name) == web and not (web and "?" in name):
            part = asked.part if isinstance(asked, Get) else 0
            described = found._replace(life=info.life)
            public = info.public and not versioned
            self._overheard.answered(name, described, part, public, runtime.now())
        if versioned or not self.gateways >> seat & 1:
            return found
        self._note(name, found.version, info.life, 1 << seat)
        return found._replace(life=info.life)

    def prefetching(self, name: str, part: int, version: bytes, info: FileInfo, at: Source) -> None:
        """As if a reader had asked: larger sites keep the chunk whole, and can use its name."""
        if self._origin.directory.audience.larger:
            found = Found(0, *info[:3], at.chunk.digest, b"", info.stale, info.headers)
            found = found._replace(compressed=at.chunk.length * is_compressed(at))
            self.answering(NOBODY, Get(0, name, part, version), info, found)

    def listed(self, sources: Iterable[Source]) -> None:
        for source in sources if self._origin.directory.audience.larger else ():
            self._overheard.sent(source.name)

    def served(self, wants: Iterable[Want]) -> None:
        for want in wants:
            self._overheard.sent(want.source.name)

    def push(
        self,
        name: str,
        info: FileInfo,
        digests: Sequence[bytes],
        data: bytes = b"",
        pinned: bool = False,
        seats: int | None = None,
        compressed: Mapping[int, int] | None = None,
    ) -> Notice:
        """`info` answers a request of the origin's own without a version, and is true now."""
        self._tell_changes()
        notice = Notice(self.gateways & (self._origin.ready if seats is None else seats))
        if notice.waiting:
            found = Found(0, *info[:3], b"", data, info.stale, info.headers, info.life)
            record = record_of(name, found, digests, is_target(name) and "?" in name, compressed)
            record = record._replace(pushed=True, pinned=pinned)
            self._pushed.append(_Item(name, record, runtime.now(), notice.waiting, notice))
            for seat in seats_of(notice.waiting):
                self._notices.setdefault(seat, set()).add(notice)
        return notice

    def ordered(self, deed: Deed, names: Container[str]) -> None:
        """The gateways are being told of this. A record that follows must not undo it."""
        if deed is Deed.PURGE:
            self._overheard.forget(names)
        for queue in (self._pushed, self._others):
            for _ in range(len(queue)):
                item = queue.popleft()
                if item.name not in names:
                    queue.append(item)
                elif deed is not Deed.PURGE:
                    queue.append(item._replace(record=item.record._replace(pinned=False)))
                else:
                    self._withdraw(item)

    def noted(self, seat: int, digest: bytes) -> None:
        notices = self._unconfirmed.get(digest, [])
        for notice in notices:
            notice.noted |= notice.waiting & 1 << seat
            notice.waiting &= ~(1 << seat)
        self._notices.get(seat, set()).difference_update(notices)
        if not any(notice.waiting for notice in notices):
            self._unconfirmed.pop(digest, None)
        self._wake()

    def _send(self, queue: deque[_Item]) -> None:
        """Records for the same seats share a bulletin."""
        batches, room = dict[int, list[_Item]](), MAX_BULLETIN
        while queue and room > 0:
            item = queue.popleft()
            record, seats = item.record, item.notice.waiting if item.notice else item.seats
            if record.found.version in self._outdated:
                self._withdraw(item)
            elif seats & self.gateways:
                batches.setdefault(seats & self.gateways, []).append(item)
                room -= _size_of(record)
        for seats, items in batches.items():
            self._publish(seats, items)

    def _withdraw(self, item: _Item) -> None:
        if notice := item.notice:
            for seat in seats_of(notice.waiting):
                self._notices[seat].discard(notice)
            notice.waiting, notice.withdrawn = 0, True

    def _publish(self, seats: int, items: list[_Item]) -> None:
        now, fanout = runtime.now(), self._fanout
        batch = [self._as_of(item, now) for item in items]
        for item, record in zip(items, batch, strict=True):
            self._note(item.name, record.found.version, record.found.life, seats)
        digest = digest_of(frame := write_bulletin(next(self._numbers), batch))
        if notices := [item.notice for item in items if item.notice]:
            self._unconfirmed[digest] = notices
        self._tell(seats, Vouch(digest, bool(notices)))
        together = 0 if fanout.name == "ws" else seats & fanout.listeners
        if together.bit_count() > 1:
            self._transmit(None, frame)
            seats &= ~together
        for seat in seats_of(seats):
            self._transmit(seat, frame)

    def _as_of(self, item: _Item, now: float) -> Record:
        """A Doubt has gone only to those who knew a guessed lifetime by then."""
        found = item.record.found
        doubt = self._doubts.get(self._supply.map.lane_of(item.name))
        if found.life.guessed and doubt and item.confirmed < doubt.told_at:
            found = found._replace(life=Life(pinned=found.life.pinned))
        return item.record._replace(found=found, age=int(1000 * (now - item.confirmed)))

    def _note(self, name: str, version: bytes, life: Life, seats: int) -> None:
        """An earlier run may have told any seat. But what is never fresh may be new each time."""
        library = self._supply.map
        if life.guessed and (doubt := self._doubts.get(library.lane_of(name))):
            doubt.calm &= ~seats
        fleeting = not life.fresh and library.is_web(name)
        self._knowing[version] = self._knowing.get(version, 0) | (seats if fleeting else _EVERYONE)

    def _tell_changes(self) -> None:
        versions, doubted = self._supply.changes()
        pins = self._origin.pushes.book.versions
        revoked, pins.revoked = [one for one in pins.revoked if one in self._replaced], []
        for version, outdated in (dict.fromkeys(revoked, True) | dict(versions)).items():
            self._replaced.pop(version, None)
            if not outdated:
                self._outdated.pop(version, None)
            elif seats := self._knowing.pop(version, _EVERYONE):
                self._outdated[version] = None
                if replaced := pins.stands_in(version):
                    self._replaced[version] = None
                self._tell(seats, Outdated((version,), replaced))
        for mount, moment in doubted.items():
            before = self._doubts.get(mount)
            if moment > (before.moment if before else 0):
                self._tell(~before.calm if before else _EVERYONE, Doubt(0, mount))
                self._doubts[mount] = _Doubt(moment, runtime.now())

    def _tell(self, seats: int, message: Message) -> None:
        for seat in seats_of(seats & self.gateways):
            self._peers[seat].tell(message)


def _size_of(record: Record) -> int:
    texts = record.name, record.digests, record.sealed, record.found.data
    return 64 + 8 * len(record.compressed) + sum(map(len, texts)) + size_of(record.found.headers)
