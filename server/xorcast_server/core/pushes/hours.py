"""The time of day within which a push may use the link."""

import re
from typing import NamedTuple

from xorcast.errors import UserError

DAY = 24 * 60
_TIME = r"([01]?[0-9]|2[0-3]|24(?=:00)):([0-5][0-9])"


class Hours(NamedTuple):
    """Minutes after midnight. They may pass it; if both are equal, they are the whole day."""

    start: int = 0
    end: int = 0

    @classmethod
    def parse(cls, text: str) -> "Hours":
        if not text:
            return cls()
        if not (match := re.fullmatch(f"{_TIME}-{_TIME}", text)):
            raise UserError(f"--between takes two times, such as 22:00-06:00, not {text[:40]!r}")
        start, end = (60 * int(match[n]) + int(match[n + 1]) for n in (1, 3))
        if start == end:
            raise UserError(f"--between {text} leaves no time")
        return cls(start % DAY, end % DAY)

    @property
    def text(self) -> str | None:
        times = (f"{minute // 60:02}:{minute % 60:02}" for minute in self)
        return "-".join(times) if self.start != self.end else None

    def include(self, minute: int) -> bool:
        return (minute - self.start) % DAY < ((self.end - self.start) % DAY or DAY)
