"""Cache-Status and the access log."""

import asyncio
import contextlib
import json
import shutil
import subprocess
import time
from fractions import Fraction
from types import SimpleNamespace

import aiohttp
import pytest
from yarl import URL

from cluster import CHUNK, eventually
from xorcast_client import service
from xorcast_client.gateway import access
from xorcast_client.link.contact import make_contact
from xorcast_io.listen import Address
from xorcast_lab.traces import read_trace

HIT, MISS, BYPASS = "xorcast; hit", "xorcast; fwd=miss", "xorcast; fwd=bypass"


class Site:
    def __init__(self, url, http, lines):
        self.url, self.lines, self._http = url, lines, http

    async def status(self, path, method="GET", **headers):
        url = URL(self.url + path, encoded=True)
        async with self._http.request(method, url, headers=headers, allow_redirects=False) as got:
            await got.read()
            self.last = got
            return got.status, ", ".join(got.headers.getall("Cache-Status"))

    async def raw(self, request):
        reader, writer = await asyncio.open_connection("127.0.0.1", URL(self.url).port)
        with contextlib.closing(writer):
            writer.write(request + b"\r\nHost: x\r\nConnection: close\r\n\r\n")
            await reader.read()


@pytest.fixture
async def start(cluster):
    async with contextlib.AsyncExitStack() as stack:

        async def start(share, **settings):
            await cluster.start(share=Fraction(share), **settings)
            contact, address, lines = make_contact(cluster.service.url), Address("127.0.0.1", 0), []
            running = await stack.enter_async_context(
                service.serving(contact, address, cluster.root / "c", None, "*", True, lines.append)
            )
            await eventually(lambda: running.gateway.connection.transport)
            return Site(
                running.url, await stack.enter_async_context(aiohttp.ClientSession()), lines
            )

        yield start


async def test_a_hit_is_claimed_only_where_the_origin_sent_no_payload(cluster, start):
    site = await start(share=1)
    cluster.write("one", CHUNK)
    cluster.write("three", 3 * CHUNK)
    for path, headers, expected in [
        ("/one", {}, (200, MISS)),
        ("/one", {}, (200, HIT)),
        ("/one", {"Range": "bytes=5-9"}, (206, HIT)),
        ("/three", {"Range": "bytes=0-9"}, (206, MISS)),
        ("/three", {}, (200, MISS)),  # though its first chunk is held
    ]:
        before = cluster.origin.counts.payload
        assert await site.status(path, **headers) == expected
        assert (cluster.origin.counts.payload == before) == (expected[1] == HIT)
    assert [line.split('"')[-3].split()[0] for line in site.lines] == [
        "MISS",
        "HIT",
        "HIT",
        "MISS",
        "MISS",
    ]
    assert "Cache-Status" in site.last.headers["Access-Control-Expose-Headers"]


@pytest.mark.parametrize("fresh_for", [0, 60])
async def test_a_file_that_is_held_is_a_hit_in_every_form(cluster, start, fresh_for):
    site = await start(share=1, fresh_for=fresh_for)
    for name, size in ("long", 3 * CHUNK), ("tiny", 100):
        cluster.write(name, size)
        assert await site.status(f"/{name}") == (200, MISS)
        # A tiny file is part of the origin's answer, whenever that is asked for.
        status = HIT if fresh_for or name == "long" else MISS
        tag, before = {"If-None-Match": site.last.headers["ETag"]}, cluster.origin.counts.payload
        assert await site.status(f"/{name}") == (200, status)
        assert await site.status(f"/{name}", "HEAD") == (200, status)
        assert await site.status(f"/{name}", **tag) == (304, status)
        assert await site.status(f"/{name}", Range="bytes=0-1,-9") == (206, status)
        assert (cluster.origin.counts.payload == before) == (status == HIT)


async def test_a_share_is_no_hit_and_every_response_has_a_status(cluster, start):
    site = await start(share=0.5)
    cluster.write("a/file", CHUNK)
    await site.status("/a/file")
    assert await site.status("/a/file") == (200, MISS)
    tag = {"If-None-Match": site.last.headers["ETag"]}
    assert await site.status("/a/file", **tag) == (304, MISS)
    assert await site.status("/a/file", "HEAD") == (200, MISS)
    assert await site.status("/a/file", Range="bytes=0-1,9-10") == (206, MISS)
    assert await site.status("/a/") == (200, MISS)
    assert await site.status("/a") == (301, MISS)
    assert await site.status("/none") == (404, MISS)
    assert await site.status("/%FF") == (400, BYPASS)
    assert await site.status("/a/file", "PUT") == (405, BYPASS)
    assert await site.status("/-/health") == (200, BYPASS)
    preflight = {"Origin": "http://tv.example", "Access-Control-Request-Method": "GET"}
    assert await site.status("/a/file", "OPTIONS", **preflight) == (204, BYPASS)
    codes = [200, 200, 304, 200, 206, 200, 301, 404, 400, 405, 204]
    assert [int(line.split()[8]) for line in site.lines] == codes


