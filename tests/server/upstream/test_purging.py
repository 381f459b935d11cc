"""A purge takes every version and variant out of the spool, and nothing of other files."""

import asyncio

from cluster import CHUNK, eventually
from untidy import Page, noise
from xorcast.chunks import digest_of
from xorcast.wire.patterns import Patterns

FRESH = {"Cache-Control": "max-age=600"}


def spooled(proxy):
    return {path.read_bytes() for path in (proxy.cluster.root / "state/spool").glob("??/*")}


async def test_versions_variants_and_queries_go_but_a_shared_chunk_stays(unstarted):
    proxy = await unstarted.start(ignore_param=("sig",))
    common, old, new, french, other = (noise(CHUNK, seed) for seed in range(5))
    proxy.put("/a", common + old, {"Cache-Control": "no-cache"})
    proxy.put("/ab", common + other, FRESH)
    assert (await proxy.get("/a")).body == common + old
    varying = FRESH | {"Vary": "Accept-Language"}
    pages = {"en": Page(common + new, varying), "fr": Page(french, varying)}
    proxy.put("/a", choose=lambda request: pages[request.headers["accept-language"]])
    for target, language in [("/a", "en"), ("/a", "fr"), ("/a?v=2", "fr"), ("/ab", "en")]:
        assert (await proxy.get(target, Accept_Language=language)).status == 200
    assert spooled(proxy) == {common, old, new, french, other}

    purged = await proxy.cluster.driver.catalog.purge(Patterns(["/a?sig=1"]))
    assert (purged.names, purged.freed) == ({"/a", "/a?v=2"}, 3 * CHUNK)
    assert purged.digests == set(map(digest_of, (common, old, new, french)))
    assert spooled(proxy) == {common, other} and proxy.status["spool_bytes"] == 2 * CHUNK


async def test_a_body_that_is_arriving_ends_and_its_pieces_go(proxy):
    proxy.put("/live", noise(3 * CHUNK), FRESH, framing="chunked", pause=(9000, asyncio.Event()))
    reading = asyncio.create_task(proxy.get("/live"))
    await eventually(lambda: spooled(proxy))
    await proxy.cluster.driver.catalog.purge(Patterns(prefixes=["/li"]))
    got = await reading
    assert got.body is None or got.status >= 500
    assert spooled(proxy) == set()


async def test_an_answer_to_an_earlier_request_is_not_stored(proxy):
    head = b"HTTP/1.1 200 OK\r\nCache-Control: max-age=600\r\nContent-Length: 9000\r\n\r\n"
    proxy.put("/slow", raw=b"", pause=(0, asyncio.Event()))
    reading = asyncio.create_task(proxy.get("/slow"))
    await eventually(lambda: proxy.server.requests)
    await proxy.cluster.driver.catalog.purge(Patterns(["/slow"]))
    proxy.server.writer.write(head + noise(9000))
    assert (await reading).body == noise(9000)
    assert spooled(proxy) == set()
