"""A player's buffer, with no sockets and no clock: when to ask, and how long the picture stood."""

from xorcast_lab.harness.viewing.scripts import Step
from xorcast_lab.harness.viewing.titles import SEGMENT_TIME

BUFFER_TIME = 4 * SEGMENT_TIME


class Playback:
    """For each step in turn: wait until `due`, call `asked`, fetch, and call `arrived`.

    Playing begins with the first segment, after a jump too. Those waits are not stalls.
    """

    def __init__(self, start: float) -> None:
        self.first_frame: float | None = None
        self.jump_waits: list[float] = []
        self.stalled = 0.0
        self._dry_at = start  # when the buffer runs out, or ran out
        self._start = start

    def due(self, step: Step) -> float:
        """When the buffer has room for one more segment."""
        if self.first_frame is None:
            return self._start
        return self._dry_at + step.pause - (BUFFER_TIME - SEGMENT_TIME)

    def asked(self, step: Step, now: float) -> None:
        self._dry_at = now if step.jump else self._dry_at + step.pause

    def arrived(self, step: Step, now: float) -> None:
        wait = max(0.0, now - self._dry_at)
        if self.first_frame is None:
            self.first_frame = wait
        elif step.jump:
            self.jump_waits.append(wait)
        else:
            self.stalled += wait
        self._dry_at += wait + SEGMENT_TIME
