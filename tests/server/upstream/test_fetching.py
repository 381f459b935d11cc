"""Each byte is fetched once, as it is needed, and no two versions are joined."""

import asyncio
import shutil

import aiohttp
import pytest

from cluster import CHUNK, eventually
from untidy import SLICE, Page, date, noise

FRESH = {"Cache-Control": "max-age=600"}
LONG = noise(2 * SLICE + 1000)
REST = f"bytes {SLICE}-{len(LONG) - 1}/{len(LONG)}"
SERVERS = {
    "tidy": {},
    "only a date": {"headers": {"ETag": None, "Last-Modified": date(-100)}},
    "no ranges": {"ranges": False},
    "short ranges": {"shortest": CHUNK + 7},
    "a weak tag": {"headers": {"ETag": 'W/"a"'}},
    "a weak tag and a date": {"headers": {"ETag": 'W/"a"', "Last-Modified": date(-100)}},
    "no validator": {"headers": {"ETag": None}},
    "chunked ranges": {"framing": "chunked"},
    "no length": {"ranges": False, "framing": "chunked"},
    "nothing at all": {
        "ranges": False,
        "framing": "close",
        "headers": {"ETag": None, "Date": None},
    },
}


def put(proxy, kind, path="/f", body=LONG, **more):
    settings = SERVERS[kind] | more
    return proxy.put(path, body, **settings | {"headers": FRESH | settings.get("headers", {})})


async def test_every_kind_of_server_gives_exact_files_and_ranges_and_is_asked_once(unstarted):
    proxy = await unstarted.start(2)
    for kind in SERVERS:
        for size in (0, 100, CHUNK, len(LONG)):
            put(proxy, kind, path := f"/{kind.replace(' ', '-')}-{size}", body := LONG[:size])
            before = proxy.server.sent
            got = await asyncio.gather(*(proxy.get(path, n % 2) for n in range(3)))
            assert [(one.status, one.body) for one in got] == [(200, body)] * 3, (kind, size)
            asked = len(proxy.server.requests)
            tail = await proxy.get(path, Range="bytes=-50")
            assert (tail.status, tail.body) == (206 if size else 200, body[-50:])
            assert len(proxy.server.requests) == asked
            assert proxy.server.sent - before == size, (kind, size)


@pytest.mark.parametrize("kind", ["tidy", "only a date", "a weak tag and a date"])
async def test_a_seek_fetches_only_its_chunks(proxy, kind):
    put(proxy, kind)
    start = SLICE + CHUNK
    got = await proxy.get("/f", Range=f"bytes={start + 5}-{start + 14}")
    assert (got.status, got.body) == (206, LONG[start + 5 : start + 15])
    [(_, asked)] = proxy.server.requests
    assert (asked["range"], proxy.server.sent) == (f"bytes={start}-{start + CHUNK - 1}", CHUNK)
    assert (await proxy.get("/f")).body == LONG
    put(proxy, "tidy", "/g")
    assert (await proxy.get("/g", Range="bytes=99999999-")).status == 416


@pytest.mark.parametrize("kind", ["tidy", "no ranges", "no length"])
async def test_the_first_chunk_goes_out_before_the_last_has_arrived(proxy, kind):
    page = put(proxy, kind, body=LONG[:SLICE], pause=(CHUNK + 10, rest := asyncio.Event()))
    async with proxy.open("/f") as first, proxy.open("/f") as second:
        assert await first.content.readexactly(CHUNK) == page.body[:CHUNK]
        rest.set()
        assert (await first.read(), await second.read()) == (page.body[CHUNK:], page.body)
    assert (await proxy.get("/f")).body == page.body
    assert len(proxy.server.requests) == 1


@pytest.mark.parametrize(
    "later",
    [
        {"headers": {"ETag": '"2"'}},
        {"headers": {"ETag": '"2"'}, "ranges": False},
        {"headers": {"ETag": '"1"'}, "body": noise(len(LONG) + 1, 2)},
        {"headers": {"ETag": '"1"', "Content-Range": f"bytes 0-{SLICE - 1}/{len(LONG)}"}},
        {"headers": {"ETag": '"1"', "Set-Cookie": "a=b"}},
        {"status": 404},
        {"headers": {"ETag": '"1"', "Content-Range": REST}, "status": 206},
        {"headers": {"ETag": '"1"', "Content-Range": REST}, "ranges": False, "framing": "chunked"},
    ],
)
async def test_a_resumed_body_that_does_not_fit_cuts_the_response(proxy, later):
    first, second = (
        Page(LONG, FRESH | {"ETag": '"1"'}, cut=SLICE, pause=(SLICE, rest := asyncio.Event())),
        Page(**{"body": noise(len(LONG), 2)} | later),
    )
    proxy.put("/f", choose=lambda r: second if len(proxy.server.requests) > 1 else first)
    async with proxy.open("/f") as response:
        rest.set()
        with pytest.raises(aiohttp.ClientPayloadError):
            await response.read()
    assert proxy.status["spool_bytes"] == SLICE


