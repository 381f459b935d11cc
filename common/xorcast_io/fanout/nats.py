"""Datagrams as NATS messages, for networks without multicast.

Each is published once, and a leaf node behind the scarce link copies it to its clients. NATS drops
messages for slow subscribers and during restarts, which the usual repair mends.
"""

import asyncio
import os
from typing import TYPE_CHECKING

from xorcast.errors import UserError
from xorcast.repair.datagrams import Burst
from xorcast.repair.rate import RateControl
from xorcast.wire.messages import Offer
from xorcast_io import runtime
from xorcast_io.fanout.base import Peer, Wake
from xorcast_io.fanout.broker import Broker, public, require_nats
from xorcast_io.fanout.datagram import DatagramFanOut
from xorcast_io.fanout.options import FanOutOptions, Reception, nats_url
from xorcast_io.fanout.tuner import Tuner

if TYPE_CHECKING:
    from nats.aio.client import Client
    from nats.aio.msg import Msg

DATAGRAM_SIZE = 16 << 10
_BUFFER_SIZE = 4 << 20  # what a client lets wait for it in the brokers


def _framing(size: int) -> int:
    """The PUB line, and the headers of the TCP segments that a message fills."""
    return 36 + round((size + 36) * 66 / 1448)


class NatsFanOut(DatagramFanOut):
    name = "nats"

    def __init__(self, options: FanOutOptions, wake: Wake, patience: float) -> None:
        require_nats()
        size = options.datagram_size or DATAGRAM_SIZE
        rate = RateControl(options.link_rate and options.link_rate / 8)
        super().__init__(size, _framing(size), rate, wake, patience)
        self._url = nats_url(options.nats_url)
        self._subject = f"xorcast.{os.urandom(6).hex()}"
        self._broker = Broker(self._url, self._fit)

    async def run(self) -> None:
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(self._broker.run())
            await super().run()

    async def _fit(self, client: "Client") -> None:
        if (size := max(256, client.max_payload)) < self._datagram_size:
            self._resize(size, _framing(size))

    def _locate(self, peer: Peer) -> tuple[str, int, str]:
        return self._subject, 0, public(self._url)

    async def _send(self, burst: Burst, seats: int) -> int:
        self._broker.publish(self._subject, burst)
        return 1

    def _advice(self, seat: int) -> str:
        return (
            f": {self._broker.problem or 'check that --nats-url leads to one network of servers'}"
        )


class NatsTuner(Tuner):
    _task: asyncio.Task[None] | None = None

    async def _open(self, offer: Offer, reception: Reception) -> int:
        async def on_message(message: "Msg") -> None:
            self._feed(message.data, len(message.data))
            self._digest()

        async def subscribe(client: "Client") -> None:
            await client.subscribe(
                offer.address, cb=on_message, pending_bytes_limit=4 * _BUFFER_SIZE
            )
            await client.flush()

        try:
            require_nats()
            broker = Broker(nats_url(reception.nats_url or offer.source), subscribe)
        except UserError as error:
            raise OSError(str(error)) from None
        self._task = asyncio.create_task(broker.run())
        await broker.tried.wait()
        if broker.problem:
            await self._close()
            raise OSError(broker.problem)
        return _BUFFER_SIZE // offer.datagram_size

    async def _close(self) -> None:
        await runtime.cancel(self._task)
