"""The receiving end: datagrams in; frames, in order, and reports out."""

import struct
from collections import Counter
from collections.abc import Iterator
from functools import lru_cache
from itertools import groupby, islice, repeat
from math import inf
from operator import sub

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from xorcast.errors import PeerError
from xorcast.limits import MAX_FRAME_SIZE
from xorcast.messages import Gap, Report
from xorcast.placement import Bytes
from xorcast.repair import parity
from xorcast.repair.datagrams import (
    HEADER,
    MAX_COUNT,
    MAX_OPEN_BLOCKS,
    MAX_OPEN_BYTES,
    OVERHEAD,
    SERIAL_MASK,
    body_size,
    run_of,
)

MAX_GAPS = 128  # in one report
_REORDERING = 4096  # serials by which a datagram may be late
_EARLY_BLOCKS = 16  # kept while the Start message is on its way
_AFTER_FRAME = 0.025  # a report waits so long for a request to travel with
_LONGEST_SILENCE = 0.25


@lru_cache(maxsize=256)
def _splitters(count: int, step: int) -> tuple[struct.Struct, struct.Struct]:
    """Cut datagrams into their headers' two numbers, and into headers and sealed bodies."""
    rest = step - HEADER.size
    return struct.Struct(">" + f"QQ{rest}x" * count), struct.Struct(f"16s{rest}s" * count)


