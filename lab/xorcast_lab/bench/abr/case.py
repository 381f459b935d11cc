"""Who watches, over what link, and what the caches have seen before."""

import contextlib
import random
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path

from xorcast_lab.harness.places import Endpoint
from xorcast_lab.harness.testbed import Link
from xorcast_lab.harness.viewing.adaptive.browsers import open_browser
from xorcast_lab.harness.viewing.adaptive.dash_rules import DashRules
from xorcast_lab.harness.viewing.adaptive.hls_rules import HlsRules
from xorcast_lab.harness.viewing.adaptive.ladder import LEVELS, Ladder
from xorcast_lab.harness.viewing.adaptive.rules import Rules
from xorcast_lab.harness.viewing.adaptive.screen import Seen
from xorcast_lab.harness.viewing.adaptive.scripted import ScriptedViewer
from xorcast_lab.harness.viewing.plain_caches import typical_pasts
from xorcast_lab.harness.viewing.scripts import Demand

RULES: dict[str, Callable[[], Rules]] = {"hls": HlsRules, "dash": DashRules}
_LADDER = Ladder(6, 30)
_LEAST_QUEUE = 0.1
_PATIENCE = 120.0  # seconds that a viewing may take beyond its title's length

Watch = Callable[[int], Awaitable[Seen]]  # a title


@dataclass(frozen=True)
class Caches:
    """One for each viewer. Cases with equal caches share a library, and xorcast's warming."""

    count: int
    warm: bool
    ladder: Ladder = _LADDER
    part: float = 1 / 3  # of the library, in each
    spread: float = 5.0  # seconds within which all their viewers start
    earlier_levels: Sequence[int] = LEVELS  # the renditions that earlier viewers took
    prefetch: bool = True  # whether a warm xorcast had `--prefetch` before its earlier viewers

    @property
    def size(self) -> int:
        return round(self.part * sum(self.ladder.sizes().values()))

    @property
    def arrivals(self) -> Sequence[tuple[float, int]]:
        """When each viewer starts, and its title."""
        return Demand(self.ladder.count, spread=self.spread).arrivals(self.count)

    @cached_property
    def pasts(self) -> list[list[str]]:
        """What earlier viewers read at each cache: as much as it holds, with typical luck."""
        if not self.warm:
            return []
        ladder = self.ladder

        def viewing(rng: random.Random) -> list[str]:
            return ladder.viewing(rng.randrange(ladder.count), rng.choice(self.earlier_levels))

        wanted = [
            [name for level in LEVELS for name in ladder.viewing(title, level)]
            for _, title in self.arrivals
        ]
        return [past.held for past in typical_pasts(ladder.sizes(), self.size, viewing, wanted)]


@dataclass(frozen=True)
class Case:
    player: str  # hls.js or dash.js in a browser; hls or dash for a script with their rules
    caches: Caches
    rate: float
    round_trip: float
    flags: Sequence[str] = ()  # of the origin
    least_gain: float = 0.9  # in bit rate

    @property
    def real(self) -> bool:
        return self.player not in RULES

    @property
    def link(self) -> Link:
        """Its buffer holds a round trip, which TCP needs to keep it busy."""
        return Link(self.rate, delay=self.round_trip, queue=max(_LEAST_QUEUE, self.round_trip))

    @property
    def name(self) -> str:
        state = "warm" if self.caches.warm else "cold"
        return f"{self.player}-{state}-{self.caches.count}-{1000 * self.round_trip:g}ms"

    @property
    def title(self) -> str:
        caches = self.caches
        return (
            f"{caches.count} × {'real' if self.real else 'scripted'} {self.player}, "
            f"{'warm' if caches.warm else 'cold'} caches of {caches.part:.0%} of the library, "
            f"{self.rate / 1e6:g} Mbit/s, a {1000 * self.round_trip:g} ms round trip"
        )

    @contextlib.asynccontextmanager
    async def viewer(self, endpoint: Endpoint, library: Path) -> AsyncIterator[Watch]:
        ladder = self.caches.ladder
        rules, patience = RULES[self.player.removesuffix(".js")](), ladder.seconds + _PATIENCE
        if self.real:
            async with open_browser(self.player, endpoint, library) as browser:
                yield lambda title: browser.watch(rules.entry(title), patience)
        else:
            viewer = ScriptedViewer(endpoint, library, ladder, rules)
            yield partial(viewer.watch, patience=patience)
