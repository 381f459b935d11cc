"""Private stays private, and the origin fetches only what its operator has allowed."""

import asyncio
import logging
import ssl

import pytest

from certificate import write_certificate
from cluster import eventually
from untidy import SLICE, Page, noise
from xorcast.errors import NotFoundError, UserError
from xorcast_io import channel
from xorcast_server.files.upstream.site import Prefix, checked_target

FRESH = {"Cache-Control": "public, max-age=600"}
PRIVATE = [
    ({"Cache-Control": "no-store"}, {}),
    ({"Cache-Control": 'max-age=600, Private="x"'}, {}),
    (FRESH | {"Set-Cookie": "id=1"}, {}),
    (FRESH | {"Vary": "*"}, {}),
    ({"Cache-Control": "max-age=600"}, {"Authorization": "Bearer mine"}),
    (FRESH, {"Cookie": "id=1"}),
    (FRESH, {"Cache_Control": "no-store"}),
]


async def test_a_private_response_reaches_no_second_client_and_no_cache(unstarted, monkeypatch):
    proxy = await unstarted.start(2)
    driver, overheard, enqueue = proxy.cluster.driver, [], channel.Channel._enqueue
    other = driver.peers[proxy.gateways[1].gateway.status()["seat"]].channel

    def watch(self, message):
        overheard.extend([message] * (self is other))
        enqueue(self, message)

    monkeypatch.setattr(channel.Channel, "_enqueue", watch)
    monkeypatch.setattr(other, "send_frame", overheard.append)
    publish = driver.fanout.publish
    monkeypatch.setattr(driver.fanout, "publish", lambda f: (overheard.append(f), publish(f)))
    for number, (headers, asked) in enumerate(PRIVATE):
        for size in (10, 100_000, SLICE + 10):
            page = proxy.put(path := f"/{chr(97 + number)}/{size}x", noise(size, number), headers)
            got = await proxy.get(path, **asked)
            assert (got.status, got.body) == (200, page.body)
            assert got.headers.get("Set-Cookie") == headers.get("Set-Cookie")
            assert (await proxy.get(path, Range="bytes=3-", **asked))[::2] == (206, page.body[3:])
    assert not overheard
    assert not proxy.cluster.origin.directory.entries and not proxy.status["spool_bytes"]
    assert not [g for g in proxy.gateways if g.gateway.status()["cache_bytes"]]
    totals = driver.totals()
    assert totals.wire > totals.payload == totals.requested == 7 * (2 * (SLICE + 100_020) - 9)
    # The watch does see what is shared.
    proxy.put("/public", headers=FRESH)
    await proxy.get("/public")
    assert overheard


async def test_simultaneous_askers_each_get_their_own_private_response(unstarted):
    proxy = await unstarted.start(2)
    count = iter(range(99))
    proxy.put("/me", choose=lambda _: Page(b"%d" % next(count), {"Cache-Control": "private"}))
    got = await asyncio.gather(*(proxy.get("/me", n % 2) for n in range(6)))
    assert sorted(one.body for one in got) == [b"%d" % n for n in range(6)]


async def test_credentials_bypass_what_is_stored_and_leave_nothing_behind(proxy):
    fresh = {"Cache-Control": "max-age=600"}
    proxy.put("/f", choose=lambda r: Page(r.headers.get("authorization", "all").encode(), fresh))
    for asked in ("ann", None, "bob", None):
        got = await proxy.get("/f", **{"Authorization": asked} if asked else {})
        assert got.body == (asked or "all").encode()


async def test_a_response_that_turns_private_is_shared_no_more(proxy):
    page = proxy.put("/f", headers={"Cache-Control": "max-age=0"})
    await proxy.get("/f")
    page.headers["Set-Cookie"] = "id=1"  # on the 304
    assert (await proxy.get("/f")).headers["Set-Cookie"] == "id=1"
    await proxy.server.stop()
    assert (await proxy.get("/f")).status == 502


async def test_a_private_body_that_is_cut_short_or_left_shows_it(proxy):
    private = {"Cache-Control": "private"}
    proxy.put("/cut", headers=private, framing="chunked", ranges=False, cut=90_000)
    assert (await proxy.get("/cut")).body is None
    proxy.put("/long", noise(8 << 20), private, ranges=False)
    async with proxy.open("/long") as response:
        await response.content.readexactly(10)
    await eventually(lambda: not proxy.gateways[0].gateway.readers.open)
    assert proxy.cluster.driver.totals().payload < 4 << 20


