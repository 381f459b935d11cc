"""A client on its way to becoming a listener: an offer, its answer, and a round of probes."""

from dataclasses import dataclass
from math import inf

from xorcast.wire.messages import Joined

PROBES = 12
PROBE_PAUSE = 0.05
_SHORT_ROUNDS = 3  # of the last probes, so many are sent in shorter sizes too


@dataclass
class Candidate:
    due: float  # when to make an offer, to probe, or to give up
    settled: bool = False  # it has been told to use ws meanwhile
    joined: Joined | None = None  # its answer to the latest offer
    offers: int = 0
    unanswered: int = 0  # of those; meanwhile it may tell of what an earlier one brought
    probes: int | None = None  # sent in this round; None between rounds
    glimpsed: int = 0  # the longest probe that came, if none of full size did
    offered_at: float = 0.0
    round_trip: float = 0.0

    @property
    def outdated(self) -> bool:
        """Whether it may still be listening under an earlier offer."""
        return self.offers > 1 and self.unanswered > 0

    def offered(self, now: float) -> None:
        self.due, self.joined, self.probes, self.glimpsed = inf, None, None, 0
        self.offers += 1
        self.unanswered += 1
        self.offered_at = now

    def answered(self, joined: Joined, now: float) -> None:
        self.unanswered -= 1
        if not (self.unanswered or joined.problem):
            self.due, self.joined, self.probes = now, joined, 0
            self.round_trip = now - self.offered_at

    def probed(self, now: float, patience: float) -> bool:
        """True if it is time to try shorter sizes too."""
        self.probes = (self.probes or 0) + 1
        self.due = now + (PROBE_PAUSE if self.probes < PROBES else patience + self.round_trip)
        return self.probes > PROBES - _SHORT_ROUNDS
