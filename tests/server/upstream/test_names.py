"""A client's token reads the status, so no reader's secret may stand in it."""

import json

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
