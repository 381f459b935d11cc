"""What one mount has, sets or suffers stays with that mount."""

import asyncio
import gzip
import json

import aiohttp
import pytest

from flagged import Flagged
from untidy import Page
from xorcast.wire import caching
from xorcast.wire.hosts import AT
from xorcast.wire.messages import Found
from xorcast.wire.mounts import Map, Mount
from xorcast_client.cache.entries import Entry
from xorcast_client.gateway import cookies, transforms
from xorcast_client.links import linker
from xorcast_server.files.upstream import mirrors, rules
from xorcast_server.web.admin.paths import patterns_of

JSON = {"Content-Type": "application/json"}


@pytest.fixture
async def site(tmp_path):
    site = Flagged(tmp_path)
    async with site.stack:
        yield site


@pytest.mark.smoke
async def test_a_cookie_comes_back_only_to_the_mount_that_set_it(site):
    await site.start(flags="SERVER/r --mount /a=SERVER/a --mount /b=SERVER/b --allow-host PLACE")
    paths = {"r": "", "a": "/a", "b": "/b", "h": f"{AT}{site.server.url[7:]}/h"}
    for name in paths:
        site.server.pages[f"/{name}/in"] = Page(b"", {"Set-Cookie": f"id={name}; Path=/; HttpOnly"})
    async with aiohttp.ClientSession(cookie_jar=aiohttp.CookieJar(unsafe=True)) as browser:
        for name in ("in", "f"):
            for path in paths.values():
                (await browser.get(f"{site.gateways[0].url}{path}/{name}")).release()
    seen = [one.headers.get("cookie") for one in site.server.requests]
    assert seen == [None] * 4 + ["id=r", "id=a", "id=b", None]
    by_proxy = await site.ask(f"{site.server.url}/a/in")
    assert by_proxy.headers["Set-Cookie"] == "id=a; Path=/; HttpOnly"


def test_a_cookies_path_is_the_same_place_at_the_gateway():
    mount = Mount("/m/", ("http://a.example/pub/",))
    for given, moved in [
        ("a=1", "a=1"),
        ("a=1;path = /pub", "a=1; Path=/top/m/"),
        ("a=1; Path=/pub/x; Secure", "a=1; Path=/top/m/x; Secure"),
        ("a=1; Path=/pub/x; Path=/", "a=1; Path=/top/m/x; Path=/top/m/"),
        ("a=1; Path=/pu", None),
        ("a=1; Path=/other/", None),
    ]:
        got = cookies.confined((("Set-Cookie", given),), Map((mount,)), mount, "/top")
        assert dict(got).get("Set-Cookie") == moved
    alone, given = mount._replace(prefix="/"), (("Set-Cookie", "a=1; Path=/other/"),)
    assert cookies.confined(given, Map((alone,)), alone, "") == given


@pytest.mark.smoke
async def test_a_mount_can_be_kept_from_a_login_that_is_meant_for_another(site, tmp_path):
    await site.start(flags="SERVER")
    keys = f'url = "{site.server.url}"\ndrop-request-header = "authorization"'
    (tmp_path / "x.toml").write_text(f'[mount."/"]\n{keys}')
    await site.configure(flags=f"--config {tmp_path}/x.toml")
    await site.get("/f", Authorization="Basic YTpi")
    assert ["authorization" in one.headers for one in site.server.requests] == [False]


@pytest.mark.smoke
async def test_a_login_is_answered_by_the_one_mirror_that_gets_it(site, monkeypatch):
    monkeypatch.setattr(mirrors, "SILENT_TIME", 0.01)
    await site.start(flags="--mount /m=SERVER/first --mount /m=SERVER/second")
    site.server.pages["/second/f"] = Page(b"for strangers")
    site.server.pages["/first/f"] = Page(status=503)
    assert (await site.get("/m/f")).body == b"for strangers"  # the first now goes last
    site.server.pages["/first/f"] = Page(b"for ann")
    answer = site.server._answer

    async def slowly(page, *rest):
        await asyncio.sleep(0.05 * (page.body == b"for ann"))
        return await answer(page, *rest)

    monkeypatch.setattr(site.server, "_answer", slowly)
    for login in ({"Authorization": "Bearer ann"}, {"Cookie": "id=ann"}):
        assert (await site.get("/m/f", **login)).body == b"for ann"