class Receiver:
    """`serial` is the sender's when it made its offer; `buffer`, the datagrams our socket holds."""

    def __init__(self, key: bytes, datagram_size: int, serial: int, buffer: int) -> None:
        self.heard = False  # a datagram of full size
        self.bytes_received = 0
        self.dropped: Counter[str] = Counter()  # stray, truncated, forged, replayed
        self.report_at = inf  # when the sender should next be told how we are doing
        self._decrypt = AESGCM(key).decrypt
        self._run = run_of(key)
        self._size = body_size(datagram_size)
        self._buffer = buffer
        self._serial = self._reported = serial
        self._skipped: set[int] = set()
        self._received = 0
        self._arrived = 0.0
        self._block_began = (serial, 0.0)  # the newest block's first sight: a serial and a time
        self._newest_index = 0
        self._pace = 0.0  # seconds a datagram
        self._started = False
        self._next_block = self._horizon = 0  # blocks from the first to before the second exist
        self._partial: dict[int, tuple[int, dict[int, bytes]]] = {}  # count, and bodies by index
        self._complete: dict[int, list[bytes]] = {}
        self._frame: list[bytes] = []
        self._missing = 0  # bytes of it

    def slack(self) -> float:
        """Seconds in which, at the pace so far, no block can complete and no buffer fill."""
        count, _ = self._partial.get(self._horizon - 1, (0, {}))
        serial, arrived = self._block_began
        seen = self._serial - serial
        if count and seen >= 32:
            self._pace = (self._arrived - arrived) / seen
        return 0.8 * self._pace * max(0, min(count - self._newest_index, self._buffer // 4))

    def start(self, block: int) -> None:
        self._started = True
        self._skip_to(block)

    def feed(self, data: Bytes, step: int, now: float) -> None:
        """Take datagrams that lie end to end, all `step` bytes long but the last.

        `now` is best the time when they reached the machine, so that our own delay in reading
        them does not look like a queue on the link.
        """
        view, received, urgent = memoryview(data), self._received, False
        for run, in_turn in self._runs(view, step):
            taken = self._feed_run(run, step, now) if in_turn else None
            if taken is None:
                for start in range(0, len(run) or 1, step or 1):
                    urgent |= self._feed_one(run[start : start + step], now)
            urgent |= bool(taken)
        if self._received > received:
            self._arrived = max(self._arrived, now)
            often = max(1, min(self._buffer // 4, max(16, self._received // 16)))
            if urgent or self._serial - self._reported >= often:
                self.report_at = now

    def frames(self, now: float) -> Iterator[memoryview]:
        """The frames that have become whole."""
        while self._started and self._next_block in self._complete:
            bodies = self._complete.pop(self._next_block)
            self._next_block += 1
            if not self._frame:
                self._missing = 4 + int.from_bytes(bodies[0][:4])
                if self._missing > MAX_FRAME_SIZE or len(bodies[0]) < 4:
                    raise PeerError("a frame of an impossible length")
            self._frame += bodies
            self._missing -= sum(map(len, bodies))
            if self._missing <= 0:
                frame, self._frame = b"".join(self._frame), []
                self.report_at = min(self.report_at, now + _AFTER_FRAME)
                yield memoryview(frame)[4 : len(frame) + self._missing]

    def report(self, now: float) -> Report | None:
        """What the sender does not know yet."""
        due, self.report_at = self.report_at, inf
        if due == inf or not self._started:
            return None
        self._reported = self._serial
        age = int(max(0.0, now - self._arrived) * 1e6)
        clock = int(max(0.0, self._arrived) * 1e6)
        gaps = tuple(map(self._gap, islice(self._lacking(self._horizon), MAX_GAPS)))
        return Report(self._serial, self._received, age, self._next_block, gaps, clock)

    def _runs(self, view: memoryview, step: int) -> Iterator[tuple[memoryview, bool]]:
        """Cut a batch wherever the serial or the index does not go up by one."""
        count = len(view) // step if step == self._size + OVERHEAD else 0
        start = 0
        if count > 1:
            fields = _splitters(count, step)[0].unpack_from(view)
            serials = map(sub, fields[::2], range(count))
            places = map(sub, fields[1::2], range(0, count << 9, 1 << 9))
            for _, run in groupby(zip(serials, places, strict=True)):
                size = len(list(run)) * step
                yield view[start : start + size], True
                start += size
        if start < len(view) or not start:
            yield view[start:], False

    def _feed_run(self, run: memoryview, step: int, now: float) -> bool | None:
        """The usual case, with no Python run for each datagram: new, genuine, and of one block.

        Returns whether to report at once, or None if the run needs a closer look.
        """
        numbering, place = HEADER.unpack_from(run)
        count, serial = len(run) // step, numbering & SERIAL_MASK
        if numbering >> 48 != self._run or serial <= self._serial:
            return None
        number, index, total = place >> 24, place >> 9 & 0x7FFF, place & 0x1FF
        if not total or index + count > 0x7FFF:
            return None
        pieces = _splitters(count, step)[1].unpack_from(run)
        try:
            bodies = list(map(self._decrypt, pieces[::2], pieces[1::2], repeat(None)))
        except InvalidTag:
            return None
        self._is_new(serial)
        self._serial += count - 1
        self._received += count
        self.bytes_received += len(run)
        self.heard = True
        return self._take(number, index, total, bodies, now)

    def _feed_one(self, datagram: memoryview, now: float) -> bool:
        if len(datagram) < OVERHEAD:
            return self._drop("truncated")
        numbering, place = HEADER.unpack_from(datagram)
        if numbering >> 48 != self._run:
            return self._drop("stray")
        try:
            body = self._decrypt(datagram[: HEADER.size], datagram[HEADER.size :], None)
        except InvalidTag:
            return self._drop("forged")
        if not self._is_new(numbering & SERIAL_MASK):
            return self._drop("replayed")
        self._received += 1
        self.bytes_received += len(datagram)
        self.heard = self.heard or len(body) == self._size
        usable = len(body) <= self._size
        return usable and self._take(place >> 24, place >> 9 & 0x7FFF, place & 0x1FF, [body], now)

    def _drop(self, reason: str) -> bool:
        self.dropped[reason] += 1
        return False

    def _is_new(self, serial: int) -> bool:
        if serial == self._serial + 1:
            self._serial = serial
            return True
        if serial <= self._serial:
            new = serial in self._skipped
            self._skipped.discard(serial)
            return new
        self._skipped.update(range(max(self._serial + 1, serial - _REORDERING), serial))
        if len(self._skipped) > 2 * _REORDERING:
            self._skipped = {old for old in self._skipped if old >= serial - _REORDERING}
        self._serial = serial
        return True

    def _take(self, number: int, index: int, count: int, run: list[bytes], now: float) -> bool:
        """File bodies from `index` on. True if they show a loss that should be reported at once."""
        if not self._started:
            self._skip_to(max(self._next_block, number - _EARLY_BLOCKS))
        if number > self._next_block + 2 * MAX_OPEN_BLOCKS or count > MAX_COUNT:
            return False
        before, self._horizon = self._horizon, max(self._horizon, number + bool(count))
        if count or self._serial > self._reported + 1:
            self.report_at = min(self.report_at, now + _LONGEST_SILENCE)
        if not count:
            return any(True for _ in self._lacking(self._horizon))
        if number >= before:
            self._block_began = (self._serial, now)
        if number == self._horizon - 1:
            self._newest_index = index + len(run)
        passed = number >= before and any(True for _ in self._lacking(number, before - 1))
        if number < self._next_block or number in self._complete:
            return passed
        if number not in self._partial and not self._make_room(number):
            return passed
        count, bodies = self._partial.setdefault(number, (count, {}))
        if index + len(run) > count and (len(bodies) > count + 16 or not parity.usable(self._size)):
            return passed
        bodies.update(enumerate(run, index))
        if len(bodies) >= count and (block := self._solve(bodies, count)):
            del self._partial[number]
            self._complete[number] = block
            return passed
        return passed or index + len(run) >= count

    def _solve(self, bodies: dict[int, bytes], count: int) -> list[bytes] | None:
        try:
            return list(map(bodies.__getitem__, range(count)))
        except KeyError:
            if not parity.usable(self._size):
                return None
            block = parity.decode(bodies, count, self._size)
            return [block] if block else None

    def _make_room(self, number: int) -> bool:
        """An honest sender stops long before this limit."""
        if number == self._next_block or len(self._partial) + len(self._complete) < 128:
            return True
        partial = sum(count for count, _ in self._partial.values()) * self._size
        complete = sum(len(block) * len(block[0]) for block in self._complete.values())
        return partial + complete < 2 * MAX_OPEN_BYTES

    def _lacking(self, stop: int, start: int = 0) -> Iterator[int]:
        return (n for n in range(max(start, self._next_block), stop) if n not in self._complete)

    def _gap(self, number: int) -> Gap:
        count, bodies = self._partial.get(number, (0, {}))
        held = sum(1 << index for index in bodies if index < count)
        return Gap(number, len(bodies), held.to_bytes(-(-count // 8), "little"))

    def _skip_to(self, block: int) -> None:
        if block != self._next_block:
            self._next_block, self._horizon = block, max(self._horizon, block)
            self._partial = {n: item for n, item in self._partial.items() if n >= block}
            self._complete = {n: item for n, item in self._complete.items() if n >= block}
