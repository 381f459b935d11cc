"""Whatever a direct download gives, one through us gives too."""

import asyncio
import itertools
from fractions import Fraction

import pytest

from cluster import CHUNK, eventually
from untidy import SLICE, Page, date, noise
from xorcast_client import Client
from xorcast_server.files.supply import Asker
from xorcast_server.files.upstream import library, pieces
from xorcast_server.files.upstream.spool import Spool

FRESH = {"Cache-Control": "max-age=600"}
LONG = noise(12 * CHUNK + 77)
RANGES = {None: LONG, "bytes=0-": LONG, "bytes=70000-70009": LONG[70_000:70_010]}
RANGES |= {"bytes=70000-": LONG[70_000:], "bytes=-9": LONG[-9:]}


async def read(proxy, path, span=None, gateway=0):
    got = await proxy.get(path, gateway, **{"Range": span} if span else {})
    assert got.status == (206 if span else 200), span
    return got.body


@pytest.mark.parametrize(
    "headers", [FRESH, FRESH | {"ETag": None}, {"Cache-Control": "private"}, {"Set-Cookie": "a=b"}]
)
async def test_a_link_that_works_once(unstarted, headers):
    proxy, used = await unstarted.start(spool_size=32 * CHUNK), set()

    def choose(request):
        page = Page(b"used", status=410) if request.target in used else Page(LONG, headers)
        used.add(request.target)
        return page

    proxy.put("/f", choose=choose)
    for number, (span, body) in enumerate(RANGES.items()):
        assert await read(proxy, f"/f?link={'abcde'[number]}", span) == body


@pytest.mark.parametrize(
    ("page", "span", "status", "body"),
    [
        (Page(LONG, {"Set-Cookie": "a=b"}), "bytes=0-9,400000-400009", 200, LONG),
        (Page(LONG, FRESH, shortest=CHUNK + 9), "bytes=5-", 206, LONG[5 : CHUNK + 9]),
        (Page(LONG, {"Cache-Control": "private"}), f"bytes={len(LONG) + 1}-", 416, b""),
        (Page(b"other", status=203), "bytes=1-2", 203, b"other"),
        (Page(b"busy", status=503), "bytes=1-2", 503, b"busy"),
    ],
)
async def test_no_range_uses_up_a_link_that_works_once(proxy, page, span, status, body):
    used = Page(b"used", status=410)
    proxy.put("/f", choose=lambda _: used if proxy.server.requests[1:] else page)
    assert (await proxy.get("/f?link=a", Range=span))[::2] == (status, body)


async def test_no_precondition_uses_up_a_link_that_works_once(unstarted):
    proxy, used = await unstarted.start(ignore_param=("link",)), Page(b"used", status=410)
    page = Page(b"old", {"ETag": '"1"', "Cache-Control": "max-age=0"})
    proxy.put("/f", choose=lambda _: used if proxy.server.requests[2:] else page)
    await proxy.get("/f?link=a")
    page.headers["ETag"] = '"2"'
    assert (await proxy.get("/f?link=b", If_Match='"1"')).status == 412


async def test_a_dead_link_fails_nobody_whose_chunk_another_link_brings(unstarted):
    proxy = await unstarted.start(ignore_param=("link",))
    proxy.put("/f", LONG, FRESH)
    await read(proxy, "/f?link=a", "bytes=0-9")
    proxy.put("/f?link=a", raw=b"", pause=(0, asyncio.Event()))
    index, downloads = proxy.cluster.driver.catalog._index, proxy.cluster.driver.catalog._downloads
    [stored] = index.current("/f")
    waiting = asyncio.create_task(downloads.chunk(stored, 1, 0, 2))
    await eventually(lambda: len(proxy.server.requests) == 2)
    silent, other = proxy.server.writer, asyncio.create_task(read(proxy, "/f?link=b"))
    await eventually(lambda: index.digest(stored.version, 1))
    proxy.put("/f?link=a", b"used", status=410)
    silent.write(b"HTTP/1.1 410 X\r\nContent-Length: 0\r\n\r\n")
    assert ((await waiting).length, await other) == (CHUNK, LONG)


