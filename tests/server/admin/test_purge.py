"""A purge from end to end: at sites that are there, away, silent or older, and on every disk."""

import pytest

from cluster import CHUNK, eventually
from untidy import Page, Untidy, noise
from xorcast.chunks import digest_of
from xorcast_client.files import outage
from xorcast_server.core import orders
from xorcast_server.files.upstream.options import UpstreamOptions
from xorcast_server.files.upstream.site import Prefix
from xorcast_server.web.admin import operator


async def purge(fleet, *paths):
    status, answer = await fleet.call("purge", paths=paths)
    assert status == 200, answer
    return answer, {site["name"]: site["state"] for site in answer["sites"]}


@pytest.mark.smoke
async def test_it_leaves_the_spool_and_every_site_and_one_that_returns_drops_it(fleet):
    fleet.stack.push_async_callback((server := await Untidy().start()).stop)
    files = {"/w/big": noise(2 * CHUNK, 1), "/w/small": noise(100, 2), "/kept": noise(CHUNK, 3)}
    server.pages = {
        name: Page(data, {"Cache-Control": "max-age=600"}) for name, data in files.items()
    }
    await fleet.start("north", "south", folder=UpstreamOptions(Prefix.parse(server.url)))
    await fleet.push(*files, pin=True)
    assert await fleet.get("north", "/w/small") == files["/w/small"]
    assert fleet.holders(files["/w/big"]) == {"state", "north", "south"}
    await fleet.leave("south")
    server.pages = {}

    answer, sites = await purge(fleet, "/w/*")
    assert (answer["files"], sites) == (2, {"north": "confirmed", "south": "away"})
    assert fleet.holders(files["/w/big"]) == fleet.holders(files["/w/small"]) == {"south"}
    assert await fleet.get("north", "/w/big") == await fleet.get("north", "/w/small") == 404

    await fleet.cluster.stop()
    await fleet.cluster.start()
    await fleet.join("south")
    assert await fleet.get("south", "/w/big") == await fleet.get("south", "/w/small") == 404
    assert await fleet.get("south", "/kept") == files["/kept"]
    await eventually(lambda: not fleet.holders(files["/w/big"]) | fleet.holders(files["/w/small"]))


@pytest.mark.smoke
async def test_a_chunk_that_a_pin_shares_stays_and_memory_is_cleared(fleet, monkeypatch):
    monkeypatch.setattr(outage, "STALE_AFTER", 0.01)
    common, own = noise(CHUNK, 1), noise(CHUNK, 2)
    await fleet.start("north")
    (fleet.cluster.library / "pinned").write_bytes(common)
    (fleet.cluster.library / "gone").write_bytes(common + own)
    await fleet.push("/pinned", pin=True)
    assert await fleet.get("north", "/gone") == common + own
    assert [p async for p in fleet.files("north").read("gone", CHUNK + 1)] == [own[1:]]
    assert (recent := fleet.files("north").reading.fetcher.recent)

    answer, _ = await purge(fleet, "/gone")
    assert (answer["chunks"], answer["still_in_library"]) == (1, ["/gone"])
    assert (fleet.holders(common), fleet.holders(own), len(recent)) == ({"north"}, set(), 0)
    await fleet.cluster.stop()
    assert await fleet.get("north", "/pinned") == common


async def test_a_site_that_has_missed_too_much_confirms_everything_anew(fleet, monkeypatch):
    monkeypatch.setattr(orders, "MAX_ORDERS", 2)
    await fleet.start("north", fresh_for=600)
    fleet.cluster.write("a", 100)
    assert len(await fleet.get("north", "/a")) == 100
    await fleet.leave("north")
    (fleet.cluster.library / "a").unlink()
    for path in ("/a", "/b", "/c"):
        await purge(fleet, path)
    await fleet.join("north")
    assert await fleet.get("north", "/a") == 404


async def test_a_silent_site_is_named_and_disconnected_and_catches_up(fleet, monkeypatch):
    monkeypatch.setattr(operator, "CONFIRMING_TIME", 0.2)
    await fleet.start("north")
    driver = fleet.cluster.driver
    [peer] = driver.peers.values()
    monkeypatch.setattr(peer.channel, "send", lambda message: None)
    assert (await purge(fleet, "/a"))[1] == {"north": "silent"}
    await eventually(lambda: driver.orders.followed.get(peer.identity) == 1)
    assert peer not in driver.peers.values()


@pytest.mark.smoke
async def test_a_site_learns_of_an_unpin_and_a_new_pin_that_it_has_missed(fleet):
    def pins():
        return {entry.name for _, entry in fleet.files("north").catalogue.table if entry.pinned}

    await fleet.start("north", "south")
    for name in ("w/a", "w/b", "c"):
        fleet.cluster.write(name)
    await fleet.push("/", pin=True)
    await fleet.leave("north")
    assert (await fleet.call("unpin", paths=["/w"]))[1]["files"] == 2
    await fleet.push("/w/b", pin=True)
    await fleet.join("north")
    await fleet.push("/w/b")
    assert pins() == {"w/b", "c"}


async def test_a_record_that_waits_to_be_sent_brings_back_neither_a_file_nor_a_pin(fleet):
    await fleet.start("north")
    driver, notices = fleet.cluster.driver, []
    driver.herald._send = lambda queue: None
    for name in ("gone", "freed", "kept"):
        data = fleet.cluster.write(name, 100)
        info = await driver.catalog.info(name)
        notices.append(driver.herald.push(name, info, [digest_of(data)], data, pinned=True))
    await purge(fleet, "/gone")
    await fleet.call("unpin", paths=["/freed"])
    del driver.herald._send
    await eventually(lambda: not any(notice.waiting for notice in notices))
    table = fleet.files("north").catalogue.table
    assert {entry.name: entry.pinned for _, entry in table} == {"freed": False, "kept": True}
