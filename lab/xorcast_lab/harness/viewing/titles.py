"""An HLS library: true playlists, over segments of noise that are sized like video."""

import math
import random
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from xorcast_lab.harness.scratch import write_library

SEGMENT_TIME = 1.0
MAIN, LOW = "main", "low"
BIT_RATES = {MAIN: 2_000_000, LOW: 500_000}
_SPREAD = 0.3  # the standard deviation of a segment's log size
_PERSISTENCE = 0.6  # its correlation with the segment before: scenes outlast segments
_PEAK = 2  # the most that an encoder allows, over the mean


def master_name(title: int) -> str:
    return f"title{title:02}/master.m3u8"


def playlist_name(title: int, rendition: str) -> str:
    return f"title{title:02}/{rendition}/index.m3u8"


def segment_name(title: int, rendition: str, number: int) -> str:
    return f"title{title:02}/{rendition}/{_segment_file(number)}"


def _segment_file(number: int) -> str:
    return f"segment{number:04}.ts"


@dataclass(frozen=True)
class Titles:
    count: int
    length: int  # segments of each
    renditions: tuple[str, ...] = (MAIN, LOW)

    @property
    def _rates(self) -> dict[str, int]:
        return {rendition: BIT_RATES[rendition] for rendition in self.renditions}

    @cached_property
    def sizes(self) -> dict[str, int]:
        return self._segments | {name: len(text) for name, text in self._playlists.items()}

    def write(self, folder: Path) -> None:
        write_library(folder, self._segments)
        for name, text in self._playlists.items():
            (folder / name).write_text(text)

    @cached_property
    def _segments(self) -> dict[str, int]:
        sizes = {}
        for title in range(self.count):
            weights = self._weights(title)
            for rendition, rate in self._rates.items():
                scale = rate / 8 * SEGMENT_TIME * self.length / sum(weights)
                for number, weight in enumerate(weights):
                    sizes[segment_name(title, rendition, number)] = round(scale * weight)
        return sizes

    def _weights(self, title: int) -> list[float]:
        rng = random.Random(f"title {title}")
        level, weights = rng.gauss(0, 1), []
        for _ in range(self.length):
            level = _PERSISTENCE * level + rng.gauss(0, (1 - _PERSISTENCE**2) ** 0.5)
            weights.append(min(_PEAK, math.exp(_SPREAD * level)))
        return weights

    @cached_property
    def _playlists(self) -> dict[str, str]:
        master = "#EXTM3U\n" + "".join(
            f"#EXT-X-STREAM-INF:BANDWIDTH={_PEAK * rate},AVERAGE-BANDWIDTH={rate}\n"
            f"{rendition}/index.m3u8\n"
            for rendition, rate in self._rates.items()
        )
        media = (
            f"#EXTM3U\n#EXT-X-VERSION:3\n#EXT-X-TARGETDURATION:{SEGMENT_TIME:.0f}\n"
            "#EXT-X-MEDIA-SEQUENCE:0\n#EXT-X-PLAYLIST-TYPE:VOD\n"
            + "".join(
                f"#EXTINF:{SEGMENT_TIME:.3f},\n{_segment_file(number)}\n"
                for number in range(self.length)
            )
            + "#EXT-X-ENDLIST\n"
        )
        titles = range(self.count)
        return {master_name(title): master for title in titles} | {
            playlist_name(title, rendition): media for title in titles for rendition in self._rates
        }
