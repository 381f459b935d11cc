"""The receiving end: datagrams in; frames, in order, and reports out."""

from collections.abc import Iterator
from itertools import islice
from math import inf

from xorcast.buffers import Bytes
from xorcast.errors import PeerError
from xorcast.limits import MAX_FRAME_SIZE
from xorcast.repair import parity
from xorcast.repair.datagrams import (
    MAX_COUNT,
    MAX_OPEN_BLOCKS,
    MAX_OPEN_BYTES,
    OVERHEAD,
    Opener,
    Series,
    body_size,
    overhead,
)
from xorcast.repair.strides import MAX_STRIDE, SILENCE
from xorcast.wire.messages import Gap, Report

MAX_GAPS = 128  # in one report
_REORDERING = 4096  # serials by which a datagram may be late
_EARLY_BLOCKS = 16  # kept while the Start message is on its way
_AFTER_FRAME = 0.025  # a report waits so long for a request to travel with


class Receiver:
    """`serial` is the sender's when it made its offer; `buffer`, the datagrams our socket holds."""

    def __init__(self, key: bytes, datagram_size: int, serial: int, buffer: int) -> None:
        self.heard = False  # a datagram of full size
        self.glimpsed = 0  # the longest probe of less than that
        self.bytes_received = 0
        self.report_at = inf  # when the sender should next be told how we are doing
        self._opener = Opener(key, serial)
        self.dropped = self._opener.dropped  # stray, truncated, forged, replayed
        self._sizes = body_size(datagram_size), body_size(datagram_size, bulk=True)
        self._buffer = buffer
        self._serial = self._reported = serial
        self._skipped: set[int] = set()
        self._received = 0
        self._arrived = 0.0
        self._block_began = (serial, 0.0)  # the newest block's first sight: a serial and a time
        self._newest_index = 0
        self._pace = 0.0  # seconds a datagram
        self._stride = 1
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

    def pace(self, stride: int, now: float) -> None:
        if stride < self._stride:  # the sender may already be waiting
            self.report_at = now
        self._stride = min(max(1, stride), MAX_STRIDE)

    def expect(self, key: bytes) -> None:
        self._opener.expect(key)

    def feed(self, data: Bytes, step: int, now: float) -> None:
        """Take datagrams that lie end to end, all `step` bytes long but the last.

        `now` is best the time when they reached the machine, so that our own delay in reading
        them does not look like a queue on the link.
        """
        received, urgent = self._received, False
        for genuine in self._opener.open(memoryview(data), step):
            for series in self._new(genuine):
                count, length = len(series.bodies), len(series.bodies[0])
                size = self._sizes[series.bulk]
                self._received += count
                self.bytes_received += count * (length + overhead(series.bulk))
                self.heard = self.heard or length == size
                if length and not (self.heard or series.block_count):
                    self.glimpsed = max(self.glimpsed, length + OVERHEAD)
                urgent |= length <= size and self._take(series, now)
        if self._received > received:
            self._arrived = max(self._arrived, now)
            often = max(1, min(self._buffer // 4, max(16, self._received // 16)))
            if urgent or self._serial - self._reported >= self._stride * often:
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

    def _new(self, series: Series) -> Iterator[Series]:
        """Without the datagrams that came before."""
        serial, block, index, count, bodies, bulk = series
        if serial > self._serial:
            self._is_new(serial)
            self._serial += len(bodies) - 1
            yield series
            return
        for offset, body in enumerate(bodies):
            if self._is_new(serial + offset):
                yield Series(serial + offset, block, index + offset, count, [body], bulk)
            else:
                self.dropped["replayed"] += 1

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

    def _take(self, series: Series, now: float) -> bool:
        """File the bodies. True if they show a loss that should be reported at once."""
        _, number, index, count, arrived, bulk = series
        if not self._started:
            self._skip_to(max(self._next_block, number - _EARLY_BLOCKS))
        if number > self._next_block + 2 * MAX_OPEN_BLOCKS or count > MAX_COUNT:
            return False
        before, self._horizon = self._horizon, max(self._horizon, number + bool(count))
        if count or self._serial > self._reported + 1:
            self.report_at = min(self.report_at, now + self._stride * SILENCE)
        if not count:
            return any(True for _ in self._lacking(self._horizon))
        if number >= before:
            self._block_began = (self._serial, now)
        if number == self._horizon - 1:
            self._newest_index = index + len(arrived)
        passed = number >= before and any(True for _ in self._lacking(number, before - 1))
        if number < self._next_block or number in self._complete:
            return passed
        if number not in self._partial and not self._has_room(number):
            return passed
        count, bodies = self._partial.setdefault(number, (count, {}))
        size = self._sizes[bulk]
        if index + len(arrived) > count and (len(bodies) > count + 16 or not parity.usable(size)):
            return passed
        bodies.update(enumerate(arrived, index))
        if len(bodies) >= count and (block := self._solve(bodies, count, size)):
            del self._partial[number]
            if bulk:
                if not (opened := self._opener.open_block(number, b"".join(block))):
                    return True
                block = [opened]
            self._complete[number] = block
            return passed
        return passed or index + len(arrived) >= count

    def _solve(self, bodies: dict[int, bytes], count: int, size: int) -> list[bytes] | None:
        try:
            return list(map(bodies.__getitem__, range(count)))
        except KeyError:
            block = parity.decode(bodies, count, size) if parity.usable(size) else None
            return [block] if block else None

    def _has_room(self, number: int) -> bool:
        """An honest sender stops long before this limit."""
        if number == self._next_block or len(self._partial) + len(self._complete) < 128:
            return True
        partial = sum(count for count, _ in self._partial.values()) * max(self._sizes)
        complete = sum(len(block) * len(block[0]) for block in self._complete.values())
        return partial + complete < 2 * MAX_OPEN_BYTES

    def _lacking(self, stop: int, start: int = 0) -> Iterator[int]:
        return (n for n in range(max(start, self._next_block), stop) if n not in self._complete)

    def _gap(self, number: int) -> Gap:
        count, bodies = self._partial.get(number, (0, {}))
        held = (1 << count) - 1 - sum(1 << index for index in set(range(count)) - bodies.keys())
        return Gap(number, len(bodies), held.to_bytes(-(-count // 8), "little"))

    def _skip_to(self, block: int) -> None:
        if block != self._next_block:
            self._next_block, self._horizon = block, max(self._horizon, block)
            self._partial = {n: item for n, item in self._partial.items() if n >= block}
            self._complete = {n: item for n, item in self._complete.items() if n >= block}