async def test_mirrors_with_tags_of_their_own_behind_one_name(proxy):
    turns = itertools.count()
    proxy.put("/f", choose=lambda _: Page(LONG, FRESH | {"ETag": f'"{next(turns)}"'}))
    for span in ("bytes=0-9", None, "bytes=70000-70009", "bytes=-9"):
        assert await read(proxy, "/f", span) == RANGES.get(span, LONG[:10])
    for path in (proxy.cluster.root / "state/spool").glob("??/*"):
        path.unlink()
    assert await read(proxy, "/f") == LONG  # a chunk whose hash is known may come from any


async def test_ranges_that_come_from_different_mirrors_are_never_joined(proxy):
    turns = itertools.count()
    proxy.put("/f", choose=lambda _: Page(noise(len(LONG), next(turns)), FRESH))
    got = await proxy.get("/f", Range="bytes=0-9,400000-400009")
    assert got[::2] == (200, noise(len(LONG), 2))  # which is this server's answer to several


@pytest.mark.parametrize("status", [400, 403, 416, 501])
async def test_a_server_that_refuses_ranges_or_those_past_the_end(proxy, status):
    refusal, page = Page(b"no", status=status), Page(LONG, FRESH)
    proxy.put("/none", choose=lambda request: refusal if "range" in request.headers else page)
    proxy.put("/none2", choose=proxy.server.pages["/pub/none"].choose)
    assert await read(proxy, "/none") == LONG
    for path in (proxy.cluster.root / "state/spool").glob("??/*"):
        path.unlink()
    assert await read(proxy, "/none") == LONG
    async with Client(proxy.cluster.service.url) as client:
        assert (await client.stat("none2")).size == len(LONG)

    def strict(request):
        last = request.headers.get("range", "-").partition("-")[2]
        return refusal if last and int(last) >= len(LONG) else page

    proxy.put("/strict", choose=strict)
    assert await read(proxy, "/strict", f"bytes={len(LONG) - 5}-{len(LONG) - 1}") == LONG[-5:]


async def test_a_filter_that_rewrites_a_range_gives_its_reader_just_that(proxy):
    """nginx's sub_filter keeps Content-Range, and takes away the length and the strong tag."""

    def choose(request):
        headers = FRESH | {"ETag": 'W/"1"', "Last-Modified": date(-999)}
        text, status = b"ab" * CHUNK, 200
        if span := request.headers.get("range"):
            first, last = map(int, span[6:].split("-"))
            text, status = text[first : last + 1], 206
            headers["Content-Range"] = f"bytes {first}-{last}/{2 * CHUNK}"
        return Page(text.replace(b"a", b"xx"), headers, status, ranges=False, framing="chunked")

    proxy.put("/f", choose=choose)
    assert await read(proxy, "/f", "bytes=10-13") == b"xxbxxb"
    assert await read(proxy, "/f") == b"xxb" * CHUNK


async def test_a_range_of_a_file_of_unknown_size(proxy):
    proxy.put("/f", LONG, FRESH | {"Content-Range": f"bytes {CHUNK}-{2 * CHUNK - 1}/*"})
    got = await proxy.get("/f", Range="bytes=70000-70009")
    assert (got.body, got.headers["Content-Range"]) == (LONG[70_000:70_010], "bytes 70000-70009/*")


async def test_a_seek_without_a_validator_does_not_fetch_a_long_file(unstarted):
    proxy = await unstarted.start(spool_size=32 * CHUNK)
    proxy.put("/f", LONG, FRESH | {"ETag": None})
    assert (await read(proxy, "/f", "bytes=-9"), proxy.server.sent) == (LONG[-9:], CHUNK + 8)


async def test_the_digest_of_a_part_does_not_stand_for_the_whole(proxy):
    digests = {"Content-Digest": "sha-256=:AA==:", "Repr-Digest": "sha-256=:BB==:"}
    proxy.put("/f", LONG[:SLICE], FRESH | digests)
    for span in ("bytes=0-9", f"bytes={CHUNK}-"):
        await read(proxy, "/f", span)
    got = await proxy.get("/f")
    assert (len(proxy.server.requests), digests.keys() & got.headers.keys()) == (2, {"Repr-Digest"})


