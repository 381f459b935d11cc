"""What the operator's commands print, and their exit codes, against a real origin."""

import asyncio
import json
import shlex
import shutil
import subprocess

import pytest

from operating import Fleet
from untidy import Page, Untidy
from xorcast_cli.main import main
from xorcast_server.files.upstream.options import UpstreamOptions
from xorcast_server.files.upstream.site import Prefix
from xorcast_server.web.admin import operator


@pytest.fixture
async def fleet(tmp_path, capsys):
    async def run(command, *arguments):
        capsys.readouterr()
        code = await asyncio.to_thread(main, [command, fleet.url, *map(str, arguments)])
        return code, *capsys.readouterr()

    fleet = Fleet(tmp_path)
    fleet.run = run
    async with fleet.stack:
        yield fleet


@pytest.mark.smoke
async def test_a_title_is_pushed_pinned_unpinned_and_purged(fleet, tmp_path, monkeypatch):
    monkeypatch.setenv("XORCAST_RATE", "nonsense")  # only serve's own variables could say that
    await fleet.start("north", "hi\x1bll")
    await fleet.leave("hi\x1bll")
    fleet.cluster.write("t/é 1.ts", 5000)
    playlist = (
        "#EXTM3U\n#EXTINF:1,\né%201.ts\n#EXTINF:1,\nhttp://ads.example/1.ts\n#EXT-X-ENDLIST\n"
    )
    (fleet.cluster.library / "t/a.m3u8").write_text(playlist, encoding="utf-8")
    (paths := tmp_path / "list").write_text("/t/a.m3u8\n")

    code, out, err = await fleet.run("push", "--pin", "--list", paths, "--wait", "--json")
    push = json.loads(out)
    assert (code, push["files"], push["bytes"]) == (0, 2, 5000 + len(playlist.encode()))
    assert push["elsewhere"] == ["http://ads.example/1.ts"]
    assert err.endswith("when they return: hi\\x1bll\n")
    _, out, _ = await fleet.run("pushes", "--pins")
    assert "north" in out and "0%   away" in out and "t/é 1.ts" in out and "\x1b" not in out
    assert (await fleet.run("unpin", "--json", "/t/a.m3u8"))[1].count('"files": 2') == 1
    code, out, _ = await fleet.run("purge", "/t/*")
    assert code == 0 and ": 2 files, 1 cached chunk\nconfirmed by: north\n" in out
    assert "still in the library" in out
    assert (await fleet.run("pushes"))[1].startswith("no pushes\n")


async def test_each_failure_is_one_line_and_an_exit_code(fleet, tmp_path, monkeypatch):
    monkeypatch.setattr(operator, "CONFIRMING_TIME", 0.05)
    await fleet.start("north", admin_token="boss", cache_size=100_000)
    fleet.cluster.write("big", 100_001)
    (token := tmp_path / "token").write_text("boss\r\n", encoding="utf-16")
    assert "needs the origin's admin token" in (await fleet.run("pushes"))[2]
    monkeypatch.setenv("XORCAST_ADMIN_TOKEN_FILE", str(token))
    [peer] = fleet.cluster.driver.peers.values()
    monkeypatch.setattr(peer.channel, "send", lambda message: None)
    for arguments, expected, cause in [
        (["push"], 2, "give a PATH"),
        (["push", "/big", "--pin"], 2, "(100,001 bytes) do not fit"),
        (["push", "/a.mpd"], 2, "the library has no file '/a.mpd'"),
        (["purge", "/w/"], 2, "add a *"),
        (["pushes", "--cancel", "7"], 1, "there is no push 7"),
        (["purge", "/big"], 1, "until they connect again: north"),
    ]:
        code, _, err = await fleet.run(*arguments)
        assert (code, err.count("\n")) == (expected, 1) and cause in err, err
    fleet.url = fleet.sites["north"].url
    assert "has no operator's API" in (await fleet.run("purge", "/big"))[2]


@pytest.mark.smoke
@pytest.mark.skipif(not shutil.which("ffmpeg"), reason="needs ffmpeg")
async def test_a_web_servers_manifests_bring_every_file_that_ffmpeg_wrote(fleet, tmp_path):
    (site := tmp_path / "site").mkdir()
    (site / "key").write_bytes(bytes(16))
    (tmp_path / "key-info").write_text("key\nkey\n")
    source = "ffmpeg -v error -f lavfi -i testsrc=d=3:s=64x64:r=5 -map 0 -map 0 -g 5 -b:v 50k"
    for output in (
        "-seg_duration 1 t.mpd",
        "-hls_time 1 -hls_playlist_type vod -hls_key_info_file ../key-info -master_pl_name t.m3u8 "
        "-var_stream_map 'v:0 v:1' r%v.m3u8",
    ):
        subprocess.run(shlex.split(f"{source} {output}"), cwd=site, check=True)
    fleet.stack.push_async_callback((server := await Untidy().start()).stop)
    server.pages = {f"/pub/{path.name}": Page(path.read_bytes()) for path in site.iterdir()}
    await fleet.start("north", folder=UpstreamOptions(Prefix.parse(f"{server.url}/pub")))

    code, _, err = await fleet.run("push", "t.mpd", f"{server.url}/pub/t.m3u8", "--pin", "--wait")
    assert (code, err) == (0, "")
    pinned = json.loads((await fleet.run("pushes", "--json"))[1])["pins"]["names"]
    assert {f"/pub{pin['name']}" for pin in pinned} == server.pages.keys() and len(pinned) == 19
