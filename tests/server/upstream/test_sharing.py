"""A reader gets only what the server meant for it, whoever asked before."""

import asyncio
import itertools
from urllib.parse import urljoin

import pytest

from cluster import CHUNK, eventually
from untidy import Page, date, noise
from xorcast_client import Client
from xorcast_server.files.upstream.site import Prefix

FRESH = {"Cache-Control": "max-age=600"}
OLD = {"Last-Modified": date(-86_400)}


def playlist(*names, end=True):
    lines = "".join(f"#EXTINF:1,\n{name}\n" for name in names)
    return f"#EXTM3U\n#EXT-X-TARGETDURATION:1\n{lines}{'#EXT-X-ENDLIST' * end}\n".encode()


def counting(headers, **keywords):
    """A page that gives each request a body of its own."""
    count = itertools.count()
    return lambda _: Page(b"%d" % next(count), headers, **keywords)


def asked(proxy):
    return [request.target.removeprefix("/pub") for request in proxy.server.requests]


async def test_a_guess_never_reaches_the_server_but_rides_once_a_reader_has_asked(unstarted):
    proxy = await unstarted.start(2)
    names = [f"/s{number}.ts" for number in range(6)]
    pages = [proxy.put(name, noise(CHUNK, name), FRESH) for name in names]
    whole, pages[4].body = pages[4].body, b"half written"
    for name in names[:3]:
        await proxy.get(name)
    await eventually(lambda: proxy.gateways[0].gateway.status()["open_requests"])
    assert (await proxy.get(names[3], 1)).body == pages[3].body
    await eventually(lambda: proxy.cluster.origin.scheduler.ahead)
    pages[4].body = whole
    assert [(await proxy.get(name)).body for name in names[3:5]] == [pages[3].body, whole]
    assert asked(proxy) == names[:5]


async def test_no_connection_is_used_twice(unstarted):
    """So neither a surplus response nor a login can pass from one request to the next."""
    proxy, connections = await unstarted.start(2), []
    surplus = b"HTTP/1.1 200 OK\r\nCache-Control: max-age=9\r\nContent-Length: 7\r\n\r\nsurplus"

    def choose(request):
        connections.append(writer := proxy.server.writer)
        asyncio.get_running_loop().call_later(0.005, writer.write, surplus)
        return Page(request.target.encode(), FRESH)

    for number, name in enumerate("abcdef"):
        proxy.put(f"/{name}", choose=choose)
        got = await proxy.get(
            f"/{name}", number % 2, **{"Authorization": "NTLM x"} if not number else {}
        )
        assert got.body == f"/pub/{name}".encode()
    assert len(set(connections)) == 6


@pytest.mark.parametrize("method", ["GET", "HEAD"])
async def test_bytes_beyond_a_response_are_ignored(proxy, method):
    proxy.put("/f", raw=b"HTTP/1.1 200 OK\r\nConnection: close\r\nContent-Length: 2\r\n\r\nokay")
    assert (await proxy.get("/f", method=method))[::2] == (200, b"ok" * (method == "GET"))


@pytest.fixture
async def mirrored(unstarted):
    mirror = await unstarted.another_server()
    return await unstarted.start(allow_redirect=(Prefix.parse(mirror.url),)), mirror


@pytest.mark.parametrize("places", [("/get?a", "/get?b"), ("/a", "/b")])
async def test_one_tag_at_two_places_says_nothing(mirrored, places):
    proxy, mirror = mirrored
    for place in places:
        mirror.pages[place] = page = Page(noise(2 * CHUNK, place), FRESH | {"ETag": '"1"'})
        proxy.put("/latest", b"", {"Location": mirror.url + place}, 302)
        assert (await proxy.get("/latest", Range="bytes=0-9")).body == page.body[:10]
        assert (await proxy.get("/latest")).body == page.body


@pytest.mark.parametrize(
    ("status", "control", "kept"),
    [
        (301, None, True),
        (301, "no-cache", False),
        (308, "max-age=0", False),
        (301, "private", False),
        (302, None, False),
        (302, "max-age=300", True),
    ],
)
async def test_a_redirect_holds_for_as_long_as_it_says(mirrored, status, control, kept):
    proxy, mirror = mirrored
    for name in "ab":
        mirror.pages[f"/{name}"] = Page(name.encode(), FRESH)
        headers = {"Location": f"{mirror.url}/{name}", "Cache-Control": control}
        proxy.put("/latest", b"", headers, status)
        got = await proxy.get("/latest")
    assert got.body == (b"a" if kept else b"b")
    # The reader must not keep it for the 600 s either.
    assert ("no-cache" in got.headers.getall("Cache-Control")) == ((status, control) != (301, None))


@pytest.mark.parametrize("name", ["/live.m3u8", "/live"])
async def test_a_playlist_behind_a_redirect_keeps_its_base(mirrored, name):
    proxy, mirror = mirrored
    kind = FRESH | {"Content-Type": "application/vnd.apple.mpegurl"}
    mirror.pages["/x/y/index"] = Page(text := playlist("../s.ts"), kind)
    mirror.pages["/x/s.ts"] = segment = Page(headers=FRESH)
    proxy.put(name, b"", {"Location": f"{mirror.url}/x/y/index"}, 302)
    async with Client(proxy.cluster.service.url) as client:
        assert await client.fetch(name) == text
    got = await proxy.get(name)
    there = urljoin(name, got.headers["Location"])
    assert (got.status, (await proxy.get(there)).body) == (302, text)
    await proxy.configure(allow_redirect=(Prefix.parse(mirror.url),))
    assert (await proxy.get(urljoin(there, "../s.ts"))).body == segment.body
    assert (await proxy.get(f"/.xorcast-to/{'0' * 24}/x/s.ts")).status == 404