def test_no_password_can_be_tried_against_what_is_stored(monkeypatch):
    varying = (("Vary", "Authorization"),)
    entry = Entry.new("/f", Found(0, 1, 0, b"v", b"", b"")._replace(headers=varying), 0, 1)

    def stored(login):
        asked = (("Authorization", login),)
        return (
            entry.asker_of(asked)[-16:],
            entry.variant_of(asked),
            rules.remembered(asked, varying),
        )

    before = stored("Basic YTpi")
    assert before == stored("Basic YTpi") and not {*before} & {*stored("Basic YTpj")}
    monkeypatch.setattr(caching, "_OF_THIS_RUN", b"another")
    assert not {*before} & {*stored("Basic YTpi")}


def test_a_purge_takes_a_file_by_each_of_its_mounts():
    whole = Mount("/all/", ("http://a.example/",))
    part = Mount("/deb/", ("http://b.example/", "http://a.example/pub/"))
    library = Map((whole, part, Mount("/other/", ("http://a.example/pub2/",))))
    names = ["/all/pub/f", "/deb/f", "/all/pub/g", "/deb/g", "/all/f", "/other/f"]
    for path, count in [
        *(("/deb/f", 2), ("/all/pub/f", 2), ("http://b.example/f", 2)),
        *(("/deb/*", 4), ("/all/pub/*", 4), ("/all/*", 6)),
    ]:
        patterns = patterns_of([path], library)
        assert [name for name in names if name in patterns] == names[:count], path


@pytest.mark.smoke
async def test_a_body_that_keeps_its_links_is_logged_once_for_each_reason(
    site, monkeypatch, caplog
):
    monkeypatch.setattr(transforms, "MAX_SIZE", 1000)
    monkeypatch.setattr(linker, "MAX_LINKS", 1)
    await site.start(flags="--mount /a=SERVER/pub --mount /b=SERVER/pub")
    site.put("/many.m3u8", b"/pub/x\n" * 2)
    site.put("/long.m3u8", b"#" * 1001)
    site.put("/packed.m3u8", gzip.compress(b"#" * 1001), {"Content-Encoding": "gzip"})
    site.put("/open.m3u8", b"#" * 1001, {"Cache-Control": "private"}, framing="chunked")
    for name in ("a/many", "a/long", "a/packed", "b/open") * 2:
        assert (await site.get(f"/{name}.m3u8")).status == 200
    lines = [line for line in caplog.messages if "keeps its links" in line]
    for line, words in zip(lines, ("than 1 links", "MiB", "gzip", "below /b/"), strict=True):
        assert words in line


@pytest.mark.smoke
async def test_an_endless_feed_of_json_is_not_waited_for(site):
    await site.start(flags="SERVER/pub")
    headers = JSON | {"Cache-Control": "no-store", "ETag": None}
    site.put("/feed", b"{}\n{}\n", headers, framing="chunked", pause=(3, asyncio.Event()))
    async with asyncio.timeout(10), site.open("/feed") as response:
        assert await response.content.readline() == b"{}\n"
    package = {"dist": {"tarball": f"{site.server.url}/pub/x.tgz"}}
    site.put("/x", json.dumps(package).encode(), headers, framing="chunked")
    got = await site.get("/x", User_Agent="yarn/1.22 npm/? node/v20")
    assert json.loads(got.body)["dist"]["tarball"] == f"{site.gateways[0].url}/x.tgz"


async def test_a_stalled_mount_leaves_room_for_the_large_bodies_of_another():
    stage, inside, done = transforms.Transforms(), [], asyncio.Event()

    async def hold(address, mount):
        async with stage.room(address, mount):
            inside.append(mount)
            await done.wait()

    tasks = [asyncio.create_task(hold(address, "/stalled/")) for address in "aaaabbbbcc"]
    tasks += [asyncio.create_task(hold(address, "/other/")) for address in "ab"]
    await asyncio.sleep(0)
    assert inside == ["/stalled/"] * 4 + ["/other/"] * 2
    done.set()
    await asyncio.gather(*tasks)


@pytest.mark.smoke
async def test_a_redirect_to_a_hidden_path_does_not_lead_to_the_mount_that_hides_it(site):
    await site.start(flags="SERVER/pub --mount /in=SERVER/other --mount /also=SERVER/pub/in/a")
    for path, expected in [("in/f?q", f"{site.server.url}/pub/in/f?q"), ("in/a/f", "./also/f")]:
        site.put("/f", b"", {"Location": f"/pub/{path}"}, 302)
        assert (await site.get("/f")).headers["Location"] == expected
