"""Cases in which real ffmpeg players watch real titles."""

from dataclasses import dataclass
from functools import partial

from xorcast_lab.bench.report import Report
from xorcast_lab.bench.viewers.results import gain, report_of
from xorcast_lab.bench.viewers.sides import Show, at_once, nginx_side, xorcast_side
from xorcast_lab.harness.nginx import find_nginx
from xorcast_lab.harness.scratch import scratch_folder
from xorcast_lab.harness.viewing.ffmpeg import make_films, play_all
from xorcast_lab.harness.viewing.plain_caches import typical_pasts
from xorcast_lab.harness.viewing.scripts import Demand

_SPACE = 1 << 30


@dataclass(frozen=True)
class Players:
    kind: str
    least_gain: float
    players: int = 8
    titles: int = 16
    seconds: int = 40

    async def measure(self) -> Report:
        find_nginx()
        demand = Demand(self.titles)
        async with scratch_folder(_SPACE) as library:
            films = await make_films(library, self.kind, self.titles, self.seconds)
            sizes = {name: size for film in films for name, size in film.sizes.items()}
            showings = [(start, films[title]) for start, title in demand.arrivals(self.players)]
            cache_size = sum(sizes.values()) // 4
            pasts = typical_pasts(
                sizes,
                cache_size,
                lambda rng: list(films[demand.draw(rng)].sizes),
                [list(film.sizes) for _, film in showings],
            )
            play, warm = partial(play_all, showings=showings), [past.held for past in pasts]
            show = Show(library, self.players, cache_size=cache_size, play=play, warm=warm)
            sides = await at_once(nginx_side(show), xorcast_side(show))
        title = f"{self.players} ffmpeg players, {self.seconds} seconds of {self.kind.upper()}"
        report = report_of(title, sides)
        report.at_least("nginx's bytes ÷ ours", gain(*sides), self.least_gain)
        return report
