"""What web pages and their players need of a gateway."""

import asyncio
import contextlib
import shutil
import subprocess
from pathlib import Path

import aiohttp
import pytest
from aiohttp import web
from yarl import URL

from browser import CHROMIUM, DRIVER, browsing
from cluster import CHUNK, eventually
from commands import XORCAST, xorcast
from xorcast.errors import UserError
from xorcast_cli.main import _parse
from xorcast_client import service
from xorcast_client.files import outage
from xorcast_client.gateway import names
from xorcast_client.gateway.cors import parse_origins
from xorcast_client.link.contact import make_contact
from xorcast_io.listen import Address, listening

HLS_JS = Path(__file__).parents[3] / ".fetched" / "hls.min.js"
ANY_PORT = Address("127.0.0.1", 0)
TV = "https://tv.example"
FROM_TV = {"Origin": TV}
PREFLIGHT = FROM_TV | {"Access-Control-Request-Method": "GET"}
GRANT = "Access-Control-Allow-Origin"


@pytest.fixture
async def gateway(cluster, tmp_path_factory):
    """Starts a gateway that allows some origins, and gives a function that asks it."""
    await cluster.start()
    async with contextlib.AsyncExitStack() as stack:
        http = await stack.enter_async_context(aiohttp.ClientSession())

        async def start(*origins):
            contact, cache = make_contact(cluster.service.url), tmp_path_factory.mktemp("cache")
            context = service.serving(contact, ANY_PORT, cache, allow_origins=origins)
            running = await stack.enter_async_context(context)
            await eventually(lambda: running.gateway.connection.transport)

            async def ask(path, headers=None, method="GET"):
                url = URL(running.url + path, encoded=True)
                response = await http.request(method, url, headers=headers, allow_redirects=False)
                response.body = await response.read()
                return response

            ask.url, ask.connection = running.url, running.gateway.connection
            return ask

        yield start


def cors_headers(response):
    return {name for name in response.headers if name.startswith(("Access-Control-", "Vary"))}


def listed(response, header):
    return set(response.headers[header].lower().split(", "))


def test_origins_are_spelled_as_browsers_spell_them():
    given = "HTTPS://TV.example:443/, http://a:80,http://a:443,http://[0:0::1]:3000,app://local,*"
    wanted = [TV, "http://a", "http://a:443", "http://[::1]:3000", "app://local", "*"]
    assert parse_origins(given) == wanted


@pytest.mark.parametrize(
    "text",
    [
        *("", "null", "tv.example", "tv.example:80", "https://", "https://*.example", f"{TV},"),
        *(f"{TV}/page", f"{TV}?a", f"{TV}:0", f"{TV}:65536", "http://me@a", "http://[:::]"),
        *("http://a b", "http://a\nb", "http://bücher.example"),
    ],
)
def test_malformed_origins_are_refused_in_one_line(text):
    with pytest.raises(UserError, match=r"\A'.*' is not .*: give .*\Z"):
        parse_origins(text)


def test_the_command_names_the_flag_at_fault():
    done = xorcast("client 127.0.0.1:9 --allow-origin tv.example")
    [line] = done.stderr.splitlines()
    assert done.returncode == 2
    assert "--allow-origin: 'tv.example' is not a web origin" in line


def test_flags_add_up_and_replace_the_variable(monkeypatch):
    def origins(flags=""):
        return _parse(["client", "127.0.0.1:9", *flags.split()]).allow_origin

    assert origins() is None
    monkeypatch.setenv("XORCAST_ALLOW_ORIGIN", f"{TV}, http://a")
    assert origins() == [TV, "http://a"]
    flags = "--allow-origin http://b,http://c --allow-origin *"
    assert origins(flags) == ["http://b", "http://c", "*"]
    monkeypatch.setenv("XORCAST_ALLOW_ORIGIN", "nonsense")
    with pytest.raises(UserError, match=r"^XORCAST_ALLOW_ORIGIN: 'nonsense'"):
        origins()


async def test_without_the_flag_there_is_no_cors(cluster, gateway):
    cluster.write("a")
    ask = await gateway()
    got, preflight = await ask("/a", FROM_TV), await ask("/a", PREFLIGHT, "OPTIONS")
    assert (got.status, preflight.status) == (200, 405)
    assert not cors_headers(got) | cors_headers(preflight)


