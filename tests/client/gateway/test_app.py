import asyncio
import contextlib
import gzip
import logging
import os
import socket
from html.parser import HTMLParser
from typing import NamedTuple
from urllib.parse import quote, urljoin

import aiohttp
import pytest
from yarl import URL

from cluster import CHUNK, eventually, intercept
from xorcast.errors import ChangedError
from xorcast.wire.messages import Get
from xorcast_client import service
from xorcast_client.files import outage
from xorcast_client.gateway import readers
from xorcast_client.link.contact import make_contact
from xorcast_client.reading import reads
from xorcast_io.listen import Address

LONG = 64 * CHUNK  # more than the read-ahead and the socket buffers of a reader together
NAMES = ["a b", "100%", "%41", "#1?x=y", "a+b&c;d", "видео/映画 🎬", "a\\b", "a\nb", "..a", "-x"]


class Reply(NamedTuple):
    status: int
    headers: dict
    body: bytes


class Site:
    """A gateway, and readers of it."""

    def __init__(self, running, http, stack):
        self.url, self.gateway, self._http, self._stack = running.url, running.gateway, http, stack

    async def get(self, path, headers=None, method="GET"):
        url = URL(self.url + path, encoded=True)
        async with self._http.request(method, url, headers=headers, allow_redirects=False) as got:
            return Reply(got.status, got.headers, await got.read())

    async def open(self, target):
        """A reader that has taken the headers, and takes no more until it is asked to."""
        raw = socket.socket()
        raw.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 65536)
        raw.connect(("127.0.0.1", URL(self.url).port))
        reader, writer = await asyncio.open_connection(sock=raw)
        self._stack.callback(writer.close)
        writer.write(b"GET " + target + b" HTTP/1.1\r\nHost: x\r\nConnection: close\r\n\r\n")
        return await reader.readuntil(b"\r\n\r\n"), reader, writer

    def watch(self):
        """The list of what the gateway asks of the origin from now on."""
        intercept(self.gateway.files, (asked := []).append)
        return asked


async def rest(reader):
    body = b""
    with contextlib.suppress(ConnectionResetError):
        while piece := await reader.read(1 << 20):
            body += piece
    return body


@pytest.fixture
async def start(cluster, caplog):
    async with contextlib.AsyncExitStack() as stack:

        async def start():
            await cluster.start()
            contact, address = make_contact(cluster.service.url), Address("127.0.0.1", 0)
            context = service.serving(contact, address, cluster.root / "cache")
            running = await stack.enter_async_context(context)
            site = Site(running, await stack.enter_async_context(aiohttp.ClientSession()), stack)
            site.stop = lambda: context.__aexit__(None, None, None)
            await eventually(lambda: running.gateway.connection.transport)
            return site

        yield start
    assert not [record for record in caplog.get_records("call") if record.levelno >= logging.ERROR]


@pytest.fixture
async def site(start):
    return await start()


async def test_get_and_head_agree_at_every_size(cluster, site):
    for size in (0, 1, CHUNK, CHUNK + 1, 5 * CHUNK - 1):
        data = cluster.write(f"{size}.bin", size)
        os.utime(cluster.library / f"{size}.bin", (0, 784111777))
        head = await site.get(f"/{size}.bin", {"Range": "bytes=0-0"}, "HEAD")
        got = await site.get(f"/{size}.bin?cache=buster")
        assert (got.status, got.body, head.status, head.body) == (200, data, 200, b"")
        assert {**head.headers, "Date": ""} == {**got.headers, "Date": ""}
        assert got.headers["Content-Length"] == str(size)
        assert got.headers["Last-Modified"] == "Sun, 06 Nov 1994 08:49:37 GMT"
        assert got.headers["X-Content-Type-Options"] == "nosniff"
        assert got.headers["Accept-Ranges"] == "bytes"


@pytest.mark.parametrize(("headers", "status"), [({}, 200), ({"Range": "bytes=0-"}, 206)])
async def test_a_whole_chunk_costs_one_question(cluster, site, headers, status):
    data, asked = cluster.write("a"), site.watch()
    assert (await site.get("/a", headers))[::2] == (status, data)
    assert [type(question) for question in asked] == [Get]


async def test_ranges_cross_chunks(cluster, site):
    data = cluster.write("a", 4 * CHUNK + 7)
    size = len(data)
    for spec, first, last in [
        ("0-1", 0, 1),
        (f"{CHUNK - 1}-{3 * CHUNK}", CHUNK - 1, 3 * CHUNK),
        (f"{CHUNK}-", CHUNK, size - 1),
        ("-9", size - 9, size - 1),
    ]:
        got = await site.get("/a", {"Range": f"bytes={spec}"})
        assert (got.status, got.body) == (206, data[first : last + 1])
        assert got.headers["Content-Range"] == f"bytes {first}-{last}/{size}"
    beyond = await site.get("/a", {"Range": f"bytes={size}-"})
    assert (beyond.status, beyond.headers["Content-Range"]) == (416, f"bytes */{size}")


