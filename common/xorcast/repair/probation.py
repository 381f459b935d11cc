"""When a client that fell out of a fan-out is tried again."""

from cachetools import FIFOCache

from xorcast.limits import MAX_CLIENTS

FIRST_WAIT = 5.0
LONGEST_WAIT = 300.0


class Probation:
    """The wait doubles with each failure, and starts afresh after a long time without one."""

    def __init__(self) -> None:
        self._terms = FIFOCache[bytes, tuple[float, float]](MAX_CLIENTS)  # its end and its length

    def fail(self, identity: bytes, now: float) -> None:
        end, wait = self._terms.pop(identity, (now, 0.0))
        wait = min(2 * wait, LONGEST_WAIT) if wait and now < end + 12 * wait else FIRST_WAIT
        self._terms[identity] = (now + wait, wait)

    def pardon(self, identity: bytes, now: float) -> None:
        """It has left of its own accord, and may come back mended."""
        if term := self._terms.get(identity):
            self._terms[identity] = (min(now, term[0]), term[1])

    def ends(self, identity: bytes) -> float:
        return self._terms.get(identity, (float("-inf"), 0.0))[0]
