"""What a scripted viewer asks of a player's rules, and the averages that both players keep."""

from typing import NamedTuple, Protocol

from xorcast_lab.harness.viewing.adaptive.screen import Screen


class Download(NamedTuple):
    """Of one segment, so far. Times count from the request."""

    level: int
    size: int
    received: int
    head: float | None  # when the response's head came
    first: float | None  # when the first byte of its body came
    seconds: float


class Choice(NamedTuple):
    number: int
    level: int


class Rules(Protocol):
    """Wait for `room`, `choose`, and fetch the `preface`. Then, while the segment comes, ask
    `gives_up` every tenth of a second, and call `loaded` if it came whole."""

    @property
    def estimate(self) -> float:
        """Bits a second."""

    @property
    def room(self) -> float:
        """It asks for a segment while its buffer holds fewer seconds than this."""

    def entry(self, title: int) -> str: ...

    def preface(self, title: int, level: int) -> list[str]:
        """The files that it needs before its first segment of a rendition."""

    def choose(self, following: int, screen: Screen, now: float) -> Choice:
        """`following` is the segment after the last one that came whole."""

    def gives_up(self, download: Download, screen: Screen, now: float) -> bool: ...

    def loaded(self, download: Download) -> None: ...


class Average:
    """A sample counts half as much once later ones weigh a half-life. With several half-lives,
    the least of the averages, which falls quickly and rises slowly."""

    def __init__(self, default: float, *half_lives: float) -> None:
        self._default = default
        self._sums = dict.fromkeys(half_lives, 0.0)
        self._weight = 0.0

    def add(self, value: float, weight: float) -> None:
        self._weight += weight
        for life, total in self._sums.items():
            self._sums[life] = value + (total - value) * 0.5 ** (weight / life)

    @property
    def value(self) -> float:
        if self._weight < 1e-6:
            return self._default
        return min(
            float(total / (1 - 0.5 ** (self._weight / life))) for life, total in self._sums.items()
        )