@pytest.mark.parametrize("allowed", [TV, "*"])
async def test_an_allowed_page_can_read_every_answer(cluster, gateway, monkeypatch, allowed):
    async def check(status, path, headers=None, method="GET"):
        got = await ask(path, FROM_TV | (headers or {}), method)
        assert (got.status, got.headers[GRANT], got.headers["Vary"]) == (status, allowed, "Origin")
        exposed = listed(got, "Access-Control-Expose-Headers")
        assert exposed >= {"content-range", "accept-ranges", "etag", "date", "retry-after"}
        assert "Access-Control-Allow-Credentials" not in got.headers

    monkeypatch.setattr(outage, "OUTAGE_TIME", 0)
    cluster.write("d/a", 2 * CHUNK)
    ask = await gateway("http://other.example", allowed)
    for status, path in [(200, "/d/a"), (200, "/d/"), (301, "/d"), (400, "/%ff"), (404, "/x")]:
        await check(status, path)
    await check(200, "/d/a", method="HEAD")
    await check(206, "/d/a", {"Range": "bytes=5-9"})
    await check(304, "/d/a", {"If-None-Match": "*"})
    await check(405, "/d/a", method="OPTIONS")  # not a preflight
    await check(412, "/d/a", {"If-Match": '"other"'})
    await check(416, "/d/a", {"Range": f"bytes={2 * CHUNK}-"})
    await cluster.stop()
    await eventually(lambda: ask.connection.problem)
    await check(503, "/d/a")


async def test_other_pages_are_granted_nothing(cluster, gateway):
    cluster.write("a")
    ask = await gateway(TV)
    assert cors_headers(await ask("/a")) == {"Vary"}
    for origin in ("http://tv.example", f"{TV}:8443", f"{TV}.example", "null", "*"):
        got = await ask("/a", {"Origin": origin})
        preflight = await ask("/a", PREFLIGHT | {"Origin": origin}, "OPTIONS")
        assert (got.status, preflight.status) == (200, 403)
        assert cors_headers(got) == cors_headers(preflight) == {"Vary"}


async def test_a_preflight_allows_what_players_send(gateway):
    ask, private = await gateway(TV), "Access-Control-Allow-Private-Network"
    got = await ask("/missing", PREFLIGHT, "OPTIONS")
    assert (got.status, got.headers[GRANT], got.headers["Vary"]) == (204, TV, "Origin")
    assert listed(got, "Access-Control-Allow-Methods") == {"get", "head"}
    assert listed(got, "Access-Control-Allow-Headers") >= {
        *("range", "if-range", "if-match", "if-none-match"),
        *("if-modified-since", "if-unmodified-since"),
        *("cmcd-object", "cmcd-request", "cmcd-session", "cmcd-status"),
    }
    assert private not in got.headers
    got = await ask("/a", PREFLIGHT | {"Access-Control-Request-Private-Network": "true"}, "OPTIONS")
    assert got.headers[private] == "true"


async def test_the_gateways_own_pages_stay_closed(gateway):
    ask = await gateway("*")
    for path in ("/-/status", "/-/health", "/-/metrics", "/%2D/status", "/a/../-/status"):
        got, preflight = await ask(path, FROM_TV), await ask(path, PREFLIGHT, "OPTIONS")
        assert (got.status, preflight.status) == (200, 405)
        assert not cors_headers(got) | cors_headers(preflight)


def test_content_types_of_hls_and_dash():
    for kind, extensions in {
        "application/vnd.apple.mpegurl": "m3u8",
        "audio/mpegurl": "m3u",
        "application/dash+xml": "mpd",
        "video/mp2t": "ts m2ts",
        "video/iso.segment": "m4s",
        "video/mp4": "mp4 m4v mp4v fmp4 cmfv",
        "audio/mp4": "m4a mp4a cmfa",
        "application/mp4": "cmft cmfm",
        "video/webm": "webm",
        "audio/webm": "weba",
        "audio/aac": "aac",
        "audio/ac3": "ac3",
        "audio/eac3": "ec3 eac3",
        "audio/mpeg": "mp3",
        "text/vtt; charset=utf-8": "vtt webvtt",
        "application/ttml+xml": "ttml dfxp",
        "application/x-subrip": "srt",
        "application/octet-stream": "key",
        "application/json": "json",  # content steering
        "image/jpeg": "jpg",  # thumbnails
    }.items():
        for extension in extensions.split():
            assert names.content_type(f"show/1.{extension}") == kind, extension