async def test_a_part_that_comes_with_status_200_is_not_taken_for_the_file(proxy):
    part = Page(LONG[:SLICE], {"Content-Range": f"bytes 0-{SLICE - 1}/{len(LONG)}"}, ranges=False)
    proxy.put("/f", choose=lambda request: part if "range" in request.headers else Page(LONG))
    assert (await proxy.get("/f", Range=f"bytes=5-{SLICE + 5}")).body in (LONG, part.body)
    assert (await proxy.get("/f")).body == LONG


async def test_a_new_date_on_the_same_version_cuts_no_download(proxy):
    body = noise(20 * CHUNK)  # more than a gateway asks for at once
    headers = {"ETag": '"1"', "Last-Modified": date(-9), "Cache-Control": "no-cache"}
    page = proxy.put("/f", body, headers, pause=(SLICE, rest := asyncio.Event()))
    async with proxy.open("/f") as response:
        page.headers["Last-Modified"] = date(-5)
        assert (await proxy.get("/f", method="HEAD")).status == 200
        rest.set()
        assert await response.read() == body


async def test_too_many_requests_is_no_change_of_the_file(proxy):
    pages = [Page(LONG, FRESH), Page(b"", status=429), Page(LONG, FRESH, cut=SLICE)]
    proxy.put("/f", choose=lambda _: pages.pop())
    assert (await proxy.get("/f")).body == LONG
    assert not pages


async def test_a_tag_made_of_this_very_second_joins_no_ranges(proxy):
    now = {
        "Date": "Thu, 01 Jan 2026 00:00:00 GMT",
        "Last-Modified": "Thu, 01 Jan 2026 00:00:00 GMT",
    }
    headers, versions = now | {"ETag": '"6955b900-1"'}, [noise(len(LONG), n) for n in range(9)]
    proxy.put("/f", choose=lambda _: Page(versions[len(proxy.server.requests)], headers))
    assert (await proxy.get("/f", Range="bytes=0-9")).body == versions[2][:10]
    assert (await proxy.get("/f")).body == versions[3]


@pytest.mark.parametrize("kind", ["no ranges", "no validator", "no length"])
async def test_a_body_that_is_cut_short_is_neither_stored_nor_passed_as_whole(proxy, kind):
    page = put(proxy, kind, cut=2 * CHUNK + 5)
    got = await proxy.get("/f")
    assert got.body is None or got.status == 502
    page.cut, page.body = None, noise(len(LONG), 3)
    assert (await proxy.get("/f")).body == page.body
    assert proxy.status["errors"] and proxy.status["last_error"].endswith("cut a body short")


@pytest.mark.parametrize("control", ["max-age=600", "private"])
async def test_a_cut_shows_wherever_anything_tells_of_it(proxy, control):
    headers = {"Cache-Control": control}
    proxy.put("/reset", LONG, headers, ranges=False, framing="close", cut=5000, reset=True)
    proxy.put("/range", LONG, headers, framing="close", cut=5000)
    head = f"HTTP/1.1 200 OK\r\nCache-Control: {control}\r\nTransfer-Encoding: ".encode()
    proxy.put("/packed", raw=head + b"gzip, chunked\r\n\r\n1\r\na\r\n0\r\n\r\n")
    garbled = head + b"chunked\r\n\r\n" + b"ffff\r\n%s\r\n" % bytes(0xFFFF) * 5 + b"zz\r\n"
    proxy.put("/garbled", raw=garbled)
    for path in ("/reset", "/range", "/packed", "/garbled"):
        got = await proxy.get(path, Range="bytes=1-")
        assert got.body is None or got.status == 502, path


