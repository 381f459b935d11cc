"""--prefetch while the library changes. The one cache has room for three files."""

import pytest
from aiohttp import web
from aiohttp.test_utils import TestServer

from cluster import CHUNK, eventually
from xorcast_server.files.upstream.options import UpstreamOptions
from xorcast_server.files.upstream.site import Prefix

SETTINGS = {"prefetch": True, "clients": 1, "cache_size": 3 * CHUNK, "share": None}


@pytest.fixture(autouse=True)
def _hasty(monkeypatch):
    monkeypatch.setattr("xorcast_server.upkeep.prefetch._INTERVAL", 0.01)
    monkeypatch.setattr("xorcast_server.upkeep.url_list._ASKING_TIME", 0)
    monkeypatch.setattr("xorcast_server.core.errands._IDLE_TIME", 0)


async def comes_to_hold(member, *files):
    store = member.store
    await eventually(lambda: sorted(map(store.get, store.shares)) == sorted(files))


async def test_dead_files_give_way_but_a_renamed_or_touched_one_stays(cluster, caplog):
    a, b, c, d = (cluster.write(name) for name in "abcd")
    await cluster.start(**SETTINGS)
    member = await cluster.join()
    await comes_to_hold(member, a, b, c)
    await eventually(lambda: "the caches are full, so --prefetch leaves out" in caplog.text)
    (cluster.library / "c").touch()
    (cluster.library / "b").rename(cluster.library / "b2")
    (cluster.library / "a").unlink()
    await comes_to_hold(member, b, c, d)
    await comes_to_hold(member, b, cluster.write("c", seed="revised"), d)
    assert cluster.origin.counts.catch_up == 5 * CHUNK
    assert caplog.text.count("the caches are full") == 1


@pytest.mark.smoke
async def test_a_list_is_read_again_and_its_files_asked_for_again(cluster, tmp_path, caplog):
    a, b, c, d = (cluster.write(name) for name in "abcd")
    (listed := tmp_path / "list").write_text("a\nb\nc\n")
    app = web.Application()
    app.router.add_static("/", cluster.library)
    app.on_response_prepare.append(never_fresh)
    async with TestServer(app) as server:
        library = UpstreamOptions(Prefix.parse(str(server.make_url("/"))))
        await cluster.start(folder=library, prefetch_list=listed, **SETTINGS)
        member = await cluster.join()
        await comes_to_hold(member, a, b, c)
        listed.write_text("../outside\n")
        await eventually(lambda: "going on with the list as it was" in caplog.text)
        listed.write_text("b\nc\nd\n")
        await comes_to_hold(member, b, c, d)
        await comes_to_hold(member, b, cluster.write("c", CHUNK - 1, "revised"), d)
        await cluster.stop()


async def never_fresh(request, response):
    response.headers["Cache-Control"] = "public, max-age=0"
