"""Mounts and allowed hosts, by their paths and through a gateway as a reader's proxy."""

import asyncio
from urllib.parse import urljoin

import pytest

from cluster import eventually
from flagged import Flagged, mounts_of
from made_up_net import PUBLIC, Net
from untidy import Page, noise
from xorcast.errors import ForbiddenError, NotFoundError, UserError
from xorcast.wire.hosts import AT
from xorcast.wire.messages import Get, Stat
from xorcast_client.files import outage
from xorcast_client.gateway import readers
from xorcast_io import runtime
from xorcast_server.files.upstream.connections import OF_EACH_SITE, Connections

FRESH = {"Cache-Control": "max-age=600"}


@pytest.fixture
def net(monkeypatch):
    return Net(monkeypatch)


@pytest.fixture
async def start(tmp_path, net):
    """Port 80 of every host in `public`, and of lan.example, leads to the one server."""

    async def start(flags, *public, gateways=1):
        await site.start(gateways, flags=flags)
        net.names |= {host: [PUBLIC] for host in public} | {"lan.example": ["10.1.2.3"]}
        net.routes = {(address, 80): site.server.port for address in (PUBLIC, "10.1.2.3")}
        net.dialled.clear()
        return site

    site = Flagged(tmp_path)
    async with site.stack:
        yield start


def left_loopback(net):
    return [place for place in net.dialled if place[0] != "127.0.0.1"]


async def test_a_file_has_one_identity_by_every_way_and_also_in_an_outage(
    start, tmp_path, monkeypatch
):
    monkeypatch.setattr(outage, "STALE_AFTER", 0.05)
    (tmp_path / "lessons").mkdir()
    (tmp_path / "lessons/a b").write_bytes(b"local")
    flags = f"--mount /school/lessons={tmp_path}/lessons --allow-host *.example.org"
    flags += " --mount /deb=http://a.example.org/pub --mount /deb=https://mirror.example:8443/m"
    site = await start(flags, "a.example.org", "b.example.org")
    mounted = site.put("/f", noise(500, 1), FRESH).body
    allowed = (site.server.pages.setdefault("/g", Page(noise(500, 2), FRESH))).body
    ways = dict.fromkeys(["/deb/f", "/d%65b/f", f"{AT}a.example.org/pub/f"], mounted)
    ways |= dict.fromkeys(
        ["http://A.example.org:80/pub/f", "http://mirror.example:8443/m/f"], mounted
    )
    ways |= dict.fromkeys(["http://b.example.org/x/../g", f"{AT}B.example.org.:80/g"], allowed)
    ways["/school/lessons/a%20b?ignored"] = b"local"
    for connected in (True, False):
        for way, body in ways.items():
            assert (await site.ask(way))[::2] == (200, body), (way, connected)
        for path in ("/deb", "/school/lessons"):
            got = await site.ask(path)
            assert (got.status, urljoin(path, got.headers["Location"])) == (301, f"{path}/")
        assert (await site.ask("http://other.example/pub/f")).status == 403
        if connected:
            assert b'href="deb/"' in (await site.ask("/")).body
            await site.cluster.stop()
    asked = [(one.headers["host"], one.target) for one in site.server.requests]
    assert asked == [("a.example.org", "/pub/f"), ("b.example.org", "/g")]


async def test_another_host_is_refused_by_the_gateway_and_again_by_the_origin(start, net):
    site = await start("--allow-host *.example.org,lan.example:8080", "a.example.org")
    others = ["other.example", "example.org", "a.example.org:81", "lan.example", "127.1", "[::1]"]
    others += [site.server.url[7:], "me@a.example.org", "a.example.org@other.example"]
    for host in others:
        for way in (f"http://{host}/", f"{AT}{host}/"):
            got = await site.ask(way)
            assert (got.status, b"--allow-host" in got.body) == (403, True), way
    assert b"--allow-host other.example:81," in (await site.ask("http://other.example:81/")).body
    assert not site.files().connection.requests.answers
    names = [f"{AT}{host}/" for host in (*others, "a.example.org:80", "a.example.org%2f")]
    names += [AT, f"{AT}a.example.org", f"{AT}/a.example.org/", f"{AT[1:]}other.example/"]
    names += [f"{AT}a.example.org/../other.example/", "/%2exorcast-at/other.example/"]
    for name in names:
        for request in (Stat(0, name, (("Host", "a.example.org"),)), Get(0, name, 0)):
            with pytest.raises((ForbiddenError, NotFoundError)):
                await site.files().ask(request)
    assert (net.looked_up, left_loopback(net), site.server.requests) == ([], [], [])


async def test_a_private_address_needs_its_host_named_in_full(start, net):
    site = await start("--allow-host *.example,lan.example")
    net.names |= {"near.example": ["10.1.2.3"], "self.example": ["127.0.0.1"]}
    for host in ("near.example", "self.example", "near.example:443"):
        got = await site.ask(f"http://{host}/f")
        assert (got.status, b"--allow-host" in got.body) == (403, True)
    assert not net.dialled
    assert (await site.ask("http://lan.example/f")).body == b"nothing here"