async def test_safaris_opening_range_costs_one_chunk(cluster, gateway):
    film, _ = cluster.write("film.mp4", 64 * CHUNK), cluster.write("later", 1)
    ask = await gateway()
    got = await ask("/film.mp4", {"Range": "bytes=0-1"})
    assert (got.status, got.body) == (206, film[:2])
    await ask("/later")  # any read-ahead would have been asked for, and sent, before this
    async with aiohttp.request("GET", f"{cluster.service.url}/-/status") as response:
        status = await response.json()
    assert (status["totals"]["chunk_requests"], status["queued_requests"]) == (2, 0)
    assert CHUNK <= status["totals"]["payload"] < CHUNK + 1024


# CMCD in headers makes the browser send a preflight for every file.
PLAYER = """<!doctype html>
<video muted></video>
<script src="hls.js"></script>
<script>
const play = url => new Promise(resolve => {
  const video = document.querySelector("video"), times = [];
  const hls = new Hls({cmcd: {useHeaders: true}, manifestLoadingMaxRetry: 0});
  const finish = outcome => {
    resolve({outcome, times, frames: video.getVideoPlaybackQuality().totalVideoFrames});
    hls.destroy();
  };
  hls.on(Hls.Events.ERROR, (_, error) => error.fatal && finish(error.details));
  hls.on(Hls.Events.MANIFEST_PARSED, () => video.play());
  video.ontimeupdate = () => times.push(video.currentTime);
  video.onended = () => finish("ended");
  hls.loadSource(url);
  hls.attachMedia(video);
});
</script>
"""


@contextlib.asynccontextmanager
async def client_command(cluster, *flags):
    """Gives the URL of a real `xorcast client`."""
    command = [*XORCAST, "client", cluster.service.url, "--listen", "127.0.0.1:0", *flags]
    process = await asyncio.create_subprocess_exec(*command, stderr=subprocess.PIPE)
    try:
        line = (await process.stderr.readline()).decode()
        assert "serving at " in line
        yield line.partition("serving at ")[2].split()[0]
    finally:
        with contextlib.suppress(ProcessLookupError):
            process.kill()
        await process.communicate()


@pytest.mark.skipif(not HLS_JS.exists(), reason="hls.js is not there: run `make hls-js`")
@pytest.mark.skipif(not (CHROMIUM and DRIVER), reason="chromium or chromedriver is not installed")
@pytest.mark.skipif(not shutil.which("ffmpeg"), reason="ffmpeg is not installed")
@pytest.mark.smoke
async def test_hls_js_plays_from_another_origin_only_with_the_flag(cluster, gateway, tmp_path):
    encode = (
        "ffmpeg -nostdin -v error -f lavfi -i testsrc=d=3:s=160x90:r=10 -f lavfi -i sine=d=3"
        " -c:v libx264 -preset ultrafast -pix_fmt yuv420p -g 10 -threads 1 -c:a aac"
        " -hls_time 1 -hls_playlist_type vod show.m3u8"
    )
    await asyncio.to_thread(subprocess.run, encode.split(), cwd=cluster.library, check=True)
    (pages := tmp_path / "pages").mkdir()
    (pages / "player.html").write_text(PLAYER)
    shutil.copy(HLS_JS, pages / "hls.js")
    site = web.Application()
    site.router.add_static("/", pages)
    closed = await gateway()
    async with (
        listening(site, ANY_PORT, drain=0.1) as address,
        client_command(cluster, "--allow-origin", f"http://{address}") as url,
        browsing(tmp_path / "profile") as browser,
    ):
        await browser.call("/timeouts", script=120_000)
        await browser.call("/url", url=f"http://{address}/player.html")
        refused = await browser.run(f"return play('{closed.url}/show.m3u8')")
        assert (refused["outcome"], refused["frames"]) == ("manifestLoadError", 0)
        assert any("blocked by CORS policy" in line for line in await browser.errors())

        played = await browser.run(f"return play('{url}/show.m3u8')")
        assert played["outcome"] == "ended"
        assert played["times"][0] < played["times"][-1] == pytest.approx(3, abs=0.3)
        assert played["frames"] > 0
        assert not [line for line in await browser.errors() if "CORS" in line]
