"""Folders and web servers behind one origin."""

import asyncio
import re

import pytest

from browser import CHROMIUM, DRIVER, browsing
from cluster import CHUNK, eventually
from commands import xorcast
from untidy import Page, date, noise
from xorcast_server.files.upstream.site import Prefix
from xorcast_server.pushing import looking
from xorcast_server.upkeep import url_list

A, B, C, D = (noise(2 * CHUNK + 1, seed) for seed in "abcd")
FRESH = {"Cache-Control": "max-age=600"}


def silent():
    return Page(raw=b"", pause=(0, asyncio.Event()))


async def links_in(fleet, path):
    return re.findall(r'href="([^"]*)"', (await fleet.get("north", path)).decode())


async def test_each_path_gets_the_file_of_its_own_mount(fleet):
    one = await fleet.server({"/f": Page(A, FRESH), "/in/f": Page(B, FRESH)})
    other = await fleet.server({"/f": Page(C, FRESH)})
    root = fleet.folder("root", {"f": B, "one/f": D, "other": D, "deep/g": D})
    inner = fleet.folder("inner", {"f": D, "é d/f": A})
    mounts = {"/one/": fleet.web(one), "/other/": fleet.web(other), "/one/in/": inner}
    await fleet.start("north", folder=root.root, mounts=mounts | {"/deep/er/again/": inner})
    expected = {"/f": B, "/one/f": A, "/other/f": C, "/one/in/f": D, "/deep/er/again/f": D}
    expected |= {"/one/in/%C3%A9%20d/f?v=1": A, "/deep/g": D, "/one/g": 404}
    assert {path: await fleet.get("north", path) for path in expected} == expected
    assert await links_in(fleet, "/") == ["deep/", "f", "one/", "other/"]
    assert await links_in(fleet, "/deep") == ["../", "er/", "g"]
    assert await links_in(fleet, "/deep/er") == ["../", "again/"]
    assert await links_in(fleet, "/one/in") == ["../", "f", "%C3%A9%20d/"]
    assert [request.target for request in other.requests] == ["/f"]

    status = fleet.cluster.service.app.status()
    assert list(fleet.mounts) == ["/", "/deep/er/again/", "/one/", "/one/in/", "/other/"]
    assert [fleet.mounts[path]["requests"] for path in ("/one/", "/other/")] == [2, 1]
    assert status["upstream_server"]["requests"] == 3
    async with fleet.http.get(f"{fleet.url}/-/metrics") as response:
        assert 'xorcast_origin_mount_requests_total{path="/one/"} 2.0' in await response.text()


@pytest.mark.smoke
async def test_each_mount_has_its_own_rules_and_redirects(fleet):
    far = await fleet.server({"/l.m3u8": Page(b"#EXTM3U\n#EXT-X-ENDLIST\n")})
    pages = {"/f": Page(A), "/moved": Page(b"", {"Location": "/f"}, 302)}
    pages["/l.m3u8"] = Page(b"", {"Location": f"{far.url}/l.m3u8"}, 302)
    server, away = await fleet.server(pages), (Prefix.parse(far.url),)
    own = fleet.web(server, fresh_for=600, ignore_param=("s",), upstream_auth="Bearer T")
    mounts = {"/own/": own, "/plain/": fleet.web(server, allow_redirect=away)}
    await fleet.start("north", folder=None, mounts=mounts)
    for path in ("/own/f?s=1", "/own/f?s=2", "/plain/f?s=1", "/plain/f?s=2"):
        assert await fleet.get("north", path) == A
    asked = [(one.target, one.headers.get("authorization")) for one in server.requests]
    assert asked == [("/f?s=1", "Bearer T"), ("/f?s=1", None), ("/f?s=2", None)]
    async with fleet.http.get(fleet.sites["north"].url + "/own/moved") as response:
        assert (response.url.path, await response.read()) == ("/own/f", A)
    async with fleet.http.get(fleet.sites["north"].url + "/plain/l.m3u8") as response:
        assert (response.status, response.url.parts[1:3]) == (200, ("plain", ".xorcast-to"))
    key = response.url.parts[3]
    assert await fleet.get("north", f"/own/.xorcast-to/{key}/l.m3u8") == 404
    assert key not in str(fleet.cluster.service.app.status())
    assert await fleet.get("north", "/f") == 404