async def test_validators_follow_the_file(cluster, site):
    old = cluster.write("a")
    tag = (await site.get("/a")).headers["ETag"]
    resume = {"Range": "bytes=5-", "If-Range": tag}
    unchanged = await site.get("/a", [("If-None-Match", '"other"'), ("if-none-match", tag)])
    assert (unchanged.status, unchanged.headers["ETag"], tag[0]) == (304, tag, '"')
    assert (await site.get("/a", resume))[::2] == (206, old[5:])
    new = cluster.write("a", seed="new")
    assert (await site.get("/a", resume))[::2] == (200, new)
    assert (await site.get("/a", {"If-None-Match": tag}))[::2] == (200, new)
    assert (await site.get("/a", {"If-Match": tag})).status == 412
    (cluster.library / "a").unlink()
    assert (await site.get("/a", {"If-None-Match": "*"})).status == 404


async def test_content_types(cluster, site):
    for name, kind in {
        "a.m3u8": "application/vnd.apple.mpegurl",
        "a.mpd": "application/dash+xml",
        "a.MP4": "video/mp4",
        "a.ts": "video/mp2t",
        "a.vtt": "text/vtt; charset=utf-8",
        "a.html": "text/html",
        "a.tar.gz": "application/gzip",
        "mp4": "application/octet-stream",
    }.items():
        (cluster.library / name).write_bytes(data := gzip.compress(b"text"))
        got = await site.get(f"/{name}")
        assert (got.headers["Content-Type"], got.body) == (kind, data)
        assert "Content-Encoding" not in got.headers


class Page(HTMLParser):
    def __init__(self, body):
        super().__init__()
        self.links, self.tags, self.texts = [], set(), []
        self.feed(body.decode())

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name == "href"]

    def handle_data(self, text):
        self.texts.append(text)


async def test_the_index_leads_to_every_file_whatever_its_name(cluster, site):
    hostile = ['<script>/"><img src=x>', "javascript:alert(1)", "&amp;", "sub/-/a"]
    longest = "/".join(["я" * 120] * 13)  # 9 KB once it is encoded
    wanted = {cluster.write(name, 50) for name in [*NAMES, *hostile, longest]}
    cluster.write("-/hidden", 50)
    found, folders, texts = set(), ["/"], []
    for folder in folders:
        page = Page((await site.get(folder)).body)
        texts += page.texts
        assert not page.tags & {"script", "img"}
        for path in (urljoin(folder, link) for link in page.links if link != "../"):
            if path.endswith("/"):
                folders.append(path)
            else:
                found.add((await site.get(path)).body)
    assert found == wanted
    assert {"&amp;", "<script>/", "/<script>/", "映画 🎬"} <= set(texts)


async def test_an_index_may_take_several_messages(cluster, site):
    names = [f"{index:0200}" for index in range(1400)]
    for name in names:
        (cluster.library / name).touch()
    asked = site.watch()
    assert Page((await site.get("/")).body).links == names
    assert len(asked) > 1
    assert (await site.get("/", method="HEAD"))[::2] == (200, b"")
    assert (await site.get("/", {"If-None-Match": "*"})).status == 304
    assert (await site.get("/", {"If-Match": '"a"'})).status == 412


async def test_a_folder_redirects_within_the_site(cluster, site):
    for name in ("a b", "a b/c:d", "\\host", "c\r\n"):
        (cluster.library / name).mkdir()
        got = await site.get(f"/{quote(name)}")
        assert got.status == 301
        for base in ("http://site/", "http://site/below/a/proxy/"):
            assert urljoin(base + quote(name), got.headers["Location"]) == f"{base}{quote(name)}/"


async def test_bad_paths_are_refused(cluster, site):
    cluster.write("d/a", 5)
    cluster.write("-/a", 5)
    (cluster.root / "secret").write_text("secret")
    missing = b"/x /x/ /d/a/ //d /d//a /./../secret /../secret /%2e%2e/secret /d/%2E%2E/d/a /d%2Fa"
    missing += b" /d/../../secret /d/%2e/a /d/../-/a /./-/a"
    missing += b" /..%2Fsecret /d/a%00 /% /%zz /-/ /-/a /%2D/a /" + b"x" * 5000
    for status, targets in {b"404": missing, b"400": b"/%ff /%c0%ae /%ed%a0%80"}.items():
        for target in targets.split():
            assert (await site.open(target))[0].split()[1] == status, target
    for method in ("POST", "PUT", "DELETE", "OPTIONS"):
        got = await site.get("/d/a", method=method)
        assert (got.status, got.headers["Allow"]) == (405, "GET, HEAD")


async def test_a_change_before_the_first_piece_gives_the_new_version(cluster, site):
    cluster.write("a")
    new = []

    def change_once(question):
        if isinstance(question, Get) and not new:
            new.append(cluster.write("a", 2 * CHUNK, "new"))

    intercept(site.gateway.files, change_once)
    got = await site.get("/a", {"Range": "bytes=-5"})
    assert (got.status, got.body) == (206, new[0][-5:])
    assert got.headers["Content-Range"].endswith(f"/{2 * CHUNK}")


