"""The operator's part of the status, in front of a web server."""

import json

import pytest

from cluster import eventually
from untidy import noise


async def test_the_status_names_no_private_response_and_no_query(proxy):
    proxy.put("/inbox/ann", noise(30_000, 1), {"Cache-Control": "private"})
    proxy.put("/films/a?sig=hush", noise(20_000, 2), {"Cache-Control": "max-age=600"})
    for target in ("/inbox/ann", "/films/a?sig=hush"):
        assert (await proxy.get(target)).status == 200
    status = proxy.cluster.service.app.status()
    assert status["costliest"] == {
        "files": [{"name": None, "bytes": 30_000}, {"name": "/films/a?…", "bytes": 20_000}],
        "folders": [{"name": None, "bytes": 30_000}, {"name": "/films/", "bytes": 20_000}],
    }
    assert status["latest_slots"][0]["names"] == ["/films/a?…"]
    assert "hush" not in json.dumps(status) and "inbox" not in json.dumps(status)
    assert status["sites"][0]["requested"] == 50_000


async def test_hits_that_a_gateway_serves_by_itself_count_for_its_site(unstarted, monkeypatch):
    proxy = await unstarted.start(settings={"share": None})
    proxy.put("/film", noise(40_000, 1), {"Cache-Control": "max-age=600"})
    await proxy.get("/film")
    origin = proxy.cluster.origin
    await eventually(lambda: origin.counts.plain_cache == 40_000)
    monkeypatch.setattr(origin, "asked", lambda want: pytest.fail("the origin was asked"))
    for _ in range(3):
        assert (await proxy.get("/film")).status == 200
    await eventually(lambda: origin.counts.requested == 160_000)
    status = proxy.cluster.service.app.status()
    assert (
        status["sites"][0]["requested"] == status["saving"]["five_minutes"]["requested"] == 160_000
    )
    assert status["totals"]["plain_cache"] == 40_000