async def test_a_redirect_of_an_allowed_host_is_left_to_the_reader(start, net):
    flags = "--mount /m=SERVER/pub --allow-redirect SERVER/pub --allow-host *.example"
    site = await start(flags, "a.example")
    net.names["near.example"] = ["10.1.2.3"]
    for number, (given, expected, status) in enumerate([
        ("/b?c", "http://a.example/b?c", 404),
        ("https://near.example/", "http://near.example:443/", 403),
        ("http://near.example/", "http://near.example/", 403),
        ("http://10.1.2.3/", "http://10.1.2.3/", 403),
        (f"{site.server.url}/pub/f", f"{site.server.url}/pub/f", 404),
    ]):  # fmt: skip
        site.server.pages[f"/{number}"] = Page(b"", {"Location": given}, 302)
        site.server.requests.clear()
        got = await site.ask(url := f"http://a.example/{number}")
        assert (got.status, urljoin(url, got.headers["Location"])) == (302, expected)
        assert len(site.server.requests) == 1
        assert (await site.ask(expected)).status == status
    assert set(left_loopback(net)) == {(PUBLIC, 80)}


async def test_credentials_reach_only_the_server_that_they_were_meant_for(start, monkeypatch):
    monkeypatch.setenv("XORCAST_UPSTREAM_AUTH", "Bearer origins")
    flags = "http://a.example/ --mount /=http://b.example/ --allow-host c.example"
    site = await start(flags, "a.example", "b.example", "c.example")
    for way, lines, expected in [
        ("http://a.example/", ["Authorization: mine"], ("a.example", "mine")),
        ("http://b.example/", ["Authorization: mine"], ("a.example", "Bearer origins")),
        ("http://c.example/", ["Authorization: mine"], ("c.example", "mine")),
        (f"{AT}c.example/", ["Authorization: mine"], ("c.example", None)),
        ("http://c.example/", ["Proxy-Authorization: mine"], ("c.example", None)),
    ]:
        await site.ask(way, *lines)
        sent = site.server.requests.pop().headers
        assert (sent["host"], sent.get("authorization")) == expected, way
        assert "proxy-authorization" not in sent


async def test_a_host_that_is_no_longer_allowed_is_served_from_no_cache(start):
    site = await start("--allow-host a.example,b.example", "a.example", "b.example")
    site.server.pages["/f"] = Page(b"old", FRESH)
    for host in "ab":
        assert (await site.ask(f"http://{host}.example/f")).body == b"old"
    await site.configure(flags="--allow-host b.example")
    await eventually(lambda: site.files().map.hosts == ("b.example",))
    assert (await site.ask("http://a.example/f")).status == 403
    with pytest.raises(ForbiddenError):
        await site.files().stat(f"{AT}a.example/f")
    assert ((await site.ask("http://b.example/f")).body, len(site.server.requests)) == (b"old", 2)
    assert site.cluster.service.app.status()["mounts"][0]["urls"] == ["b.example"]


async def test_a_stalled_host_leaves_a_gateways_places_for_the_others(start, monkeypatch):
    monkeypatch.setattr(readers, "MAX_RESPONSES", 2)
    monkeypatch.setattr(readers, "SPARE_RESPONSES", 0)
    site = await start("--allow-host *.example", "a.example", "b.example")
    site.server.pages["/stall"] = Page(raw=b"", pause=(0, asyncio.Event()))
    stalled = [asyncio.create_task(site.ask(f"http://a.example/stall?{n}")) for n in range(3)]
    await eventually(lambda: len(site.server.requests) == 2)
    assert (await site.ask("http://b.example/")).status == 404
    assert len(site.server.requests) == 3
    await runtime.cancel(*stalled)


async def test_a_stalled_host_leaves_connections_for_the_others():
    pool = Connections(limit := 2 * OF_EACH_SITE)
    for _ in range(limit):
        await pool.take(0, "slow")
    waiting = asyncio.create_task(pool.take(0, "slow"))
    await asyncio.sleep(0)
    for number in range(limit):
        await pool.take(0, f"host {number}")
    assert (waiting.done(), pool.has_room(0, "another"), pool.has_room(1, "slow")) == (0, 0, 1)
    waiting.cancel()


def test_the_flags_for_mounted_servers_do_not_reach_allowed_hosts(tmp_path):
    (config := tmp_path / "x.toml").write_text(
        'allow-host = ["a.example", "*.b.example:81"]\nupstream-proxy = "http://p.example:1"\n'
        'allow-post = "/x"\n[mount."/m"]\nurl = "http://m.example"\nupstream-proxy = "none"'
    )
    mounted, allowed = mounts_of(f"--config {config} --allow-redirect http://r.example").values()
    assert allowed.url.patterns == ("a.example", "*.b.example:81")
    assert (allowed.upstream_proxy.url, bool(mounted.upstream_proxy)) == ("http://p.example:1", 0)
    assert (allowed.allow_post, allowed.allow_redirect, mounted.allow_post) == ((), (), ("/x",))
    assert not mounts_of(f"--config {config} --upstream-proxy none")[AT].upstream_proxy
    for flags in ("--allow-host a.example --allow-post /x", "--allow-host *"):
        with pytest.raises(UserError, match=flags.split()[-2]):
            mounts_of(flags)
