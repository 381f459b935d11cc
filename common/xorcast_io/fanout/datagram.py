"""A fan-out over any carrier of datagrams: probing, pacing, repair and falling back."""

import asyncio
import os
import statistics
from abc import abstractmethod
from dataclasses import dataclass
from math import inf

from xorcast.buffers import Bytes
from xorcast.errors import PeerError
from xorcast.repair.datagrams import KEY_SIZE, Burst
from xorcast.repair.probation import Probation
from xorcast.repair.rate import RateControl
from xorcast.repair.receiver import MAX_GAPS
from xorcast.repair.sender import Sender
from xorcast.wire.messages import Heard, Joined, Message, Mode, Offer, Report, Start
from xorcast_io import runtime
from xorcast_io.fanout.base import FanOut, Peer, Traffic, Wake

_TICK = 0.05
_PROBES = 12
_MOST_BUFFER = 1 << 16


@dataclass
class _Candidate:
    """A client that is no listener yet."""

    due: float  # when to make an offer, to probe, or to give up
    offered: bool = False
    joined: Joined | None = None
    probes: int = 0
    settled: bool = False  # it has been told to use ws meanwhile


class DatagramFanOut(FanOut):
    def __init__(
        self, datagram_size: int, framing: int, rate: RateControl, wake: Wake, patience: float
    ) -> None:
        super().__init__(wake, patience)
        self._key = os.urandom(KEY_SIZE)
        self._datagram_size = datagram_size
        self._sender = Sender(self._key, datagram_size, framing, rate, patience)
        self._probation = Probation()
        self._candidates: dict[int, _Candidate] = {}
        self._tcp_sent: dict[int, int] = {}
        self._news = asyncio.Event()

    @abstractmethod
    def _locate(self, peer: Peer) -> tuple[str, int, str]:
        """An Offer's address, port and source for this client. OSError if there is none."""

    @abstractmethod
    async def _send(self, burst: Burst) -> None:
        """Datagrams that cannot be sent are simply lost."""

    @property
    def traffic(self) -> Traffic:
        return Traffic(self._sender.wire, self._sender.repair, self._sender.control)

    @property
    def backlog(self) -> int:
        return self._sender.backlog

    @property
    def has_room(self) -> bool:
        return self._sender.has_room

    @property
    def round_trip(self) -> float:
        times = [one.least_rtt for one in self._sender.listeners.values() if one.least_rtt < inf]
        return statistics.median_high(times) if times else 0.0

    def loss(self, seat: int) -> float:
        listener = self._sender.listeners.get(seat)
        return listener.loss if listener else 0.0

    def publish(self, frame: Bytes) -> None:
        self._sender.push(frame)
        self._news.set()

    def invite(self, peer: Peer) -> None:
        self._peers[peer.seat] = peer
        candidate = self._candidates[peer.seat] = _Candidate(self._probation.ends(peer.identity))
        if candidate.due > runtime.now():
            candidate.settled = True
            peer.channel.send(Mode("ws"))
        else:
            self._offer(peer, candidate)

    def remove(self, seat: int) -> None:
        for table in (self._peers, self._candidates, self._tcp_sent):
            table.pop(seat, None)
        self.listeners &= ~(1 << seat)
        self._sender.remove(seat)
        self._news.set()

    def hear(self, seat: int, message: Message) -> None:
        candidate, now = self._candidates.get(seat), runtime.now()
        if isinstance(message, Report) and self.listeners >> seat & 1:
            if len(message.gaps) > MAX_GAPS:
                raise PeerError("a report with too many gaps")
            self._sender.report(seat, message, now)
        elif isinstance(message, Joined) and candidate and candidate.offered:
            candidate.joined, candidate.due = message, now
            if message.problem:
                candidate.offered, candidate.joined = False, None
                self._give_up(seat, f"it cannot listen: {message.problem[:200]!r}")
        elif isinstance(message, Heard) and candidate and candidate.joined:
            del self._candidates[seat]
            buffer = min(max(candidate.joined.buffer, 4), _MOST_BUFFER)
            block = self._sender.admit(seat, buffer, candidate.joined.parity, now)
            self.listeners |= 1 << seat
            self._peers[seat].channel.send(Start(block))
            self._peers[seat].channel.send(Mode(self.name))
            self._wake()
        else:
            super().hear(seat, message)
        self._news.set()

    async def run(self) -> None:
        sender, checked = self._sender, 0.0
        while True:
            self._news.clear()
            now = runtime.now()
            if now - checked >= _TICK:
                checked = now
                await self._check(now)
            state = (self.has_room, not self.backlog)
            if burst := sender.transmit(now):
                await self._send(burst)
                if state != (self.has_room, not self.backlog):
                    self._wake()
                await asyncio.sleep(0)
            else:
                busy = self._candidates or self.listeners
                pause = min(sender.deadline() - now, _TICK if busy else 1.0)
                await runtime.wait(self._news, max(pause, 0.001))

    async def _check(self, now: float) -> None:
        for seat, reason in self._sender.stragglers(now).items():
            self._probation.fail(self._peers[seat].identity, now)
            self._fall_back(seat, reason)
        self._charge_websockets(now)
        probing = False
        for seat, candidate in list(self._candidates.items()):
            if now < candidate.due or seat not in self._peers:
                continue
            if not candidate.offered:
                self._offer(self._peers[seat], candidate)
            elif candidate.probes < _PROBES:
                probing = True
                candidate.probes += 1
                candidate.due = now + (_TICK if candidate.probes < _PROBES else self._patience)
            else:
                self._give_up(
                    seat, f"no {self.name} datagram of {self._datagram_size} bytes reaches it"
                )
        if probing:
            await self._send(self._sender.probe(now))

    def _charge_websockets(self, now: float) -> None:
        """They share the link, so they count against its rate, up to half of it."""
        extra = 0
        for seat, peer in self._peers.items():
            sent = peer.channel.meter.totals()[0]
            extra += sent - self._tcp_sent.get(seat, sent)
            self._tcp_sent[seat] = sent
        if self.backlog:
            self._sender.rate.spend(min(extra, int(self._sender.rate.rate * _TICK / 2)), now)

    def _offer(self, peer: Peer, candidate: _Candidate) -> None:
        try:
            place = self._locate(peer)
        except OSError as error:
            self._give_up(peer.seat, f"{self.name} cannot be sent: {error}")
            return
        candidate.offered, candidate.due = True, inf
        serial = self._sender.sealer.serial
        peer.channel.send(Offer(self.name, *place, self._key, serial, self._datagram_size))

    def _start_over(self, reason: str, but: Peer | None = None) -> None:
        """The offers no longer hold, so clients connect again for new ones."""
        for peer in [peer for peer in self._peers.values() if peer is not but]:
            peer.channel.dismiss(reason)
            self.remove(peer.seat)

    def _resize(self, datagram_size: int, framing: int) -> None:
        self._start_over(f"the datagrams are now {datagram_size} bytes long")
        self._datagram_size = datagram_size
        self._sender.resize(datagram_size, framing)

    def _give_up(self, seat: int, reason: str) -> None:
        peer, candidate = self._peers[seat], self._candidates[seat]
        self._probation.fail(peer.identity, runtime.now())
        candidate.due, candidate.probes = self._probation.ends(peer.identity), 0
        if not candidate.settled:
            candidate.settled = True
            self._note_fallback(peer, reason)
            peer.channel.send(Mode("ws"))
