"""How often each listener reports, so that control grows no faster than the clients.

A slot grows with the clients. If each reported on every megabyte, reports would grow with their
square. So only a few do, which is enough to steer the rate, and the others take a *stride* that
grows with their number. The sender then cannot keep those from overflowing; but a loss is reported
at once, and whoever has lately lost datagrams is watched closely again.
"""

from collections.abc import Mapping

from xorcast.repair.listener import Listener

WATCHED = 8
GROUP = 32  # listeners for each step of the stride; up to here a slot hardly grows
MAX_STRIDE = 16
SILENCE = 0.25  # seconds for which a listener may keep news to itself, at a stride of 1
_LOSSY = 0.001


def strides(listeners: Mapping[int, Listener], able: int) -> dict[int, int]:
    """Those that should change, by seat. Only the seats in `able` can be told."""
    long = min(MAX_STRIDE, -(-len(listeners) // GROUP))
    wanted = {
        seat: long if rank >= WATCHED and able >> seat & 1 and one.loss < _LOSSY else 1
        for rank, (seat, one) in enumerate(listeners.items())
    }
    return {seat: stride for seat, stride in wanted.items() if stride != listeners[seat].stride}