@pytest.mark.parametrize(
    "headers", [{"Cache-Control": "no-cache"}, {"Cache-Control": "max-age=0"}, {"Expires": "0"}, {}]
)
async def test_readers_that_ask_at_once_share_only_what_is_fresh(unstarted, headers):
    proxy = await unstarted.start(2)
    slow = {"framing": "chunked", "pause": (0, rest := asyncio.Event())}
    proxy.put("/token", choose=counting(headers | {"ETag": None}, **slow))
    tokens = asyncio.gather(*(proxy.get("/token", n % 2) for n in range(4)))
    await eventually(lambda: len(proxy.server.requests) == 4)
    rest.set()
    assert sorted(got.body for got in await tokens) == [b"0", b"1", b"2", b"3"]


@pytest.mark.parametrize(
    ("control", "targeted", "shared"),
    [
        ("max-age=600", "private", False),
        ("max-age=600", "no-store", False),
        ("max-age=600", "Private;;", False),
        ("max-age=600", "max-age=0", False),
        ("no-store", "max-age=600", True),
        ("no-store", 'max-age="600"', False),
        ("max-age=600", "&&", True),
        ("private, max-age=600", "must-revalidate", False),
    ],
)
async def test_cdn_cache_control_goes_first_if_it_is_valid(proxy, control, targeted, shared):
    proxy.put("/f", choose=counting({"Cache-Control": control, "CDN-Cache-Control": targeted}))
    assert [(await proxy.get("/f")).body for _ in range(2)] == [b"0", b"0" if shared else b"1"]


@pytest.mark.parametrize(
    ("path", "text"),
    [("/l.m3u8", "s.ts?derived={}"), ("/l", "#EXTM3U\ns.ts?derived={}"), ("/l.json", "s?sig={}")],
)
async def test_what_hands_on_a_signature_is_its_readers_alone(unstarted, path, text):
    proxy = await unstarted.start(ignore_param=("sig",))
    proxy.put(path, choose=lambda r: Page(text.format(r.target[-3:]).encode() * 999, FRESH))
    for user in ("ann", "bob"):
        assert (await proxy.get(f"{path}?sig={user}")).body == text.format(user).encode() * 999
    assert not proxy.status["spool_bytes"]


async def test_a_bad_signature_is_refused_to_its_reader_only(unstarted):
    proxy = await unstarted.start(ignore_param=("sig",))
    pages = Page(b"file", FRESH), Page(b"expired", FRESH, 404)
    proxy.put("/f", choose=lambda request: pages[request.target.endswith("bad")])
    assert [(await proxy.get(f"/f?sig={sig}")).status for sig in ("bad", "good")] == [404, 200]
    assert (await proxy.get("/f?sig=bad", Cache_Control="no-cache")).status == 404
    assert ((await proxy.get("/f?sig=more")).body, len(proxy.server.requests)) == (b"file", 3)


@pytest.mark.parametrize(
    "options", [{}, {"fresh_for": 600}, {"fresh_for": 600, "force_fresh": True}]
)
async def test_an_unknown_header_shares_only_on_the_servers_word(unstarted, options):
    proxy = await unstarted.start(**options)
    for path, headers in {"/a": OLD, "/b": OLD | {"Cache-Control": "max-age=0"}}.items():
        proxy.put(path, choose=lambda r, h=headers: Page(r.headers.get("x-key", "all").encode(), h))
        for key in ("ann", None, "bob", None):
            got = await proxy.get(path, **{"X_Key": key} if key else {})
            assert got.body == (key or "all").encode()
    proxy.put("/c", choose=counting(FRESH))
    assert [(await proxy.get("/c", X_Key=key)).body for key in ("secret", "other")] == [b"0"] * 2


async def test_any_header_can_keep_variants_apart_and_stays_off_the_disk(proxy):
    headers = FRESH | {"Vary": "X-Key, Referer"}
    proxy.put("/f", choose=counting(headers))
    asks = [{}, {"X_Key": "hunter2"}, {"X_Key": ""}, {"X_Key": "hunter2", "Referer": "http://a/"}]
    assert [(await proxy.get("/f", **one)).body for one in asks * 2] == [b"0", b"1", b"2", b"3"] * 2
    await proxy.cluster.stop()
    assert b"hunter2" not in (proxy.cluster.root / "state/spool/index.sqlite").read_bytes()


async def test_a_changed_index_ends_the_lifetimes_that_were_guessed(proxy):
    def publish(text, age):
        for name, more in {"/Release": {}, "/a.deb": {}, "/stated": FRESH}.items():
            proxy.put(name, text, {"Last-Modified": date(-age)} | more)

    async def read(*names):
        return [(await proxy.get(name)).body for name in names]

    publish(b"old", 90_000)
    await read("/Release", "/a.deb", "/stated")
    await proxy.get("/Release", Cache_Control="max-age=0")
    publish(b"new", 80_000)
    assert await read("/a.deb") == [b"old"]
    assert (await proxy.get("/Release", Cache_Control="max-age=0")).body == b"new"
    await proxy.configure()
    assert await read("/a.deb", "/stated", "/Release") == [b"new", b"old", b"new"]
    before = len(proxy.server.requests)
    assert (await read("/Release", "/a.deb"), len(proxy.server.requests)) == ([b"new"] * 2, before)


async def test_reloading_a_page_without_validators_ends_no_lifetime(unstarted):
    proxy = await unstarted.start(fresh_for=600)
    proxy.put("/counter", choose=counting({"ETag": None}))
    proxy.put("/f", headers=OLD)
    for _ in range(3):
        await proxy.get("/f")
        await proxy.get("/counter", Cache_Control="max-age=0")
    assert asked(proxy).count("/f") == 1
