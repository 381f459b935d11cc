"""What the origin needs of a fan-out."""

import logging
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from xorcast.buffers import Bytes
from xorcast.errors import PeerError
from xorcast.repair.probation import Probation
from xorcast.wire.abilities import Abilities
from xorcast.wire.messages import Message
from xorcast_io.channel import Channel

log = logging.getLogger("xorcast.fanout")

PATIENCE = 1.0  # seconds for which one client may hold up the others

Wake = Callable[[], None]  # is called when there may be room again, or other listeners


class Peer(NamedTuple):
    seat: int
    identity: bytes
    name: str
    channel: Channel
    can: Abilities
    reached: str  # the address that it says it connected to

    def tell(self, message: Message) -> None:
        send = self.channel.send_compressed if self.can.unpacks else self.channel.send
        send(self.can.understood(message))


@dataclass
class Traffic:
    """What a fan-out sent apart from the clients' WebSockets, which count their own bytes."""

    wire: int = 0  # everything, with headers down to Ethernet
    repair: int = 0
    control: int = 0


class FanOut(ABC):
    """Brings every published frame to every listener, in order and intact.

    A client that is no listener is served alone on its WebSocket. A listener that cannot be
    served is dismissed: it connects again, and that settles whatever it may have missed.
    """

    name: str

    def __init__(self, wake: Wake, patience: float) -> None:
        self.listeners = 0  # seats, as bits
        self.fallbacks = 0
        self._wake = wake
        self._patience = patience
        self._peers: dict[int, Peer] = {}
        self._probation = Probation()

    @abstractmethod
    async def run(self) -> None:
        """Do the fan-out's timed work until cancelled."""

    @abstractmethod
    def invite(self, peer: Peer) -> None:
        """Try to make a client a listener, and send it a Mode once that is settled."""

    @abstractmethod
    def remove(self, seat: int) -> None:
        """The client's connection has ended."""

    @abstractmethod
    def publish(self, frame: Bytes) -> None: ...

    @property
    @abstractmethod
    def backlog(self) -> int:
        """Published bytes that have not gone out yet."""

    @property
    @abstractmethod
    def has_room(self) -> bool:
        """Whether the link would soon idle without another frame."""

    @property
    def round_trip(self) -> float:
        """Seconds, for a typical listener; 0 where it is not measured."""
        return 0.0

    @property
    def queued(self) -> float:
        """Seconds that what has gone out still waits in the link's own queue."""
        return 0.0

    @property
    def rate(self) -> float:
        """Bytes a second; 0 where it is not measured."""
        return 0.0

    @property
    def joining(self) -> int:
        """Seats of which it is not yet known whether they will be listeners, as bits."""
        return 0

    @property
    def traffic(self) -> Traffic:
        return Traffic()

    def hear(self, seat: int, message: Message) -> None:
        """Take a client's feedback."""
        raise PeerError(f"an unexpected {type(message).__name__}")

    def loss(self, seat: int) -> float:
        """The part of the fan-out's datagrams that this client has lately missed."""
        return 0.0

    def _fall_back(self, seat: int, reason: str, now: float) -> None:
        peer = self._peers[seat]
        self._probation.fail(peer.identity, now)
        self._note_fallback(peer, reason)
        self.remove(seat)
        peer.channel.dismiss(reason)
        self._wake()

    def _note_fallback(self, peer: Peer, reason: str) -> None:
        log.warning("client %r is served alone over ws for now: %s", peer.name, reason)
        self.fallbacks += 1
