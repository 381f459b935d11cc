"""What the testbed's link is like."""

from dataclasses import dataclass

from xorcast.errors import UserError

FULL_MTU = 1500
MAX_FLOWS = 64
_MAX_SECONDS = 10


@dataclass(frozen=True)
class Link:
    rate: float | None = None  # bits a second towards the clients; None for no limit
    loss: float = 0.0  # the chance that a client misses a UDP datagram
    delay: float = 0.0  # seconds added to a round trip, half in each direction
    jitter: float = 0.0  # up to so many seconds more, in each direction
    loss_burst: float = 1.0  # datagrams that are lost in a row, on average; 1 for independent loss
    mtu: int = FULL_MTU  # of the last hop to each client
    queue: float = 0.1  # seconds that the link's buffer holds
    cross_traffic: int = 0  # TCP downloads that share the link

    def __post_init__(self) -> None:
        if not 0 <= self.loss <= 1:
            raise UserError(f"--loss must be from 0 to 100%, not {self.loss:.0%}")
        for name, seconds in (
            ("delay", self.delay),
            ("jitter", self.jitter),
            ("queue", self.queue),
        ):
            if not 0 <= seconds <= _MAX_SECONDS:
                raise UserError(f"--{name} must be from 0 to {_MAX_SECONDS} s, not {seconds:g}")
        if not 1 <= self.loss_burst <= 10_000:
            raise UserError(f"--loss-burst must be from 1 to 10,000, not {self.loss_burst:g}")
        if self.loss_burst > 1 and not 0 < self.loss <= 0.5:
            raise UserError("--loss-burst needs a --loss of up to 50%")
        if not 576 <= self.mtu <= FULL_MTU:
            raise UserError(f"--mtu must be from 576 to {FULL_MTU}, not {self.mtu}")
        if not 0 <= self.cross_traffic <= MAX_FLOWS:
            raise UserError(f"--cross-traffic must be from 0 to {MAX_FLOWS}")
        if self.cross_traffic and not self.rate:
            raise UserError("--cross-traffic needs --link-rate")
