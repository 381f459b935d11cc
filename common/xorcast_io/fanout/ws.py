"""The fan-out that works everywhere and saves nothing: a copy on each client's WebSocket."""

import asyncio

from xorcast.buffers import Bytes
from xorcast.seats import seats_of
from xorcast.wire.messages import Mode
from xorcast_io import runtime
from xorcast_io.fanout.base import FanOut, Peer, Wake

_LOW_WATER = 1 << 20
_MAX_LAG = 32 << 20  # bytes by which a listener may trail the typical one
_TICK = 0.1


class WsFanOut(FanOut):
    name = "ws"

    def __init__(self, wake: Wake, patience: float) -> None:
        super().__init__(wake, patience)
        self._lagging_since: dict[int, float] = {}

    async def run(self) -> None:
        while True:
            await asyncio.sleep(_TICK)
            now, lagging = runtime.now(), self._lagging()
            self._lagging_since = {seat: self._lagging_since.get(seat, now) for seat in lagging}
            for seat, since in self._lagging_since.items():
                if now - since > self._patience:
                    self._fall_back(seat, "it is far slower than the other clients", now)
            for peer in self._peers.values():
                self._admit(peer)

    def invite(self, peer: Peer) -> None:
        self._peers[peer.seat] = peer
        self._admit(peer)
        peer.channel.send(Mode(self.name))

    def remove(self, seat: int) -> None:
        if (peer := self._peers.pop(seat, None)) and not self.listeners >> seat & 1:
            self._probation.pardon(peer.identity, runtime.now())
        self.listeners &= ~(1 << seat)

    def publish(self, frame: Bytes) -> None:
        for seat in seats_of(self.listeners):
            self._peers[seat].channel.send_frame(frame)

    @property
    def backlog(self) -> int:
        backlogs = sorted(self._peers[seat].channel.backlog for seat in seats_of(self.listeners))
        return backlogs[(len(backlogs) - 1) // 2] if backlogs else 0

    @property
    def has_room(self) -> bool:
        return self.backlog <= _LOW_WATER and not self._lagging()

    def _lagging(self) -> list[int]:
        most = self.backlog + _MAX_LAG
        return [s for s in seats_of(self.listeners) if self._peers[s].channel.backlog > most]

    def _admit(self, peer: Peer) -> None:
        if self._probation.ends(peer.identity) <= runtime.now():
            self.listeners |= 1 << peer.seat