async def test_a_file_that_never_settles_gives_503(site):
    intercept(site.gateway.files, lambda question: ChangedError("it changed"))
    assert (await site.get("/a"))[::2] == (503, b"it changed\n")


@pytest.mark.parametrize("event", ["change", "deletion", "outage"])
async def test_a_failure_after_the_headers_cuts_the_body(cluster, site, monkeypatch, event):
    monkeypatch.setattr(outage, "OUTAGE_TIME", 0)
    old = cluster.write("a", LONG)
    head, reader, _ = await site.open(b"/a")
    if event == "change":
        cluster.write("a", LONG, "new")
    elif event == "deletion":
        (cluster.library / "a").unlink()
    else:
        await cluster.stop()
    body = await rest(reader)
    assert f"Content-Length: {LONG}".encode() in head
    assert len(body) < LONG
    assert old.startswith(body)


async def test_health_and_status_follow_the_origin(cluster, site, monkeypatch):
    monkeypatch.setattr(outage, "OUTAGE_TIME", 0)
    data = cluster.write("a")
    await site.get("/a")
    status = site.gateway.status()
    assert (await site.get("/-/health")).status == 200
    assert (status["connected"], status["seat"], status["problem"]) == (True, 0, None)
    assert (status["cache_bytes"], status["cache_size"]) == (CHUNK // 2, 8 << 20)
    assert status["bytes_received"] > status["bytes_served"] == CHUNK
    await cluster.stop()
    await eventually(lambda: site.gateway.connection.problem)
    for path in ("/a", "/", "/-/health"):
        got = await site.get(path)
        assert (got.status, got.headers["Retry-After"]) == (503, "2")
    assert b'"connected": false' in (await site.get("/-/status")).body
    await cluster.start()
    await eventually(lambda: site.gateway.connection.connected)
    assert (await site.get("/a")).body == data


async def test_a_stalled_reader_holds_little_and_delays_nobody(cluster, site):
    data, small, asked = cluster.write("a", LONG), cluster.write("b"), site.watch()
    _, reader, _ = await site.open(b"/a")
    _, _, vanishing = await site.open(b"/a")
    vanishing.transport.abort()
    await eventually(lambda: site.gateway.readers.open == 1)
    for _ in range(5):
        assert (await site.get("/b")).body == small
    assert max(question.part for question in asked) < 40
    assert await rest(reader) == data
    assert len(site.gateway.connection.requests) == 0


async def test_readers_share_the_read_ahead(cluster, site, monkeypatch):
    monkeypatch.setattr(reads, "SHARED_READ_AHEAD", 4 * CHUNK)
    cluster.write("a", LONG)
    asked, source = site.watch(), site.gateway.files
    streams = [source.read("a") for _ in range(4)]
    for _ in range(8):
        for stream in streams:
            await anext(stream)
    assert len(asked) <= 4 * 8 + 4
    for stream in streams:
        await stream.aclose()


async def test_a_reader_that_stalls_too_long_is_dropped(cluster, site, monkeypatch):
    monkeypatch.setattr(readers, "STALL_TIME", 0.1)
    cluster.write("a", LONG)
    _, reader, _ = await site.open(b"/a")
    await eventually(lambda: site.gateway.readers.open == 0)
    assert len(await rest(reader)) < LONG


async def test_a_full_gateway_refuses_or_drops_its_most_stalled_reader(cluster, start, monkeypatch):
    monkeypatch.setattr(readers, "MAX_RESPONSES", 2)
    monkeypatch.setattr(readers, "SPARE_RESPONSES", 0)
    monkeypatch.setattr(readers, "CROWDED_STALL_TIME", 60)
    monkeypatch.setattr(readers, "WAITING_TIME", 0.1)
    site, data, small = await start(), cluster.write("a", LONG), cluster.write("b")
    stalled = [(await site.open(b"/a"))[1] for _ in range(2)]
    refused = await site.get("/b")
    assert (refused.status, refused.headers["Retry-After"]) == (503, "2")
    assert (await site.get("/-/health")).status == 200
    monkeypatch.setattr(readers, "CROWDED_STALL_TIME", 0.1)
    monkeypatch.setattr(readers, "WAITING_TIME", 30)
    assert (await site.get("/b")).body == small
    assert sorted([await rest(reader) == data for reader in stalled]) == [False, True]


async def test_stopping_does_not_wait_for_ever(cluster, start, monkeypatch):
    monkeypatch.setattr(service, "DRAIN_TIME", 0.2)
    site = await start()
    cluster.write("a", LONG)
    _, reader, _ = await site.open(b"/a")
    async with asyncio.timeout(readers.STALL_TIME / 2):
        await site.stop()
        assert len(await rest(reader)) < LONG
