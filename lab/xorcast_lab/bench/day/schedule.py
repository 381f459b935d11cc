"""Who asks for what and when, with no processes and no clock. Time is in steps: one segment."""

import hashlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from xorcast_lab.harness.nginx import LIVE_PLAYLIST
from xorcast_lab.model.timed.log import Log

ON_DEMAND, PREMIERE, LIVE, UPDATE = KINDS = "on-demand", "premiere", "live", "update"
WINDOW = 8  # segments in a live playlist
_INSTALLED = 10  # files in a step


def kind_of(name: str) -> str:
    return name.lstrip("/").partition("/")[0]


class Visit(NamedTuple):
    """One reader's way through a title, a channel or an update."""

    start: float
    site: int
    folder: str  # a kind, a slash and a number
    numbers: range  # a channel's segment n appears at step n

    @property
    def playlist(self) -> str:
        return f"{self.folder}/{LIVE_PLAYLIST if kind_of(self.folder) == LIVE else 'index.m3u8'}"

    def name(self, number: int) -> str:
        if kind_of(self.folder) != UPDATE:
            return f"{self.folder}/{number}.ts"
        # No gateway can tell from a package's name which comes next.
        digest = hashlib.sha256(f"{self.folder} {number}".encode()).digest()
        return f"{self.folder}/{''.join(chr(ord('a') + byte % 26) for byte in digest[:12])}.deb"

    def requests(self) -> Iterator[tuple[float, str]]:
        kind = kind_of(self.folder)
        for place, number in enumerate(self.numbers):
            at = self.start + place / (_INSTALLED if kind == UPDATE else 1)
            if kind == LIVE or (kind != UPDATE and not place):
                yield at, self.playlist
            yield at, self.name(number)

    def listed(self, at: float) -> range:
        """The files that are there to be had."""
        if kind_of(self.folder) == LIVE:
            return range(max(0, int(at) + 1 - WINDOW), int(at) + 1)
        return self.numbers


@dataclass(frozen=True)
class Schedule:
    visits: Sequence[Visit]
    sites: int
    step: float  # seconds
    size: int  # of every file but the playlists

    def playlist(self, visit: Visit, at: float) -> bytes:
        numbers = visit.listed(at)
        head = f"#EXTM3U\n#EXT-X-VERSION:3\n#EXT-X-TARGETDURATION:{max(1, round(self.step))}\n"
        lines = "".join(f"#EXTINF:{self.step:g},\n{number}.ts\n" for number in numbers)
        end = "" if kind_of(visit.folder) == LIVE else "#EXT-X-ENDLIST\n"
        return f"{head}#EXT-X-MEDIA-SEQUENCE:{numbers.start}\n{lines}{end}".encode()

    def log(self) -> Log:
        """A live playlist counts as one file, of its last size."""
        asked = [(at, name, visit) for visit in self.visits for at, name in visit.requests()]
        asked.sort(key=lambda request: request[0])
        known = {
            name: len(self.playlist(visit, at)) if name == visit.playlist else self.size
            for at, name, visit in asked
        }
        numbers, sizes = {name: n for n, name in enumerate(known)}, np.array([*known.values()])
        times = np.array([at * self.step for at, _, _ in asked], np.float64)
        seats = np.array([visit.site for _, _, visit in asked], np.int32)
        files = np.array([numbers[name] for _, name, _ in asked], np.int32)
        starts = np.zeros(len(asked), np.int64)
        return Log(times, seats, files, starts, sizes[files], sizes, list(known), self.sites)
