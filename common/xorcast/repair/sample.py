"""What rate control is told of the link."""

from collections.abc import Sequence
from typing import NamedTuple


class Sample(NamedTuple):
    """What the best-placed receiver saw of a stretch of datagrams sent at one rate."""

    datagrams: int
    loss: float
    delay: float  # seconds of queue at the end, at the receiver that saw least
    send_rate: float
    stretch: float  # how long they took to arrive, over how long they took to send
    at: float
    round_trip: float  # without a queue
    sent: int  # datagrams since the sample before: these, and those that were then on their way
    lost: int  # of them


def is_flat(samples: Sequence[Sample]) -> bool:
    """Whether the delay stayed put while the rate changed, which no queue's does."""
    delays, rates = [one.delay for one in samples], [one.send_rate for one in samples]
    return max(delays) - min(delays) < 0.003 + 0.01 * min(delays) and min(rates) < 0.88 * max(rates)
