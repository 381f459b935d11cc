"""The window of a CUBIC TCP flow (RFC 9438), in packets."""

_SCALE = 0.4
_BACKOFF = 0.7
_RENO_GROWTH = 3 * (1 - _BACKOFF) / (1 + _BACKOFF)  # packets a round trip


class Cubic:
    """From a loss at the window `peak`: it climbs back to that, lingers, and then probes beyond."""

    def __init__(self, peak: float, round_trip: float) -> None:
        self.round_trip = round_trip
        self.back_at: float = (peak * (1 - _BACKOFF) / _SCALE) ** (1 / 3)  # seconds after the loss
        self._peak = peak

    def window(self, seconds: float) -> float:
        reno = _BACKOFF * self._peak + _RENO_GROWTH * seconds / self.round_trip
        return max(reno, self._peak + _SCALE * (seconds - self.back_at) ** 3)
