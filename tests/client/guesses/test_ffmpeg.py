"""Manifests that ffmpeg makes: as they are, and damaged at random."""

import random
import re
import shutil
import subprocess

import pytest

from xorcast_client.guesses.guesser import Guesser, parse_manifest
from xorcast_client.guesses.span import Span

HLS = "-f hls -hls_time 1 -hls_playlist_type vod"
DASH = "-f dash -seg_duration 1"
FORMS = {
    "ts": f"{HLS} ts/m.m3u8",
    "fmp4": f"{HLS} -hls_segment_type fmp4 fmp4/m.m3u8",
    "ranges": f"{HLS} -hls_segment_type fmp4 -hls_flags single_file ranges/m.m3u8",
    "timeline": f"{DASH} timeline/m.mpd",
    "times": f"{DASH} -media_seg_name chunk-stream$RepresentationID$-$Time$.m4s times/m.mpd",
    "even": f"{DASH} -use_timeline 0 even/m.mpd",
    "list": f"{DASH} -single_file 1 list/m.mpd",
}


@pytest.fixture(scope="module")
def library(tmp_path_factory):
    if not shutil.which("ffmpeg"):
        pytest.skip("needs ffmpeg")
    folder = tmp_path_factory.mktemp("titles")
    command = "ffmpeg -v error -f lavfi -i testsrc=d=4:s=64x64:r=10 -f lavfi -i sine=d=4:r=8000"
    for form, output in FORMS.items():
        (folder / form).mkdir()
        command += f" -map 0 -map 1 -c:v mpeg4 -g 10 -c:a aac {output}"
    subprocess.run(command.split(), cwd=folder, check=True, stdin=subprocess.DEVNULL)
    return folder


def opening(library, form):
    """The manifest's name and bytes, and a player's first request for the video."""
    name = FORMS[form].split()[-1]
    body = (library / name).read_bytes()
    if form == "ranges":
        return name, body, Span("ranges/m.m4s", 0, int(re.search(rb'RANGE="(\d+)', body)[1]))
    if form == "list":
        stop = int(re.search(rb'range="0-(\d+)', body)[1]) + 1
        return name, body, Span("list/m-stream0.mp4", 0, stop)
    first = {"ts": "m0.ts", "fmp4": "init.mp4"}.get(form, "init-stream0.m4s")
    return name, body, Span(f"{form}/{first}")


@pytest.mark.parametrize("form", FORMS)
def test_the_guesses_are_all_of_the_video(library, form):
    name, body, first = opening(library, form)
    guesser = Guesser()
    guesser.learn(name, parse_manifest(name, body))
    following = guesser.guess(first, 99).following
    seconds = [1, 2, 3] if form == "ts" else [0, 1, 2, 3]
    assert [guess.seconds for guess in following] == pytest.approx(seconds, abs=0.2)
    spans = [first, *(guess.span for guess in following)]
    files = [p for p in (library / form).iterdir() if not re.search(r"stream1|mpd|m3u8", p.name)]
    assert {span.name for span in spans} == {f"{form}/{path.name}" for path in files}
    sizes = [len((library / span.name).read_bytes()[span.start : span.stop]) for span in spans]
    assert sum(sizes) == pytest.approx(sum(path.stat().st_size for path in files), abs=200)
    for index, span in enumerate(spans):
        assert [guess.span for guess in guesser.guess(span, 99).following] == spans[index + 1 :]


@pytest.mark.parametrize("form", FORMS)
def test_damage_never_raises_or_leaves_the_library(library, form):
    name, body, first = opening(library, form)
    guesser = Guesser()
    guesser.learn(name, parse_manifest(name, body))
    asked = [first, *(guess.span for guess in guesser.guess(first, 2).following)]
    pieces = [b"", b"0", b"-1", b"9" * 19, b"nan", b"../../", b"/-/", b"//", b"%2f", b"$", b"\xff"]
    chance = random.Random(1)
    for _ in range(200):
        words = re.split(rb"([A-Za-z]+|[0-9]+)", body)
        for _ in range(chance.randint(1, 3)):
            words[chance.randrange(1, len(words), 2)] = chance.choice(pieces)
        guesser.learn(name, parse_manifest(name, b"".join(words)))
        for span in asked:
            following = guesser.guess(span, 5).following
            seconds = [guess.seconds for guess in following]
            assert len(seconds) <= 5 and seconds == sorted(seconds)
            for (guessed, start, stop), time in following:
                assert not {"", ".", ".."} & set(guessed.split("/"))
                assert not guessed.startswith("-/") and guessed.encode()
                assert start >= 0 and (stop is None or start < stop)
                assert 0 <= time < float("inf")