async def test_a_range_that_is_cut_short_is_resumed(proxy):
    put(proxy, "tidy", cut=SLICE // 2)
    assert (await proxy.get("/f")).body == LONG


@pytest.mark.parametrize("kind", ["tidy", "no ranges", "no validator"])
async def test_a_file_passes_through_a_spool_that_is_smaller(unstarted, kind):
    proxy = await unstarted.start(spool_size=24 * CHUNK)
    put(proxy, kind, body=(body := noise(40 * CHUNK)))
    for _ in range(2):
        assert (await proxy.get("/f")).body == body
        spooled = (proxy.cluster.root / "state/spool").glob("??/*")
        assert 0 < sum(path.stat().st_size for path in spooled) <= 24 * CHUNK


async def test_the_spool_outlasts_a_restart(proxy):
    put(proxy, "tidy")
    tag = (await proxy.get("/f")).headers["ETag"]
    await proxy.configure()
    got = await proxy.get("/f")
    assert (got.body, got.headers["ETag"], proxy.server.sent) == (LONG, tag, len(LONG))


@pytest.mark.parametrize("kind", ["tidy", "no validator"])
@pytest.mark.parametrize("loss", ["deleted", "damaged", "index", "changed"])
async def test_what_the_spool_has_lost_is_fetched_again_and_checked(proxy, kind, loss):
    page = put(
        proxy, kind, body=noise(3 * CHUNK), headers={"ETag": '"1"' if kind == "tidy" else None}
    )
    await proxy.get("/f")
    spool = proxy.cluster.root / "state/spool"
    if loss == "index":
        await proxy.cluster.stop()
        (spool / "index.sqlite").write_bytes(noise(9000))
        await proxy.configure()
    for path in list(spool.glob("??/*")):
        path.write_bytes(bytes(CHUNK)) if loss == "damaged" else path.unlink()
    if loss == "changed":  # under the same validator
        page.body = noise(3 * CHUNK, 1)
    assert (await proxy.get("/f")).body == page.body
    assert proxy.server.sent >= 6 * CHUNK


async def test_a_newcomer_is_caught_up_from_the_server_when_the_spool_is_gone(proxy, monkeypatch):
    monkeypatch.setattr("xorcast_server.core.catchup.REST_TIME", 0.1)
    put(proxy, "tidy", body=noise(CHUNK))
    await proxy.get("/f")
    await proxy.cluster.stop()
    shutil.rmtree(proxy.cluster.root / "state/spool")
    await proxy.configure()
    newcomer = await proxy.cluster.join()
    await eventually(lambda: newcomer.store.size == CHUNK // 2)
    assert proxy.server.sent == 2 * CHUNK


async def test_a_slow_server_gives_504_and_delays_nobody_else(unstarted):
    proxy = await unstarted.start(upstream_timeout=1)
    proxy.put("/slow", raw=b"", pause=(0, asyncio.Event()))
    page = proxy.put("/quick")
    slow = asyncio.gather(proxy.get("/slow"), proxy.get("/slow"))
    await eventually(lambda: proxy.server.requests)
    assert (await proxy.get("/quick")).body == page.body
    assert not slow.done()
    for got in await slow:
        assert (got.status, got.body) == (504, b"the upstream server did not answer within 1 s\n")
    assert len(proxy.server.requests) == 2


async def test_a_broken_server_gives_502_with_the_cause(proxy):
    many = b"".join(b"A%d: %s\r\n" % (n, b"x" * 4000) for n in range(10))
    for raw, cause in [
        (b"", "closed the connection"),
        (b"SSH-2.0-OpenSSH\r\n\r\n", "malformed HTTP"),
        (b"HTTP/1.1 200 OK\r\nA: " + b"x" * 9000 + b"\r\n\r\n", "too long a header"),
        (b"HTTP/1.1 200 OK\r\n" + many + b"\r\n", "headers over 32768 bytes"),
        (b"HTTP/1.1 206 OK\r\nContent-Length: 0\r\n\r\n", "a plain request with status 206"),
    ]:
        proxy.put("/f", raw=raw)
        got = await proxy.get("/f?secret=1")
        assert got.status == 502 and cause in got.body.decode() and b"secret" not in got.body
    await proxy.server.stop()
    assert (await proxy.get("/f")).body.endswith(b"cannot be reached: Connection refused\n")
    async with proxy.http.get(f"{proxy.cluster.service.url}/-/metrics") as metrics:
        assert "xorcast_origin_upstream_server_errors_total 6.0" in await metrics.text()
