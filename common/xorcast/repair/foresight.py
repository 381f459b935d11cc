"""How much parity to send before anyone asks for it.

On a long link, asking costs a reader a round trip. Parity that goes ahead mostly costs nothing,
since the worst listener would have asked for it anyway. The amount follows a quantile of what the
listeners lose: it grows a little for each that had to ask, and shrinks a little for each that did
not, so that it settles where about one in twenty asks.
"""

from math import ceil, inf

_LONG_LINK = 0.15  # seconds of round trip
_ASKING = 0.05
_STEP = 0.03
_MOST = 0.25
_SPARE_TIME = 3.0  # a link that has not idled for so long needs its bytes more than our haste


class Foresight:
    def __init__(self) -> None:
        self.idled_at = -inf
        self._part = 0.0  # of a block

    def parity_for(self, count: int, round_trip: float, now: float) -> int | None:
        """For a block of so many datagrams. None where it would not pay."""
        if count > 1 and _LONG_LINK < round_trip < inf and now < self.idled_at + _SPARE_TIME:
            return ceil(self._part * count)
        return None

    def learn(self, asking: float) -> None:
        """This part of the listeners had to ask for more than `parity_for` gave."""
        self._part = min(_MOST, max(0.0, self._part + _STEP * (asking - _ASKING)))
