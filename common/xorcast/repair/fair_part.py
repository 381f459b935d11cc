"""The rate below which a queue is no reason to yield: what a TCP flow would take in our place.

That is TFMCC's aim (RFC 4654). But its equation is Reno's, and today's rivals are CUBIC, so we
follow that window. Like TCP, it would fill any buffer. So it is held to about half of the most
that the link has carried for us: alone, we never go so low, and the queue stays short. A queue that
stands even then shows a rival, and the hold is lifted for a while. It stays on a noisy link, where
we cannot see the losses that a rival backs off for. Noise is what is lost while the queue is well
below its peak.
"""

from math import inf, sqrt

from xorcast.repair.cubic import Cubic
from xorcast.repair.sample import Sample

# Bytes: two of a rival's packets. A paced flow meets more of a full queue's drops than one that its
# acknowledgements clock, and with one it would get a third less.
_PACKET = 2 * 1514
_HOLD = 0.55
_RIVALRY = 15.0  # seconds for which the hold is lifted
_HIDING_NOISE = 0.003
_NOISE_MEMORY = 1000  # datagrams
_BELOW_PEAK = 0.02  # seconds of queue
_FLOOD = 0.15  # so much loss is our own overshoot, or noise that rate control has put on trial


class FairPart:
    def __init__(self) -> None:
        self.lost_at = -inf  # the last loss that came with a queue
        self.most_carried = 0.0
        self._cubic: Cubic | None = None  # None before the first loss
        self._age = 0.0  # of the window
        self._last: Sample | None = None
        self._standing = 0  # samples in a row with a queue that stood though we held back
        self._rivalry_ends = -inf
        self._peak_delay = 0.0
        self._calm_lost, self._calm_sent = 0.0, 100.0

    @property
    def has_rival(self) -> bool:
        return self._last is not None and self._last.at < self._rivalry_ends

    def observe(self, sample: Sample, rate: float, noise: float, queued: bool) -> float:
        """`rate` is the one that was tried. `queued` says that there is a queue, or just was."""
        last, self._last = self._last or sample, sample
        noise = max(noise, self._noise(last, sample))
        carried = sample.send_rate * (1 - sample.loss) / (1 - noise) / max(1, sample.stretch)
        self.most_carried = max(self.most_carried, min(rate, carried))
        held = _HOLD * self.most_carried
        # What was on its way when we backed off tells nothing new.
        sent, lost = sample.sent, float(sample.lost)
        if last.at == self.lost_at:
            sent, lost = sample.datagrams, sample.loss * sample.datagrams
        if queued and lost > noise * sent + 3 * sqrt(noise * sent):
            self.lost_at = sample.at
            self._restart(min(rate, carried) if sample.loss > 0.3 else rate, sample)
        elif sample.send_rate > 0.7 * rate:  # only a rate that is put to the test may grow
            self._age += sample.at - last.at
        stands = queued and rate < 1.05 * held and sample.stretch > 0.96
        self._standing = self._standing + 1 if stands else 0
        if self._standing >= 3 and noise < _HIDING_NOISE:
            if not self.has_rival and self._window_rate() > rate:
                self._age = self._restart(rate, sample).back_at
            self._rivalry_ends = sample.at + _RIVALRY
        return min(self._window_rate(), 1.25 * rate, inf if self.has_rival else held)

    def _noise(self, last: Sample, sample: Sample) -> float:
        self._peak_delay = max(0.99 * self._peak_delay, sample.delay)
        delay = max(last.delay, sample.delay)
        if delay < max(_BELOW_PEAK / 2, self._peak_delay - _BELOW_PEAK) and sample.loss < _FLOOD:
            fade = _NOISE_MEMORY / (_NOISE_MEMORY + sample.datagrams)
            self._calm_lost = fade * self._calm_lost + sample.loss * sample.datagrams
            self._calm_sent = fade * self._calm_sent + sample.datagrams
        return self._calm_lost / self._calm_sent

    def _restart(self, rate: float, sample: Sample) -> Cubic:
        round_trip = max(0.001, sample.round_trip + sample.delay)
        self._cubic, self._age = Cubic(rate * round_trip / _PACKET, round_trip), 0.0
        return self._cubic

    def _window_rate(self) -> float:
        cubic = self._cubic
        return cubic.window(self._age) * _PACKET / cubic.round_trip if cubic else inf
