"""A client's end of a datagram fan-out: it listens where an Offer says, and reports back."""

import asyncio
from abc import ABC, abstractmethod
from collections.abc import Callable
from math import inf

from xorcast.buffers import Bytes
from xorcast.errors import PeerError
from xorcast.repair import parity
from xorcast.repair.cipher import KEY_SIZE
from xorcast.repair.receiver import Receiver
from xorcast.wire.messages import Glimpsed, Heard, Joined, Offer
from xorcast_io import runtime
from xorcast_io.channel import Channel
from xorcast_io.fanout.options import Reception


class Tuner(ABC):
    def __init__(self, channel: Channel, deliver: Callable[[Bytes], None]) -> None:
        self.receiver: Receiver | None = None
        self._channel = channel
        self._deliver = deliver
        self._announced = False
        self._glimpsed = 0
        self._timer: asyncio.TimerHandle | None = None
        self._timer_at = inf

    @abstractmethod
    async def _open(self, offer: Offer, reception: Reception) -> int:
        """Start listening, and return how many datagrams can wait unread. OSError if we cannot."""

    @abstractmethod
    async def _close(self) -> None: ...

    async def join(self, offer: Offer, reception: Reception) -> None:
        if len(offer.key) != KEY_SIZE or not 256 <= offer.datagram_size <= 1 << 20:
            raise PeerError("an offer with an impossible key or datagram size")
        try:
            buffer = await self._open(offer, reception)
        except (OSError, ValueError, OverflowError) as error:
            self._channel.send(Joined(str(error) or type(error).__name__))
            return
        self.receiver = Receiver(offer.key, offer.datagram_size, offer.serial, buffer)
        self._channel.send(Joined("", buffer, parity.AVAILABLE))

    def start(self, block: int) -> None:
        if not self.receiver:
            raise PeerError("a Start before we listen")
        self.receiver.start(block)
        self._digest()

    def expect(self, key: bytes) -> None:
        if len(key) != KEY_SIZE:
            raise PeerError("an impossible key")
        if self.receiver:
            self.receiver.expect(key)

    def pace(self, stride: int) -> None:
        if self.receiver:
            self.receiver.pace(stride, runtime.now())
            self._digest()

    def report(self) -> None:
        """Queue a report if there is news. It costs least when a message is leaving anyway."""
        if self.receiver and (report := self.receiver.report(runtime.now())):
            self._channel.send(report)
        self._set_timer(inf)

    async def close(self) -> None:
        self.receiver = None
        self._set_timer(inf)
        await self._close()

    def _feed(self, data: Bytes, step: int, waited: float = 0.0) -> None:
        if self.receiver:
            self.receiver.feed(data, step, runtime.now() - waited)

    def _digest(self) -> None:
        """Act on what has been fed."""
        if not (receiver := self.receiver):
            return
        if receiver.heard and not self._announced:
            self._announced = True
            self._channel.send(Heard())
        elif receiver.glimpsed > self._glimpsed and not receiver.heard:
            self._glimpsed = receiver.glimpsed
            self._channel.send(Glimpsed(receiver.glimpsed))
        try:
            for frame in receiver.frames(runtime.now()):
                self._deliver(frame)
        except PeerError as error:
            self.receiver = None
            self._channel.fail(error)
        if receiver.report_at < self._timer_at:
            self._set_timer(receiver.report_at)

    def _set_timer(self, when: float) -> None:
        if self._timer:
            self._timer.cancel()
        self._timer, self._timer_at = None, when
        if when <= runtime.now():
            self._channel.flush()
        elif when < inf:
            loop = asyncio.get_running_loop()
            self._timer = loop.call_later(when - runtime.now(), self._channel.flush)
