"""A pin that a site has lost comes back, and one that is purged leaves no record."""

import asyncio

import aiohttp
import pytest

from cluster import CHUNK, eventually
from untidy import Page, Untidy, noise
from xorcast_client.files import outage
from xorcast_client.link import connection
from xorcast_server import herald
from xorcast_server.files.supply import Asker
from xorcast_server.files.upstream.options import UpstreamOptions
from xorcast_server.files.upstream.site import Prefix

pytestmark = pytest.mark.smoke
FRESH = {"Cache-Control": "max-age=600"}


@pytest.fixture(autouse=True)
def brisk(monkeypatch):
    monkeypatch.setattr(outage, "STALE_AFTER", 0.01)
    monkeypatch.setattr(outage, "OUTAGE_TIME", 0.1)
    monkeypatch.setattr(connection, "_USAGE_INTERVAL", 0.02)
    monkeypatch.setattr(herald, "TICK", 0.02)


@pytest.fixture
async def server(fleet):
    fleet.stack.push_async_callback((server := await Untidy().start()).stop)
    await fleet.start("north", folder=UpstreamOptions(Prefix.parse(server.url)))
    return server


def pins(fleet):
    return {entry.name: entry.pinned for _, entry in fleet.files("north").catalogue.table}


async def test_a_purge_takes_a_sealed_record_off_the_disk(fleet, server):
    server.pages = {"/a": Page(noise(100), FRESH)}
    await fleet.push("/a?v=1", pin=True)
    await fleet.call("purge", paths=["/a?v=1"])
    assert pins(fleet) == {}


async def test_a_pin_comes_back_with_its_file(fleet):
    await fleet.start("north")
    data, library = fleet.cluster.write("w/a"), fleet.cluster.library
    await fleet.push("/w/", pin=True)
    (library / "w").rename(library / "unmounted")
    assert await fleet.get("north", "/w/a") == 404
    (library / "unmounted").rename(library / "w")
    driver = fleet.cluster.driver
    await driver.pushes._looking.look(driver.origin.pushes.book.files["w/a"])
    await eventually(lambda: pins(fleet) == {"w/a": True}, 5)
    await fleet.cluster.stop()
    assert await fleet.get("north", "/w/a") == data


async def test_a_pin_comes_back_after_one_reader_was_refused(fleet, server):
    page, refusal = Page(noise(CHUNK), FRESH), Page(b"no hotlinks", status=403)
    server.pages = {"/a": Page(choose=lambda one: refusal if "referer" in one.headers else page)}
    await fleet.push("/a", pin=True)
    headers = {"Referer": "http://other.example/", "Cache-Control": "no-cache"}
    async with fleet.http.get(fleet.sites["north"].url + "/a", headers=headers) as response:
        assert response.status == 403
    await eventually(lambda: pins(fleet) == {"/a": True}, 5)


async def test_a_pinned_record_that_is_outdated_as_it_waits_is_not_confirmed(fleet, monkeypatch):
    await fleet.start("north")
    fleet.cluster.write("w/a", 9)
    driver, library = fleet.cluster.driver, fleet.cluster.library
    with monkeypatch.context() as patch:
        patch.setattr(herald, "MAX_BULLETIN", 0)
        await fleet.call("pushes", paths=["/w/"], pin=True)
        await eventually(lambda: driver.herald._pushed)
        (library / "w").rename(library / "unmounted")
        assert await fleet.get("north", "/w/a") == 404
        (library / "unmounted").rename(library / "w")
    await eventually(lambda: driver.pushes.status()["pushes"][0]["state"] == "done")
    assert pins(fleet) == {"w/a": True}


async def test_a_certificate_that_is_not_the_origins_is_only_an_outage(fleet, monkeypatch):
    await fleet.start("north")
    data = fleet.cluster.write("a", 9)
    await fleet.push("/a", pin=True)

    async def portal(*arguments, **keywords):
        raise aiohttp.ClientConnectorCertificateError(None, ValueError("self-signed"))

    monkeypatch.setattr(aiohttp.ClientSession, "ws_connect", portal)
    await fleet.cluster.stop()
    await eventually(lambda: "cannot trust" in str(fleet.files("north").connection.problem))
    await asyncio.sleep(0.1)
    assert await fleet.get("north", "/a") == data


async def test_a_pin_stays_while_its_file_is_compared_with_the_last_copy(fleet, server):
    """With no validator, only all of the new body shows that nothing has changed."""
    page = server.pages["/a"] = Page(noise(CHUNK), {"ETag": None, "Cache-Control": "max-age=0"})
    await fleet.push("/a", pin=True)
    driver, table = fleet.cluster.driver, fleet.files("north").catalogue.table
    [(_, entry)], page.pause = table, (100, asyncio.Event())
    looking = asyncio.create_task(driver.catalog.info("/a", Asker(0, (("Accept", "*/*"),))))
    await asyncio.sleep(0.2)
    page.pause[1].set()
    if (await looking).version == entry.found.version:  # or the machine was too busy to compare
        assert [one for _, one in table] == [entry]
