"""Serving without the origin."""

import aiohttp

from cluster import CHUNK, eventually
from xorcast_client.files import outage
from xorcast_client.link.contact import make_contact
from xorcast_client.service import serving
from xorcast_io.listen import Address


async def test_a_gateway_serves_what_it_holds_until_the_origin_is_back(cluster, monkeypatch):
    monkeypatch.setattr(outage, "STALE_AFTER", 0.05)
    monkeypatch.setattr(outage, "OUTAGE_TIME", 0.3)
    await cluster.start("ws", share=None, token="first")
    files = {
        name: cluster.write(name, size) for name, size in [("big", 3 * CHUNK - 1), ("tiny", 9)]
    }
    cluster.write("unread")
    contact = make_contact(cluster.service.url, "first")
    async with (
        serving(contact, Address("127.0.0.1", 0), cluster.root / "cache") as service,
        aiohttp.ClientSession(service.url) as http,
    ):

        async def get(name, **headers):
            async with http.get(f"/{name}", headers=headers) as response:
                return response.status, await response.read(), "Age" in response.headers

        link = service.gateway.connection
        await eventually(lambda: link.connected)
        assert [await get(name) for name in files] == [(200, d, False) for d in files.values()]
        await cluster.stop()
        new = cluster.write("big", 3 * CHUNK, "new")
        assert [await get(name) for name in files] == [(200, d, True) for d in files.values()]
        assert await get("big", Range=f"bytes={CHUNK + 1}-") == (
            206,
            files["big"][CHUNK + 1 :],
            True,
        )
        assert (await get("unread"))[0] == 503
        assert service.gateway.status()["stale_responses"] == 3
        await cluster.start()
        await eventually(lambda: link.connected)
        assert await get("big") == (200, new, False)
        await cluster.stop()
        await cluster.start(token="second")
        await eventually(lambda: "token" in str(link.problem))
        assert (await get("big"))[0] == 503
