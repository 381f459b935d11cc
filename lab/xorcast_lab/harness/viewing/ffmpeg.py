"""Real titles that ffmpeg makes, and real ffmpeg players that watch them."""

import asyncio
import tempfile
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from xorcast.errors import XorcastError
from xorcast_io import runtime
from xorcast_lab.harness.places import Endpoint
from xorcast_lab.harness.processes import Children, find_program
from xorcast_lab.harness.reader import PATIENCE
from xorcast_lab.harness.viewing.viewers import Viewing

# The file that a player opens, and how to write it.
FORMATS = {
    "hls": ("index.m3u8", "-f hls -hls_time 1 -hls_playlist_type vod"),
    "dash": ("manifest.mpd", "-f dash -seg_duration 1"),
    "mp4": ("title.mp4", "-movflags +faststart"),
}
# Seeded noise needs the whole bit rate even in a tiny picture, which is quick to encode.
_SOURCES = (
    "-f lavfi -i color=gray:size=160x96:rate=25,noise=alls=80:allf=t:all_seed={seed} "
    "-f lavfi -i anoisesrc=sample_rate=24000:seed={seed} -t {seconds} "
    "-c:v libx264 -preset ultrafast -threads 1 -g 25 -b:v 2M -c:a aac -aac_coder fast -b:a 64k"
)
# A player discards what it plays. The second output hashes every packet of every stream.
_OUTPUTS = "-c copy -f null - -c copy -f streamhash -"
_AT_ONCE = 2


def find_ffmpeg() -> str:
    return find_program("ffmpeg", "ffmpeg")


@dataclass(frozen=True)
class Film:
    entry: str  # the name that a player is given
    sizes: dict[str, int]  # of all its files, in about the order of playing
    seconds: int
    hashes: str  # of its streams, played from the disk


async def make_films(library: Path, kind: str, count: int, seconds: int) -> list[Film]:
    entry, muxer = FORMATS[kind]
    turns = asyncio.Semaphore(_AT_ONCE)

    async def make(title: int) -> Film:
        folder = library / f"title{title:02}"
        folder.mkdir()
        recipe = f"{_SOURCES.format(seed=title + 1, seconds=seconds)} {muxer}".split()
        async with turns:
            await run_ffmpeg([*recipe, str(folder / entry)])
            hashes = await run_ffmpeg(["-i", str(folder / entry), *_OUTPUTS.split()])
        paths = sorted(folder.iterdir(), key=lambda path: (path.stat().st_mtime_ns, path))
        sizes = {f"{folder.name}/{path.name}": path.stat().st_size for path in paths}
        return Film(f"{folder.name}/{entry}", sizes, seconds, hashes)

    return await asyncio.gather(*map(make, range(count)))


async def play_all(
    endpoints: Sequence[Endpoint], showings: Sequence[tuple[float, Film]]
) -> list[Viewing]:
    """One player at each endpoint, started after its delay, with ffmpeg's own HTTP settings."""

    async def play(endpoint: Endpoint, showing: tuple[float, Film]) -> Viewing:
        start, film = showing
        await asyncio.sleep(start)
        began, seen = runtime.now(), Viewing(served=sum(film.sizes.values()))
        arguments = ["-re", "-i", f"http://{endpoint.address}/{film.entry}", *_OUTPUTS.split()]
        try:
            async with asyncio.timeout(2 * film.seconds + PATIENCE):
                if await run_ffmpeg(arguments, endpoint.place.prefix) != film.hashes:
                    seen.failure = f"{film.entry}: the streams differ from the library's"
        except (XorcastError, TimeoutError) as error:
            seen.failure = f"{film.entry}: {str(error) or 'the player hung'}"
        seen.seconds = runtime.now() - began
        return seen

    return await asyncio.gather(*map(play, endpoints, showings))


async def run_ffmpeg(arguments: Sequence[str], prefix: Sequence[str] = ()) -> str:
    # The user's proxy must not come between a player and its cache.
    command = [*prefix, "env", "-uhttp_proxy", find_ffmpeg(), "-nostdin", "-v", "error", *arguments]
    with tempfile.TemporaryFile() as output, tempfile.TemporaryFile() as errors:
        async with Children() as children:
            child = await children.start_program("ffmpeg", command, stdout=output, stderr=errors)
            code = await child.process.wait()
        output.seek(0)
        errors.seek(0)
        if code:
            cause = errors.read().decode(errors="replace").strip().rpartition("\n")[2]
            raise XorcastError(f"ffmpeg failed: {cause or f'exit code {code}'}")
        return output.read().decode()