@pytest.mark.smoke
async def test_a_silent_server_delays_no_other_mount(fleet):
    slow = await fleet.server({f"/{n}": silent() for n in range(200)})
    quick = await fleet.server({"/f": Page(A), "/own": Page(B, {"Cache-Control": "private"})})
    mounts = {"/slow/": fleet.web(slow, upstream_timeout=3600), "/quick/": fleet.web(quick)}
    await fleet.start("north", folder=fleet.folder("root", {"f": C}).root, mounts=mounts)
    port = int(fleet.sites["north"].url.rpartition(":")[2])
    for number in range(200):
        _, writer = await asyncio.open_connection("127.0.0.1", port)
        fleet.stack.callback(writer.close)
        writer.write(b"GET /slow/%d HTTP/1.1\r\nHost: x\r\n\r\n" % number)
    await eventually(lambda: len(slow.requests) == 144)  # all that one address may have open
    assert [await fleet.get("north", p) for p in ("/quick/f", "/quick/own", "/f")] == [A, B, C]
    await slow.stop()


@pytest.mark.smoke
async def test_a_changed_file_ends_the_guessed_lifetimes_of_its_own_mount_alone(fleet):
    def server():
        old = {"Last-Modified": date(-864_000)}
        return fleet.server(
            {"/f": Page(A, old), "/i": Page(B, old | {"Cache-Control": "no-cache"})}
        )

    outer, inner = await server(), await server()
    await fleet.start("north", folder=fleet.web(outer), mounts={"/in/": fleet.web(inner)})
    for changing, path, calm in (outer, "/i", inner), (inner, "/in/i", outer):
        for one in ("/f", "/in/f", path):
            await fleet.get("north", one)
        changing.pages["/i"] = Page(C, {"Last-Modified": date(-5)})
        assert await fleet.get("north", path) == C
        await eventually(lambda: path[:-1] in fleet.files("north").catalogue.doubted)  # noqa: B023
        changing.requests.clear(), calm.requests.clear()
        before = fleet.cluster.service.app.status()["totals"]["payload"]
        assert await fleet.get("north", "/f") == await fleet.get("north", "/in/f") == A
        assert ([one.target for one in changing.requests], calm.requests) == (["/f"], [])
        assert fleet.cluster.service.app.status()["totals"]["payload"] == before


@pytest.mark.smoke
@pytest.mark.parametrize("prefix", ["/", "/m/"])
async def test_a_mount_with_another_url_serves_nothing_of_the_former(fleet, prefix):
    same = FRESH | {"ETag": '"1"'}
    old, new, kept = [
        await fleet.server({name: Page(data, same) for name in ("/f", "/pin")})
        for data in (A, B, C)
    ]

    def library(*servers):
        return {"folder": None, "mounts": {prefix: fleet.web(*servers), "/k/": fleet.web(kept)}}

    async def read():
        return [await fleet.get("north", p) for p in (f"{prefix}f", f"{prefix}pin", "/k/f")]

    await fleet.start("north", **library(old))
    await fleet.push(f"{prefix}pin", pin=True)
    assert await read() == [A, A, C]
    await fleet.restart(**library(new))
    assert await read() == [B, B, C]
    assert len(kept.requests) == 1
    asked = len(new.requests)
    await fleet.restart(**library(old, new))  # a further mirror changes nothing
    await fleet.join("south")
    assert await fleet.get("south", f"{prefix}f") == B
    assert "/f" not in [request.target for request in new.requests[asked:]]


@pytest.mark.smoke
async def test_a_new_mount_hides_what_a_gateway_knew_there_and_nothing_else(fleet):
    server = await fleet.server({"/f": Page(A, FRESH), "/m/f": Page(B, FRESH)})
    await fleet.start("north", folder=fleet.web(server), state_dir=None)
    assert [await fleet.get("north", path) for path in ("/f", "/m/f")] == [A, B]
    await fleet.restart(mounts={"/m/": fleet.web(server)})
    assert await fleet.get("north", "/f") == A
    assert (len(server.requests), fleet.cluster.origin.counts.payload) == (2, 0)
    assert await fleet.get("north", "/m/f") == A


