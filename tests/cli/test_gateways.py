"""A real origin and eight real clients, read by the programs that people use."""

import contextlib
import http.client
import json
import random
import re
import shutil
import signal
import socket
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import pytest

from commands import XORCAST, until, xorcast

TOKEN = "a-token-for-the-tests"
FILM = random.Random(1).randbytes(3_000_001)
FFMPEG = ["ffmpeg", "-nostdin", "-v", "error", "-threads", "1"]


def needs(tool):
    return pytest.mark.skipif(not shutil.which(tool), reason=f"{tool} is not installed")


class Daemon:
    def __init__(self, stack, log, *arguments):
        self.log = log
        with log.open("w") as file:
            command = [*XORCAST, *map(str, arguments), "--listen", "127.0.0.1:0"]
            self.process = stack.enter_context(subprocess.Popen(command, stderr=file))
        stack.callback(self.process.kill)

    @property
    def url(self):
        def announced():
            assert self.process.poll() is None, self.log.read_text()
            return re.search(r"serving .*?at (http://[\d.:]+)\D", self.log.read_text())

        return until(announced, 90)[1]

    @property
    def port(self):
        return int(self.url.rpartition(":")[2])

    def get(self, path):
        connection = http.client.HTTPConnection("127.0.0.1", self.port, timeout=60)
        connection.connect()
        connection.sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 65536)
        connection.request("GET", path, headers={"Connection": "close"})
        return connection.getresponse()


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    root = tmp_path_factory.mktemp("gateways")
    (library := root / "library").mkdir()
    (library / "a film.bin").write_bytes(FILM)
    with contextlib.ExitStack() as stack:
        flags = ["--state-dir", root / "state", "--share", "1/2", "--chunk-size", "128KiB"]
        origin = Daemon(stack, root / "origin.log", "serve", library, *flags, "--token", TOKEN)
        command = ["client", origin.url, "--token", TOKEN, "--cache-dir"]
        clients = [Daemon(stack, root / f"{n}.log", *command, root / str(n)) for n in range(8)]
        until(lambda: all(client.get("/-/health").status == 200 for client in clients))
        yield SimpleNamespace(root=root, library=library, origin=origin, clients=clients)
    for daemon in (origin, *clients):
        assert "Traceback" not in daemon.log.read_text()
        assert TOKEN not in daemon.log.read_text()


def run(*command):
    done = subprocess.run(list(map(str, command)), capture_output=True, timeout=120)
    assert (done.returncode, done.stderr) == (0, b"")
    return done.stdout


def through_all(site, read):
    with ThreadPoolExecutor(8) as pool:
        return list(pool.map(read, range(8), [client.url for client in site.clients]))


@needs("curl")
def test_curl_gets_and_resumes_exact_bytes(site, tmp_path):
    def download(index, url):
        curl = ["curl", "-q", "-fsS", "--noproxy", "*", f"{url}/a%20film.bin"]
        cut, path = 300_007 * (index + 1), tmp_path / str(index)
        assert run(*curl) == FILM
        run(*curl, "-r", f"0-{cut - 1}", "-o", path)
        resumed = run(*curl, "-C", "-", "-o", path, "-w", "%{http_code} %{size_download}")
        assert resumed.decode() == f"206 {len(FILM) - cut}"
        return path.read_bytes() == FILM

    assert through_all(site, download) == [True] * 8
    statuses = [json.load(client.get("/-/status")) for client in site.clients]
    assert sorted(status["seat"] for status in statuses) == list(range(8))
    assert all(status["bytes_served"] >= 2 * len(FILM) for status in statuses)


@needs("ffmpeg")
def test_ffmpeg_plays_hls_and_seeks_in_an_mp4(site, monkeypatch):
    monkeypatch.setenv("no_proxy", "*")
    mp4, playlist = site.library / "clip.mp4", site.library / "clip.m3u8"
    source = "testsrc2=size=320x240:rate=10:duration=12"
    run(*FFMPEG, "-f", "lavfi", "-i", source, "-c:v", "mpeg2video", "-q:v", 1, "-g", 5, mp4)
    run(*FFMPEG, "-i", mp4, "-c", "copy", "-hls_time", 2, "-hls_list_size", 0, playlist)
    assert mp4.stat().st_size > 4 * (128 << 10)

    def frames(*source):
        lines = run(*FFMPEG, *source, "-f", "framemd5", "-").splitlines()
        return [line for line in lines if not line.startswith(b"#")]

    def seek(index, source):
        return frames("-ss", 10 - index % 2 * 7, "-t", 1, "-i", source)

    def play(index, url):
        return frames("-i", f"{url}/clip.m3u8"), seek(index, f"{url}/clip.mp4")

    played = frames("-i", playlist)
    sought = [seek(0, mp4), seek(1, mp4)] * 4
    assert (len(played), {len(part) for part in sought}) == (120, {10})
    assert through_all(site, play) == [(played, part) for part in sought]


