"""A push is done only when the gateways could serve its files by themselves."""

import pytest

from cluster import CHUNK, eventually
from operating import Fleet
from xorcast_server.pushing import looking

pytestmark = pytest.mark.smoke
SIZES = {"week/empty": 0, "week/small": 3000, "week/large": 2 * CHUNK + 1}


@pytest.mark.parametrize("chunk_size", [CHUNK, 1024])
async def test_files_of_any_size_are_served_with_the_origin_stopped(tmp_path, chunk_size):
    fleet = Fleet(tmp_path)
    files = {name: fleet.cluster.write(name, size) for name, size in SIZES.items()}
    async with fleet.stack:
        await fleet.start("near", "far", chunk_size=chunk_size)
        await fleet.leave("far")
        await fleet.push("/week/", pin=True)
        await fleet.join("far")
        pushes = fleet.cluster.driver.pushes
        await eventually(lambda: all(s["complete"] for s in pushes.status()["pushes"][0]["sites"]))
        await fleet.cluster.stop()
        for site in ("near", "far"):
            assert {name: await fleet.get(site, f"/{name}") for name in files} == files


async def test_a_pin_outlasts_a_library_that_was_unmounted(tmp_path, monkeypatch):
    monkeypatch.setattr(looking, "FOLDER_INTERVAL", 0.02)
    fleet = Fleet(tmp_path)
    data, library = fleet.cluster.write("week/large", 2 * CHUNK), fleet.cluster.library
    async with fleet.stack:
        await fleet.start("site")
        await fleet.push("/week/", pin=True)
        pushes = fleet.cluster.driver.pushes
        for old, new, state in [("week", "gone", "failed"), ("gone", "week", "done")]:
            (library / old).rename(library / new)
            await eventually(lambda: pushes.status()["pushes"][0]["state"] == state)  # noqa: B023
        assert pushes.status()["pushes"][0]["sent_bytes"] == len(data)
        await fleet.cluster.stop()
        assert await fleet.get("site", "/week/large") == data
