"""Datagrams as NATS messages, for networks without multicast.

Each is published once, and a leaf node behind the scarce link copies it to its clients. NATS drops
messages for slow subscribers and during restarts, which the usual repair mends.
"""

import asyncio
import contextlib
import os
from collections.abc import Awaitable, Callable
from typing import TYPE_CHECKING

from yarl import URL

from xorcast.errors import UserError
from xorcast.repair.datagrams import Burst
from xorcast.repair.rate import RateControl
from xorcast.wire.messages import Offer
from xorcast_io import runtime
from xorcast_io.fanout.base import PATIENCE, Peer, Wake, log
from xorcast_io.fanout.datagram import DatagramFanOut
from xorcast_io.fanout.options import FanOutOptions, Reception, nats_url
from xorcast_io.fanout.tuner import Tuner

if TYPE_CHECKING:
    from nats.aio.client import Client
    from nats.aio.msg import Msg

DATAGRAM_SIZE = 16 << 10
_BUFFER_SIZE = 4 << 20  # what a client lets wait for it in the brokers
_CONNECT_TIME = 3.0
_RETRY_TIME = 0.25
_WATCH_TIME = 0.1


def require_nats() -> None:
    try:
        import nats  # noqa: F401
    except ImportError:
        raise UserError("NATS needs the nats extra: pip install '.[nats]' in a clone") from None


def _framing(size: int) -> int:
    """The PUB line, and the headers of the TCP segments that a message fills."""
    return 36 + round((size + 36) * 66 / 1448)


def _public(url: str) -> str:
    return str(URL(url).with_user(None))


class _Broker:
    """A connection to one server that comes back by itself."""

    def __init__(self, url: str, on_connect: "Callable[[Client], Awaitable[None]]") -> None:
        self.client: Client | None = None
        self.problem = ""
        self.tried = asyncio.Event()
        self._url = url
        self._on_connect = on_connect

    async def run(self) -> None:
        while True:
            problem = f"NATS at {_public(self._url)}: {await self._stay_connected()}"
            runtime.honour_cancellation()
            if problem != self.problem:
                log.warning("%s; trying again", problem)
            self.problem = problem
            self.tried.set()
            await asyncio.sleep(_RETRY_TIME)

    async def _stay_connected(self) -> str:
        from nats.aio.client import Client
        from nats.errors import Error

        client = Client()

        async def on_error(error: Exception) -> None:
            log.info("NATS: %s", error)

        try:
            async with asyncio.timeout(_CONNECT_TIME):
                await client.connect(
                    self._url,
                    on_error,
                    name="xorcast",
                    allow_reconnect=False,
                    ping_interval=10,
                    flush_timeout=PATIENCE,
                )
                await self._on_connect(client)
            runtime.honour_cancellation()
            self.client, self.problem = client, ""
            self.tried.set()
            # The library skips its callbacks if the connection breaks with messages unsent.
            while client.is_connected:
                await asyncio.sleep(_WATCH_TIME)
            return "the connection closed"
        except (Error, OSError, ValueError) as error:
            return getattr(error, "strerror", None) or str(error) or "no answer"
        finally:
            self.client = None
            with contextlib.suppress(Exception):  # it may never have opened
                async with asyncio.timeout(1):
                    await client.close()


class NatsFanOut(DatagramFanOut):
    name = "nats"

    def __init__(self, options: FanOutOptions, wake: Wake, patience: float) -> None:
        require_nats()
        size = options.datagram_size or DATAGRAM_SIZE
        rate = RateControl(options.link_rate and options.link_rate / 8)
        super().__init__(size, _framing(size), rate, wake, patience)
        self._url = nats_url(options.nats_url)
        self._subject = f"xorcast.{os.urandom(6).hex()}"
        self._broker = _Broker(self._url, self._fit)

    async def run(self) -> None:
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(self._broker.run())
            await super().run()

    async def _fit(self, client: "Client") -> None:
        if (size := max(256, client.max_payload)) < self._datagram_size:
            self._resize(size, _framing(size))

    def _locate(self, peer: Peer) -> tuple[str, int, str]:
        return self._subject, 0, _public(self._url)

    async def _send(self, burst: Burst) -> None:
        from nats.errors import Error

        if client := self._broker.client:
            with contextlib.suppress(Error, OSError):
                for datagram in burst:
                    await client.publish(self._subject, datagram)
            runtime.honour_cancellation()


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
            broker = _Broker(nats_url(reception.nats_url or offer.source), subscribe)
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