@pytest.mark.parametrize(
    "name",
    [
        *("/../s", "/a/..", "/%2e%2E/s", "/.%2e/s", "/..%2fs", "/a%2f..%2f..%2fs", "/%252e%252e/s"),
        *("/..%5cs", "/..\\s", "/..;x/s", "/.. /s", "/..%3f", "/%c0%ae%c0%ae/s", "/%e0%80%ae./s"),
        *("/%u002e%u002e/s", "/a%00", "/%2525252525252e", "../s", "/" + "a" * 5000),
    ],
)
def test_no_name_leaves_the_prefix(name):
    with pytest.raises(NotFoundError):
        checked_target(name)


@pytest.mark.parametrize(
    ("url", "target"),
    [
        ("HTTP://Files.example:80/pub/a?b#c", "/a?b"),
        ("http://files.example/public", None),
        ("http://files.example/pub/%2e%2e/s", None),
        ("http://files.example:81/pub/a", None),
        ("https://files.example/pub/a", None),
        ("http://files.example.other.example/pub/a", None),
        ("http://files.example@other.example/pub/a", None),
        ("file:///pub/a", None),
        ("http://[/pub/a", None),
    ],
)
def test_what_lies_below_a_prefix(url, target):
    assert Prefix.parse("http://files.example/pub").target_of(url) == target


def test_a_password_in_the_url_is_refused_and_not_repeated():
    with pytest.raises(UserError, match="--upstream-auth-file") as caught:
        Prefix.parse("http://me:hunter2@127.0.0.1/")
    assert "hunter2" not in str(caught.value)


async def test_no_path_header_or_playlist_sends_the_origin_elsewhere(proxy):
    other = await proxy.another_server()
    host = f"127.0.0.1:{other.port}"
    uris = ["a.ts", f"{other.url}/x.ts", f"//{host}/x.ts", "../x.ts", "%2e%2e/x.ts", "b.ts"]
    lines = "".join(f"#EXTINF:1,\n{uri}\n" for uri in uris)
    proxy.put("/l.m3u8", f"#EXTM3U\n#EXT-X-TARGETDURATION:1\n{lines}#EXT-X-ENDLIST\n".encode())
    proxy.put("/a.ts"), proxy.put("/b.ts")
    await proxy.get("/b.ts")
    for target in ("/l.m3u8", "/a.ts", f"//{host}/x", f"/@{host}/x", "/%2e%2e/x", "/..%2fx"):
        await proxy.get(target, Host=host, X_Forwarded_Host=host, X_Original_URL="/x")
    await eventually(lambda: proxy.cluster.origin.scheduler.ahead)
    assert not other.requests
    for target, headers in proxy.server.requests:
        assert target.startswith("/pub/") and "2e" not in target and ".." not in target
        assert headers["host"] == f"127.0.0.1:{proxy.server.port}"
        assert not [name for name in headers if name.startswith("x-")]


async def test_redirects_are_followed_only_where_allowed_and_without_credentials(unstarted, caplog):
    caplog.set_level(logging.DEBUG)
    mirror = await unstarted.another_server()
    allowed = (Prefix.parse(f"{mirror.url}/ok"),)
    proxy = await unstarted.start(allow_redirect=allowed, upstream_auth="me:hunter2")
    mirror.pages["/ok/f"] = page = Page(noise(SLICE + 10), FRESH)
    mirror.pages["/ok/loop"] = Page(b"", {"Location": "loop"}, 302)
    for name, there in {"f": "ok/f", "no": "no/f", "up": "ok/%2e%2e/f", "loop": "ok/loop"}.items():
        proxy.put(f"/{name}", b"", {"Location": f"{mirror.url}/{there}"}, 302)
    assert (await proxy.get("/f")).body == (await proxy.get("/f", Cookie="a=b")).body == page.body
    assert [(await proxy.get(path)).status for path in ("/no", "/up", "/loop")] == [302, 302, 502]
    assert [request.target for request in mirror.requests] == ["/ok/f"] * 2 + ["/ok/loop"] * 5
    assert not [r for r in mirror.requests if {"authorization", "cookie"} & r.headers.keys()]
    secret = "bWU6aHVudGVyMg=="
    assert {r.headers["authorization"] for r in proxy.server.requests} == {f"Basic {secret}"}
    shown = caplog.text + str(proxy.cluster.service.app.status())
    assert secret not in shown and "hunter2" not in shown


async def test_tls_is_verified(unstarted, tmp_path):
    certificate = write_certificate(tmp_path / "server.pem")
    tls = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    tls.load_cert_chain(certificate)
    proxy = await unstarted.start(tls=tls)
    page = proxy.put("/f")
    got = await proxy.get("/f")
    assert got.status == 502 and b"not trusted" in got.body and not proxy.server.requests
    await proxy.configure(upstream_ca_file=certificate)
    assert (await proxy.get("/f")).body == page.body