async def test_head_stays_head(proxy):
    page = proxy.put("/f", LONG, {"Cache-Control": "no-cache"})
    for method in ("HEAD", "GET", "HEAD"):
        got = await proxy.get("/f", method=method)
        assert (got.status, got.headers["Content-Length"]) == (200, str(len(LONG)))
    page.body = b"short"
    assert (await proxy.get("/f", method="HEAD")).headers["Content-Length"] == "5"
    assert [r.headers[":method"] for r in proxy.server.requests] == ["HEAD", "GET", "HEAD", "HEAD"]


@pytest.mark.parametrize("method", ["GET", "HEAD"])
async def test_an_impossible_length_fails_that_response_alone(proxy, method):
    proxy.put("/huge", raw=b"HTTP/1.1 200 OK\r\nContent-Length: %d\r\n\r\n" % 2**63)
    own = proxy.put("/own", LONG, {"Cache-Control": "private"}, pause=(9, rest := asyncio.Event()))
    async with proxy.open("/own") as response:
        assert (await proxy.get("/huge", method=method)).status == 502
        rest.set()
        assert await response.read() == own.body


async def test_a_readers_headers_reach_the_server(proxy):
    proxy.put("/f", headers=FRESH)
    lines = b"Referer: http://tv.example/caf\xe9\r\nCache-Control: max-age=5\r\nX-New: 1\r\n"
    lines += b"Via: 1.1 nginx\r\nConnection: close, X-Hop\r\nX-Hop: 1\r\nX-Forwarded-Host: a\r\n"
    reader, writer = await asyncio.open_connection("127.0.0.1", proxy.gateways[0].url.split(":")[2])
    writer.write(b"GET /f HTTP/1.1\r\nHost: a\r\n" + lines + b"\r\n")
    assert (await reader.read()).startswith(b"HTTP/1.1 200")
    writer.close()
    [(_, seen)] = proxy.server.requests
    expected = {"referer": "http://tv.example/café", "cache-control": "max-age=5", "x-new": "1"}
    assert seen.items() >= (expected | {"via": "1.1 nginx, 1.1 xorcast"}).items()
    assert not {"x-hop", "x-forwarded-host"} & seen.keys()


async def test_a_private_page_that_the_reader_holds_does_not_cross_the_link(proxy):
    proxy.put("/f", LONG, {"Cache-Control": "private", "ETag": '"1"'})
    assert [(await proxy.get("/f", If_None_Match='"1"')).status for _ in range(2)] == [304] * 2
    assert proxy.cluster.driver.totals().payload == 0


class Live:
    """A page whose body is written part by part, to all who have asked so far."""

    def __init__(self, proxy, control):
        self.parts, self.writers, self.proxy = [], [], proxy
        head = f"HTTP/1.1 200 OK\r\nCache-Control: {control}\r\nTransfer-Encoding: chunked\r\n\r\n"
        self.head = head.encode()
        proxy.put("/live", choose=self.answer)

    def answer(self, request):
        self.writers.append(self.proxy.server.writer)
        return Page(raw=self.head + b"".join(self.parts), pause=(0, asyncio.Event()))

    def write(self, data):
        self.parts.append(b"%x\r\n%s\r\n" % (len(data), data))
        for writer in self.writers:
            writer.write(self.parts[-1])


@pytest.mark.parametrize("control", ["max-age=60", "no-cache"])
async def test_an_arriving_segment_starts_at_once_and_crosses_the_link_once(unstarted, control):
    proxy = await unstarted.start(3, settings={"share": Fraction(1)})
    live, parts = Live(proxy, control), [noise(20_000, number) for number in range(4)]
    async with proxy.open("/live", 0) as first:
        for part in parts[:2]:
            live.write(part)
            assert await first.content.readexactly(len(part)) == part
        async with proxy.open("/live", 1) as late:
            assert await late.content.readexactly(40_000) == b"".join(parts[:2])
            for part in (*parts[2:], b""):
                live.write(part)
            assert [await one.read() for one in (first, late)] == [b"".join(parts[2:])] * 2
    if control != "no-cache":
        assert await read(proxy, "/live", gateway=2) == b"".join(parts)
        assert len(proxy.server.requests) == 1
    assert proxy.cluster.driver.totals().payload == 80_000


