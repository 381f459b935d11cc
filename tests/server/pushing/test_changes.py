"""An outage finds a site with the old version of a pinned file or the new, but never with none."""

import pytest

from cluster import CHUNK, eventually
from operating import Fleet
from xorcast_client.files import outage
from xorcast_server import herald
from xorcast_server.pushing import looking, pusher

pytestmark = pytest.mark.smoke


@pytest.fixture
async def fleet(tmp_path, monkeypatch):
    for module, name in (looking, "FOLDER_INTERVAL"), (pusher, "_TICK"), (herald, "TICK"):
        monkeypatch.setattr(module, name, 0.02)
    monkeypatch.setattr(outage, "STALE_AFTER", 0.01)
    monkeypatch.setattr(outage, "OUTAGE_TIME", 0.1)
    fleet = Fleet(tmp_path)
    async with fleet.stack:
        fleet.old = replace(fleet, "old")
        await fleet.start("north", "south", fresh_for=600)
        await fleet.push("/lesson", pin=True)
        yield fleet


def replace(fleet, seed):
    data = fleet.cluster.write("draft", 2 * CHUNK, seed)
    (fleet.cluster.library / "draft").rename(fleet.cluster.library / "lesson")
    return data


def versions(fleet, site):
    return sorted(entry.replaced for _, entry in fleet.files(site).catalogue.table)


def hold_pushes(fleet):
    fleet.cluster.origin.scheduler.grants_push = lambda link: False


async def test_the_old_version_is_for_outages_only_and_outlasts_a_restart(fleet):
    hold_pushes(fleet)
    new = replace(fleet, "new")
    await eventually(lambda: versions(fleet, "north") == versions(fleet, "south") == [True], 5)
    async with fleet.http.head(fleet.sites["south"].url + "/lesson") as response:
        assert "hit" not in response.headers["Cache-Status"]
    await fleet.leave("north")
    await fleet.cluster.stop()
    await fleet.join("north", connected=False)
    assert [await fleet.get(site, "/lesson") for site in fleet.sites] == [fleet.old] * 2
    await fleet.cluster.start()
    await eventually(lambda: versions(fleet, "north") == versions(fleet, "south") == [False])
    await fleet.cluster.stop()
    assert [await fleet.get(site, "/lesson") for site in fleet.sites] == [new] * 2


async def test_a_site_that_was_away_keeps_the_old_version_until_it_has_the_new(fleet):
    await fleet.leave("south")
    replace(fleet, "new")
    pushes = fleet.cluster.driver.pushes
    await eventually(lambda: pushes.status()["pushes"][0]["sent_bytes"] == 4 * CHUNK)
    await eventually(lambda: pushes.status()["pushes"][0]["state"] == "done")
    complete = {site["name"]: site["complete"] for site in pushes.status()["pushes"][0]["sites"]}
    assert complete == {"north": True, "south": False}
    hold_pushes(fleet)
    await fleet.join("south")
    await eventually(lambda: versions(fleet, "south") == [True], 5)
    await fleet.cluster.stop()
    assert await fleet.get("south", "/lesson") == fleet.old


@pytest.mark.parametrize("deed", ["delete", "unpin", "purge"])
async def test_the_old_version_goes_with_its_file_or_its_pin(fleet, deed):
    hold_pushes(fleet)
    replace(fleet, "new")
    await eventually(lambda: versions(fleet, "north") == [True], 5)
    if deed == "delete":
        (fleet.cluster.library / "lesson").unlink()
    else:
        await fleet.call(deed, paths=["/lesson"])
    await eventually(lambda: not versions(fleet, "north"), 5)
    await fleet.cluster.stop()
    assert await fleet.get("north", "/lesson") == 503
