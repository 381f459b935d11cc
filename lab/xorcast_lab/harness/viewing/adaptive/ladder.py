"""Titles in three renditions, whose segments serve both HLS and DASH.

The picture is tiny, so that a browser decodes it for next to nothing. A `free` box of noise, which
decoders skip, pads each segment to its rendition's bit rate.
"""

import random
from dataclasses import dataclass
from pathlib import Path

from xorcast_lab.harness.scratch import scratch_folder, write_library
from xorcast_lab.harness.viewing.ffmpeg import run_ffmpeg

BIT_RATES = (330_000, 880_000, 2_640_000)  # a level is an index into these
LEVELS = range(len(BIT_RATES))
SEGMENT_TIME = 2.0
_SPREAD = 0.1  # of a segment's size, either way
_INIT_SIZE = 1000
_CODEC = "avc1.42c00a"
_RECIPE = (
    "-f lavfi -i testsrc=size=64x36:rate=10 -t {seconds} -c:v libx264 -profile:v baseline "
    "-level 1 -pix_fmt yuv420p -threads 1 -g 20 -sc_threshold 0 -b:v 20k "
    "-f hls -hls_time 2 -hls_list_size 0 -hls_segment_type fmp4 -hls_fmp4_init_filename init"
)


def master_name(title: int) -> str:
    return f"title{title:02}/master.m3u8"


def mpd_name(title: int) -> str:
    return f"title{title:02}/manifest.mpd"


def playlist_name(title: int, level: int) -> str:
    return f"title{title:02}/{_folder(level)}/index.m3u8"


def init_name(title: int, level: int) -> str:
    return f"title{title:02}/{_folder(level)}/init.m4s"


def segment_name(title: int, level: int, number: int) -> str:
    return f"title{title:02}/{_folder(level)}/segment{number:04}.m4s"


def _folder(level: int) -> str:
    return f"{BIT_RATES[level] // 1000}k"


@dataclass(frozen=True)
class Ladder:
    count: int  # of titles
    length: int  # segments of each

    @property
    def seconds(self) -> float:
        return self.length * SEGMENT_TIME

    def sizes(self) -> dict[str, int]:
        return self._media() | {name: len(text) for name, text in self._manifests().items()}

    def viewing(self, title: int, level: int) -> list[str]:
        """The files of a title in one rendition, for either kind of player."""
        manifests = [master_name(title), mpd_name(title), playlist_name(title, level)]
        segments = [segment_name(title, level, number) for number in range(self.length)]
        return [*manifests, init_name(title, level), *segments]

    async def write(self, library: Path) -> None:
        async with scratch_folder() as folder:
            recipe = _RECIPE.format(seconds=self.seconds).split()
            await run_ffmpeg([*recipe, str(folder / "part.m3u8")])
            init = (folder / "init").read_bytes()
            parts = [(folder / f"part{number}.m4s").read_bytes() for number in range(self.length)]
        write_library(library, self._media())
        for title in range(self.count):
            for level in LEVELS:
                _lay_over(library / init_name(title, level), init)
                for number, part in enumerate(parts):
                    _lay_over(library / segment_name(title, level, number), part)
        for name, text in self._manifests().items():
            (library / name).write_text(text)

    def _media(self) -> dict[str, int]:
        sizes = {}
        for title in range(self.count):
            rng = random.Random(f"title {title}")
            weights = [rng.uniform(1 - _SPREAD, 1 + _SPREAD) for _ in range(self.length)]
            for level, rate in enumerate(BIT_RATES):
                scale = rate / 8 * self.seconds / sum(weights)
                sizes[init_name(title, level)] = _INIT_SIZE
                for number, weight in enumerate(weights):
                    sizes[segment_name(title, level, number)] = round(scale * weight)
        return sizes

    def _manifests(self) -> dict[str, str]:
        master = "#EXTM3U\n" + "".join(
            f'#EXT-X-STREAM-INF:BANDWIDTH={rate},CODECS="{_CODEC}"\n{_folder(level)}/index.m3u8\n'
            for level, rate in enumerate(BIT_RATES)
        )
        playlist = (
            f"#EXTM3U\n#EXT-X-VERSION:7\n#EXT-X-TARGETDURATION:{SEGMENT_TIME:.0f}\n"
            '#EXT-X-MEDIA-SEQUENCE:0\n#EXT-X-PLAYLIST-TYPE:VOD\n#EXT-X-MAP:URI="init.m4s"\n'
            + "".join(f"#EXTINF:{SEGMENT_TIME},\nsegment{n:04}.m4s\n" for n in range(self.length))
            + "#EXT-X-ENDLIST\n"
        )
        mpd = (
            '<?xml version="1.0"?>\n<MPD xmlns="urn:mpeg:dash:schema:mpd:2011" type="static" '
            'profiles="urn:mpeg:dash:profile:isoff-live:2011" minBufferTime="PT2S" '
            f'mediaPresentationDuration="PT{self.seconds:.0f}S">\n<Period>\n'
            '<AdaptationSet contentType="video" mimeType="video/mp4" segmentAlignment="true">\n'
            f'<SegmentTemplate duration="{SEGMENT_TIME:.0f}" timescale="1" startNumber="0" '
            'initialization="$RepresentationID$/init.m4s" '
            'media="$RepresentationID$/segment$Number%04d$.m4s"/>\n'
            + "".join(
                f'<Representation id="{_folder(level)}" bandwidth="{rate}" codecs="{_CODEC}" '
                'width="64" height="36"/>\n'
                for level, rate in enumerate(BIT_RATES)
            )
            + "</AdaptationSet>\n</Period>\n</MPD>\n"
        )
        texts: dict[str, str] = {}
        for title in range(self.count):
            texts |= {master_name(title): master, mpd_name(title): mpd}
            texts |= {playlist_name(title, level): playlist for level in LEVELS}
        return texts


def _lay_over(noise: Path, boxes: bytes) -> None:
    """The file begins with these boxes, and the rest of it becomes a `free` box."""
    rest = noise.stat().st_size - len(boxes)
    with open(noise, "r+b") as file:
        file.write(boxes + rest.to_bytes(4) + b"free")