def test_what_is_not_http_gets_400_and_no_traceback(site):
    client = site.clients[0]
    for line in (b"GET /\xff HTTP/1.1", b"GET /\0 HTTP/1.1", b"\x16\x03\x01", b"GET /" * 4000):
        with socket.create_connection(("127.0.0.1", client.port), timeout=60) as reader:
            reader.sendall(line + b"\r\nHost: x\r\n\r\n")
            assert reader.recv(100).split()[1] == b"400"
    assert len(client.log.read_text().splitlines()) == 1


def test_a_client_that_cannot_work_says_why_in_one_line(site, tmp_path):
    taken = site.clients[0].url.removeprefix("http://")
    for flags, cause in [
        (["--cache-dir", site.root / "0"], "another process is using the cache folder"),
        (["--token", "not-the-right-token"], "needs another token"),
        (["--listen", taken], "the port is in use"),
    ]:
        done = xorcast(f"client {site.origin.url} --listen 127.0.0.1:0 --token {TOKEN}", *flags)
        assert (done.returncode, len(done.stderr.splitlines())) == (2, 1), done.stderr
        assert cause in done.stderr


def test_a_client_starts_while_the_origin_is_down(tmp_path, monkeypatch):
    with contextlib.ExitStack() as stack:
        closed = stack.enter_context(socket.socket())
        closed.bind(("127.0.0.1", 0))
        monkeypatch.setenv("XORCAST_URL", f"http://127.0.0.1:{closed.getsockname()[1]}")
        monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
        client = Daemon(stack, tmp_path / "log", "client", "--log-format", "json")
        assert client.get("/-/health").status == 503
        assert "cannot reach the origin" in json.load(client.get("/-/status"))["problem"]
        assert len(list(tmp_path.glob("xorcast/*/xorcast-cache.json"))) == 1
        client.process.terminate()
        assert client.process.wait(30) == 0


def test_sigterm_lets_an_open_response_finish(site, tmp_path):
    with contextlib.ExitStack() as stack:
        flags = ["--token", TOKEN, "--cache-dir", tmp_path / "cache"]
        client = Daemon(stack, tmp_path / "log", "client", site.origin.url, *flags)
        response = client.get("/a%20film.bin")
        assert json.load(client.get("/-/status"))["open_responses"] == 1
        port = client.port
        client.process.terminate()

        def refuses():
            with socket.socket() as probe:
                return probe.connect_ex(("127.0.0.1", port))

        until(refuses)
        body = response.read(len(FILM) - (1 << 19))
        while piece := response.read(8192):
            body += piece
            time.sleep(0.01)  # slowly, so that the last bytes are still in the client's buffer
        assert len(body) == len(FILM)
        assert body == FILM
        assert client.process.wait(30) == 0
    assert len(client.log.read_text().splitlines()) == 1


@pytest.mark.smoke
def test_sighup_reopens_the_access_log_and_ends_no_daemon(site, tmp_path):
    log, old = tmp_path / "access.log", tmp_path / "access.log.1"
    with contextlib.ExitStack() as stack:
        flags = "--token", TOKEN, "--cache-dir", tmp_path / "cache", "--access-log", log
        client = Daemon(stack, tmp_path / "client.log", "client", site.origin.url, *flags)
        assert client.get("/before").status == 404
        until(log.read_text)
        log.rename(old)
        for daemon in (site.origin, site.clients[0], client):
            daemon.process.send_signal(signal.SIGHUP)
        until(log.exists)
        assert client.get("/a%20film.bin").read() == site.clients[0].get("/a%20film.bin").read()
        client.process.terminate()
        assert client.process.wait(30) == 0
    assert '"GET /before HTTP/1.1" 404 ' in old.read_text()
    assert f'"GET /a%20film.bin HTTP/1.1" 200 {len(FILM)} ' in log.read_text()
