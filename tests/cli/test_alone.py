"""A site plays a pushed title with no origin. Real processes, and ffmpeg as the player."""

import contextlib
import shutil

import pytest

from cli.test_gateways import FFMPEG, Daemon, run
from commands import until, xorcast

pytestmark = [
    pytest.mark.smoke,
    pytest.mark.skipif(not shutil.which("ffmpeg"), reason="ffmpeg is not installed"),
]


def test_a_pushed_title_plays_to_its_end_after_origin_and_gateway_are_killed(tmp_path, monkeypatch):
    monkeypatch.setenv("no_proxy", "*")
    (title := tmp_path / "library" / "lessons").mkdir(parents=True)
    source = "-f", "lavfi", "-i", "testsrc2=size=320x240:rate=10:duration=12"
    coding = "-c:v", "mpeg2video", "-q:v", 1, "-g", 5, "-hls_time", 2, "-hls_list_size", 0
    run(*FFMPEG, *source, *coding, title / "one.m3u8")

    def frames(playlist):
        lines = run(*FFMPEG, "-i", playlist, "-f", "framemd5", "-").splitlines()
        return [line for line in lines if not line.startswith(b"#")]

    with contextlib.ExitStack() as stack:
        flags = "--state-dir", tmp_path / "state", "--chunk-size", "64KiB"
        origin = Daemon(stack, tmp_path / "origin.log", "serve", title.parent, *flags)
        command = "client", origin.url, "--cache-dir", tmp_path / "cache"
        first = Daemon(stack, tmp_path / "first.log", *command)
        until(lambda: first.get("/-/health").status == 200)
        pushed = xorcast("push", origin.url, "/lessons/one.m3u8", "--pin", "--wait")
        assert pushed.returncode == 0, pushed.stderr
        for daemon in (first, origin):
            daemon.process.kill()
            daemon.process.wait()
        second = Daemon(stack, tmp_path / "second.log", *command)
        played = frames(f"{second.url}/lessons/one.m3u8")
        assert len(played) == 120
        assert played == frames(title / "one.m3u8")
        index = second.get("/lessons/")
        assert (index.status, index.headers["Cache-Status"]) == (200, "xorcast; hit; detail=stale")
        page = index.read().decode()
        assert all(f'href="{path.name}"' in page for path in title.iterdir())
    assert "Traceback" not in second.log.read_text()
