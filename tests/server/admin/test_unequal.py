"""Gateways with a size of their own, from end to end."""

import asyncio
from fractions import Fraction

import pytest

from cluster import CHUNK, eventually
from untidy import Page, Untidy, noise
from xorcast_cli.main import main
from xorcast_client.assembly import assembled
from xorcast_client.files import outage, trimming
from xorcast_client.link.contact import make_contact
from xorcast_server.files.upstream.options import UpstreamOptions
from xorcast_server.files.upstream.site import Prefix

pytestmark = pytest.mark.smoke
HALF = Fraction(1, 2)


async def cost(fleet, site, files):
    """The payload for reading them all."""
    before = fleet.cluster.origin.counts.payload
    for path, data in files.items():
        assert await fleet.get(site, path) == data
    return fleet.cluster.origin.counts.payload - before


def library(fleet, count):
    """Without numbers, from which a gateway would guess."""
    return {f"/{name}": fleet.cluster.write(name, 2 * CHUNK) for name in "abcdefgh"[:count]}


async def test_a_larger_site_serves_what_it_overheard_until_a_purge(fleet, monkeypatch):
    monkeypatch.setattr(outage, "STALE_AFTER", 0.01)
    await fleet.start("north", cache_size=8 * CHUNK, share=HALF)
    large, files = await fleet.join("large", cache_size=40 * CHUNK), library(fleet, 8)
    assert await cost(fleet, "north", files) == 16 * CHUNK
    await eventually(lambda: all(large.catalogue.has_whole(path[1:]) for path in files))
    assert await cost(fleet, "large", files) == 0
    assert await cost(fleet, "north", files) == 16 * CHUNK // 2

    assert (await fleet.call("purge", paths=["/a"]))[0] == 200
    assert fleet.holders(files["/a"]) == fleet.holders(files["/a"][CHUNK:]) == set()
    await fleet.cluster.stop()
    assert await fleet.get("large", "/b") == files["/b"]


async def test_a_purge_reaches_chunks_that_a_larger_site_cannot_name(fleet):
    """The query keeps the file's record from other sites."""
    fleet.stack.push_async_callback((server := await Untidy().start()).stop)
    server.pages = {"/f": Page(data := noise(CHUNK, 1), {"Cache-Control": "max-age=600"})}
    await fleet.start("north", folder=UpstreamOptions(Prefix.parse(server.url)), share=HALF)
    for name in ("here", "away"):
        await fleet.join(name, cache_size=1 << 30)
    assert await fleet.get("north", "/f?v=1") == data
    await eventually(lambda: all(fleet.files(n).store.size > CHUNK for n in ("here", "away")))
    await fleet.leave("away")
    await fleet.call("purge", paths=["/f*"])
    assert fleet.holders(data) == {"away"}
    await fleet.join("away", cache_size=1 << 30)
    await eventually(lambda: not fleet.holders(data))


async def test_a_file_that_is_never_fresh_costs_a_larger_site_only_its_changes(fleet):
    fleet.stack.push_async_callback((server := await Untidy().start()).stop)
    files = {f"/{name}": noise(2 * CHUNK, seed) for seed, name in enumerate("abcd")}
    headers = {"Cache-Control": "max-age=0, must-revalidate"}
    server.pages = {path: Page(data, headers) for path, data in files.items()}
    await fleet.start(folder=UpstreamOptions(Prefix.parse(server.url)), cache_size=2 * CHUNK)
    await fleet.join("large", cache_size=20 * CHUNK)
    assert await cost(fleet, "large", files) == 8 * CHUNK
    await fleet.leave("large")
    await fleet.join("large", cache_size=20 * CHUNK)
    files["/b"] = files["/b"][:CHUNK] + noise(CHUNK, 9)
    server.pages["/b"] = Page(files["/b"], headers)
    assert await cost(fleet, "large", files) == CHUNK


async def test_a_lower_size_keeps_the_pin_that_fits_and_shows_in_the_status(fleet, monkeypatch):
    monkeypatch.setattr(trimming, "INTERVAL", 0.02)
    await fleet.start("north", cache_size=16 * CHUNK)
    files = library(fleet, 4)
    await fleet.push("/a", pin=True)
    await cost(fleet, "north", files)
    await fleet.leave("north")
    north = await fleet.join("north", cache_size=3 * CHUNK)
    await eventually(lambda: north.store.size <= 3 * CHUNK)
    assert await cost(fleet, "north", {"/a": files["/a"]}) == 0

    push = await fleet.push("/b", pin=True)
    _, status = await fleet.call("status", "GET")
    assert [client["cache_size"] for client in status["clients"]] == [3 * CHUNK]
    _, push = await fleet.call(f"pushes/{push['id']}", "GET")
    assert (push["sent_bytes"], push["sites"][0]["complete"]) == (0, False)
    async with fleet.http.get(f"{fleet.url}/-/metrics") as page:
        line = f'xorcast_origin_client_cache_size_bytes{{seat="0"}} {3.0 * CHUNK}'
        assert line in await page.text()


async def test_push_wait_names_the_site_that_is_too_small(fleet, capsys):
    await fleet.start("north")
    await fleet.join("hut", cache_size=2 * CHUNK)
    command = ["push", fleet.url, *library(fleet, 2), "--pin", "--wait"]
    assert await asyncio.to_thread(main, command) == 1
    out, err = capsys.readouterr()
    assert "50%   its cache has no room for 96.0 KiB of it" in out
    assert err.endswith("xorcast: the cache is too small for all of it at hut\n")


async def test_a_site_gives_way_on_a_disk_that_others_fill_and_grows_again(fleet, monkeypatch):
    monkeypatch.setattr(trimming, "INTERVAL", 0.02)
    await fleet.start(cache_size=8 * CHUNK)
    site = await fleet.stack.enter_async_context(assembled(make_contact(fleet.url), None))
    site.connect()
    await eventually(lambda: site.connection.transport)
    await fleet.push(*library(fleet, 4), pin=True)
    site.store.room = 5 * CHUNK
    await eventually(lambda: site.store.size == 4 * CHUNK)
    site.store.room = 100 * CHUNK
    await eventually(lambda: site.store.size == 8 * CHUNK)
    assert fleet.cluster.origin.counts.catch_up == 12 * CHUNK