async def test_pieces_are_right_while_the_chunk_before_them_is_being_written(proxy, monkeypatch):
    written, put = asyncio.Event(), Spool.put

    async def slowly(spool, digest, data):
        if not first:
            first.append(data)
            await written.wait()
        await put(spool, digest, data)

    first, live = [], Live(proxy, "max-age=60")
    async with proxy.open("/live") as response:
        live.write(LONG[:1000])
        assert await response.content.readexactly(1000) == LONG[:1000]
        monkeypatch.setattr(Spool, "put", slowly)
        live.write(LONG[1000 : CHUNK + 500])
        await eventually(lambda: first)
        proxy.cluster.driver.catalog._downloads._arriving.copy().popitem()[1].download.announce()
        assert await response.content.readexactly(CHUNK - 500) == LONG[1000 : CHUNK + 500]
        written.set()
        live.write(b"")
        assert await response.read() == b""


@pytest.mark.parametrize("ended", [False, True])
async def test_a_part_of_an_arriving_body_that_the_spool_has_lost_is_fetched_again(proxy, ended):
    live = Live(proxy, "max-age=60")
    async with proxy.open("/live") as response:
        live.write(LONG[:SLICE])
        assert await response.content.readexactly(SLICE) == LONG[:SLICE]
        [arriving] = proxy.cluster.driver.catalog._downloads._arriving.values()
        if ended:
            live.write(b"")
            await response.read()
        for path in (proxy.cluster.root / "state/spool").glob("??/*"):
            path.unlink()
        assert await arriving.spooled(CHUNK + 5, CHUNK + 50) == LONG[CHUNK + 5 : CHUNK + 50]
        if not ended:
            live.write(b"more")
            live.write(b"")
            assert await response.read() == b"more"


async def test_a_late_reader_of_an_endless_response_asks_for_itself(proxy, monkeypatch):
    live = Live(proxy, "max-age=600")
    async with proxy.open("/live") as first:
        live.write(b"old")
        assert await first.content.readexactly(3) == b"old"
        monkeypatch.setattr(pieces, "JOINING_TIME", 0)
        live.parts.clear()
        async with proxy.open("/live") as late:
            await eventually(lambda: len(live.writers) == 2)
            live.write(b"new")
            assert [await one.content.readexactly(3) for one in (first, late)] == [b"new"] * 2


async def test_an_old_clients_guess_is_answered_even_if_others_get_pieces(proxy):
    live, upstream = Live(proxy, "max-age=60"), proxy.cluster.driver.catalog
    async with proxy.open("/live") as response:
        live.write(b"one")
        await response.content.readexactly(3)
        live.write(b"")
        await response.read()
    info, _ = await upstream.locate("/live", 0, b"", Asker(guess=True))
    assert info.size == 3


async def test_the_size_of_a_body_without_a_length_is_waited_for_where_no_reader_waits(
    proxy, monkeypatch
):
    monkeypatch.setattr(library, "GATHERING_TIME", 0)
    monkeypatch.setattr(library, "_ENDING_TIME", 60)
    proxy.put("/f", LONG, FRESH, ranges=False, framing="chunked")
    async with Client(proxy.cluster.service.url) as client:
        assert (await client.stat("/f")).size == len(LONG)


async def test_the_refusal_of_a_range_is_not_kept_for_other_readers(proxy):
    pages = Page(LONG, FRESH), Page(b"no ranges", FRESH, 400)
    proxy.put("/f", choose=lambda request: pages["range" in request.headers])
    assert (await proxy.get("/f", Range="bytes=0-")).status == 400
    assert await read(proxy, "/f") == LONG