@pytest.mark.smoke
async def test_pushes_pins_and_purges_cross_mounts(fleet):
    one, other = [await fleet.server({"/f": Page(data, FRESH)}) for data in (A, B)]
    mounts = {"/w/one/": fleet.web(one), "/other/": fleet.web(other)}
    mounts["/w/local/"] = fleet.folder("local", {"d/f": C})
    await fleet.start("north", folder=fleet.folder("root", {"f": D}).root, mounts=mounts)
    await fleet.push("/", f"{one.url}/f", "/other/f", pin=True)
    assert sorted(fleet.cluster.driver.pushes.pinned()) == [
        "/other/f",
        "/w/one/f",
        "f",
        "w/local/d/f",
    ]
    assert [fleet.holders(data) for data in (A, B, C)] == [{"north", "state"}] * 2 + [{"north"}]
    _, answer = await fleet.call("purge", paths=["/w/*"])
    assert (answer["files"], answer["still_in_library"]) == (2, ["/w/local/d/f"])
    await eventually(lambda: not fleet.holders(A) | fleet.holders(C))
    assert [fleet.holders(B), fleet.holders(D)] == [{"north", "state"}, {"north"}]
    assert (await fleet.call("unpin", paths=["/"]))[1]["files"] == 2
    status, answer = await fleet.call("pushes", paths=["http://elsewhere.example/f"])
    assert status == 400 and "not below any mount" in answer["error"]


@pytest.mark.smoke
async def test_a_silent_server_holds_up_no_other_mounts_pins(fleet, monkeypatch):
    monkeypatch.setattr(looking, "FOLDER_INTERVAL", 0.05)
    monkeypatch.setattr(looking, "WEB_INTERVAL", 0.05)
    monkeypatch.setattr("xorcast_server.core.pushes.sending._MOST_UNTOLD", 4)
    names = [f"/{number}" for number in range(12)]
    slow = await fleet.server({name: Page(name.encode()) for name in names})
    mounts = {"/slow/": fleet.web(slow, upstream_timeout=3600)}
    await fleet.start("north", folder=fleet.folder("root", {"f": A}).root, mounts=mounts)
    await fleet.push(*(f"/slow{name}" for name in names), pin=True)
    await fleet.push("/f", pin=True)
    slow.pages = {name: silent() for name in names}
    south = await fleet.join("south")
    fleet.folder("root", {"f": B})
    await eventually(lambda: fleet.holders(B) == {"north", "south"})
    await eventually(lambda: south.catalogue.has_whole("f"))


@pytest.mark.smoke
async def test_a_list_is_prefetched_from_the_mounts_that_answer(fleet, monkeypatch):
    monkeypatch.setattr(url_list, "_LATE_TIME", 0.5)
    slow = await fleet.server({f"/{number}": silent() for number in range(8)})
    quick = await fleet.server({"/f": Page(A, FRESH)})
    mounts = {"/slow/": fleet.web(slow, upstream_timeout=3600), "/quick/": fleet.web(quick)}
    mounts["/local/"] = fleet.folder("local", {"f": B, "unlisted": C})
    lines = [*(f"/slow/{number}" for number in range(8)), f"{quick.url}/f", "local/f"]
    (listed := fleet.root / "list").write_text("\n".join(lines))
    wishes = {"prefetch": True, "prefetch_list": listed, "clients": 1}
    await fleet.start("north", folder=None, mounts=mounts, **wishes)
    await eventually(lambda: "north" in fleet.holders(A) & fleet.holders(B))
    assert not fleet.holders(C)


@pytest.mark.smoke
@pytest.mark.skipif(not (CHROMIUM and DRIVER), reason="needs chromium and its driver")
async def test_the_page_and_the_command_show_each_mount(fleet):
    dead, alive = await fleet.server(), await fleet.server({"/f": Page(noise(2048))})
    await dead.stop()
    await fleet.start("north", mounts={"/m/": fleet.web(dead, alive)})
    await fleet.get("north", "/m/f")
    source = f"{dead.url}/ (passed over), {alive.url}/"
    rows = [["/", "a folder", "", "", ""], ["/m/", source, "2", "2.0 KiB", "1"]]
    done = await asyncio.to_thread(xorcast, "status", fleet.url)
    assert f"/m/ {source} 2 2.0 KiB 1" in " ".join(done.stdout.split())
    read = "return [...mounts.rows].map((row) => [...row.cells].map((cell) => cell.innerText));"
    async with browsing(fleet.root / "profile") as browser, asyncio.timeout(60):
        await browser.call("/url", url=fleet.url)
        while not (shown := await browser.run(read)):
            await asyncio.sleep(0.2)
        assert (shown, await browser.errors()) == (rows, [])