@pytest.fixture
async def log(cluster, start, tmp_path):
    site = await start(share=1)
    cluster.write("film", 5000)
    await site.status("/film?v=2&token=hush", Authorization="Basic aHVzaDpodXNo", Cookie="a=hush")
    await site.status(
        "/film", Range="bytes=100-199", Referer="https://ann:hush@tv.example/?api_key=hush#hush"
    )
    await site.raw(b'GET /film HTTP/1.1\r\nUser-Agent: " 200 1 \\ \xc2\x9b\xff\t\xe2\x80\xa8.')
    await site.raw(b"GET http://ann:hush@tv.example/film HTTP/1.1\r\nUser-Agent: " + b"\xff" * 8000)
    await eventually(lambda: len(site.lines) == 4)
    (tmp_path / "access.log").write_text("".join(site.lines))
    return tmp_path / "access.log"


async def test_the_log_has_no_secret_and_plan_reads_it(log):
    text = log.read_text()
    lines = text.splitlines()
    assert text.isascii() and "hush" not in text and "ann" not in text and len(lines) == 4
    assert '"GET /film?v=2&token=- HTTP/1.1" 200 5000 "-" "Python' in lines[0]
    assert r'"-" "\x22 200 1 \x5C \xC2\x9B\xFF\x09\xE2\x80\xA8." HIT 0.' in lines[2]
    assert all(line.count('"') == 8 and len(line) < 4096 for line in lines)
    trace = read_trace(log)
    assert trace.names == ["/film?v=2&token=-", "/film"] and trace.user_names == ["127.0.0.1"]
    assert sorted(zip(trace.offsets, trace.lengths, strict=True)) == [(0, 5000)] * 2 + [(100, 100)]


async def test_plan_takes_a_long_request_at_its_start(cluster, start, tmp_path, monkeypatch):
    site = await start(share=1)
    cluster.write("film", 5000)
    clock = SimpleNamespace(now=iter([0, 90]).__next__)
    wall = SimpleNamespace(
        time=iter([1e9]).__next__, localtime=time.localtime, strftime=time.strftime
    )
    monkeypatch.setattr(access, "runtime", clock)
    monkeypatch.setattr(access, "time", wall)
    await site.status("/film")
    await eventually(lambda: site.lines)
    (tmp_path / "log").write_text(site.lines[0])
    assert ' MISS 90.000 "-"' in site.lines[0] and read_trace(tmp_path / "log").times[0] == 1e9


@pytest.mark.smoke
@pytest.mark.skipif(not shutil.which("goaccess"), reason="goaccess is not installed")
async def test_goaccess_reads_the_log(log):
    formats = '--log-format=%h %^[%d:%t %^] "%r" %s %b "%R" "%u" %C %T', "--date-format=%d/%b/%Y"
    command = ["goaccess", log, "--no-global-config", *formats, "--time-format=%T", "-o", "json"]
    report = json.loads(subprocess.run(command, capture_output=True, check=True).stdout)
    assert (report["general"]["valid_requests"], report["general"]["failed_requests"]) == (4, 0)
    statuses = {row["data"]: row["hits"]["count"] for row in report["cache_status"]["data"]}
    assert statuses == {"HIT": 2, "MISS": 1, "BYPASS": 1}


@pytest.mark.parametrize(
    ("url", "logged"),
    [
        ("/Tom&Jerry/the;first/a@b?lang=en&7", "/Tom&Jerry/the;first/a@b?lang=en&7"),
        ("/a?X-Amz-Signature=1&Key-Pair-Id=2&w=640", "/a?X-Amz-Signature=-&Key-Pair-Id=-&w=640"),
        ("/a;jsessionid=12/b?pw=a;b", "/a;jsessionid=-/b?pw=-"),
        ("http://ann:p@ss@host/a@b", "http://host/a@b"),
        ("ann:pass@host:443", "host:443"),
        ("/.xorcast-to/0123abcd/file", "/.xorcast-to/-/file"),
    ],
)
def test_what_is_left_of_a_url(url, logged):
    assert access.Lines(print).cleaned(url) == logged


@pytest.mark.parametrize("query", ["q=%s0123456789ab", "%s0123456789ab", "to=/%%3Fa=%s", "%%74=%s"])
def test_a_value_that_could_be_a_secret_still_tells_files_apart(query):
    clean = access.Lines(print).cleaned
    one, again, other = (clean("/a?" + query % word) for word in ("hush", "hush", "mute"))
    assert one == again != other and "hush" not in one
