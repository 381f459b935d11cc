"""Pushes and pins through a real origin and real clients. A cache has room for 10 chunks."""

import asyncio
import time

import pytest
from aiohttp import web
from aiohttp.test_utils import TestServer

from cluster import CHUNK, eventually
from xorcast.errors import UserError
from xorcast.wire.patterns import Patterns
from xorcast_server.files.upstream.opening import MIN_SPOOLED_CHUNKS
from xorcast_server.files.upstream.options import UpstreamOptions
from xorcast_server.files.upstream.site import Prefix
from xorcast_server.pushing import looking, pusher

SETTINGS = {"share": None, "cache_size": 10 * CHUNK}


@pytest.fixture(autouse=True)
def _hasty(monkeypatch):
    monkeypatch.setattr(looking, "FOLDER_INTERVAL", 0.02)
    monkeypatch.setattr(pusher, "_TICK", 0.01)
    monkeypatch.setattr("xorcast_server.herald.TICK", 0.01)
    monkeypatch.setattr("xorcast_server.core.pushes.sending._GATHERING_TIME", 0)


def latest(cluster):
    return cluster.driver.pushes.status()["pushes"][-1]


def sites(cluster):
    return {s["name"]: (s["connected"], s["held_bytes"]) for s in latest(cluster)["sites"]}


async def reaches(cluster, state):
    await eventually(lambda: latest(cluster)["state"] == state)


def holds(member):
    return sorted(member.store.get(number) for number in member.store.shares)


def chunks(*files):
    return sorted(data[at : at + CHUNK] for data in files for at in range(0, len(data), CHUNK))


async def test_a_site_that_was_away_gets_its_part_after_a_restart(cluster):
    data = cluster.write("a/lesson", size := 3 * CHUNK + 5)
    await cluster.start(**SETTINGS)
    near, also, far = [await cluster.join(name) for name in ("near", "also", "far")]
    await far.stop()
    await eventually(lambda: len(cluster.origin.members) == 2)
    await cluster.driver.pushes.push(["a/lesson"], pin=True)
    await reaches(cluster, "done")
    assert sites(cluster) == {"near": (True, size), "also": (True, size), "far": (False, 0)}
    assert holds(near) == holds(also) == chunks(data)
    assert latest(cluster)["sent_bytes"] == cluster.origin.counts.catch_up == size
    await near.stop()
    await also.stop()
    await cluster.stop()
    await cluster.start()
    assert sites(cluster) == {"near": (False, size), "also": (False, size), "far": (False, 0)}
    near, far = await cluster.join("near"), await cluster.join("far")
    await eventually(lambda: sites(cluster)["far"] == (True, size))
    assert await far.fetch("a/lesson") == data
    assert (cluster.origin.counts.catch_up, cluster.origin.counts.payload) == (size, 0)
    assert cluster.driver.pushes.pinned() == ["a/lesson"]


async def test_a_pinned_file_that_changes_is_sent_again(cluster):
    first = cluster.write("lesson", 8 * CHUNK)
    await cluster.start(**SETTINGS)
    member = await cluster.join()
    await cluster.driver.pushes.push(["lesson"], pin=True)
    await reaches(cluster, "done")
    second = first[: 2 * CHUNK] + cluster.write("new", 5 * CHUNK)
    (cluster.library / "new").write_bytes(second)
    (cluster.library / "new").rename(cluster.library / "lesson")
    await eventually(lambda: holds(member) == chunks(second))
    assert cluster.origin.counts.catch_up == (8 + 5) * CHUNK
    cluster.write("lesson", 11 * CHUNK, "too large")
    await eventually(lambda: not holds(member))
    await reaches(cluster, "failed")
    assert "do not fit" in latest(cluster)["problems"][0]["error"]


async def test_a_refusal_names_its_cause_and_changes_nothing(cluster):
    kept, _ = cluster.write("pinned", 6 * CHUNK), cluster.write("large", 5 * CHUNK)
    await cluster.start(**SETTINGS)
    member, pushes = await cluster.join(), cluster.driver.pushes
    await pushes.push(["pinned"], pin=True)
    await reaches(cluster, "done")
    sizes = rf"\({5 * CHUNK:,} bytes.*\({10 * CHUNK:,} bytes.*\({6 * CHUNK:,} bytes"
    for names, options, text in [
        (["large"], {"pin": True}, sizes),
        (["large"], {}, sizes),
        (["pinned", "missing"], {}, "cannot push 'missing'"),
        ([], {}, "from 1 to"),
        (["pinned"], {"between": "9-5"}, "two times"),
        (["pinned"], {"rate": float("nan")}, "--rate"),
    ]:
        with pytest.raises(UserError, match=text):
            await pushes.push(names, **options)
    assert (latest(cluster)["id"], holds(member)) == (1, chunks(kept))
    assert pushes.unpin(Patterns(prefixes=["pin"])) == (["pinned"], 6 * CHUNK)
    await pushes.push(["large"], pin=True)
    await reaches(cluster, "done")


async def test_other_schemes_refuse_a_push_but_not_a_purge(cluster):
    await cluster.start()
    await cluster.warm(2, 2)
    with pytest.raises(UserError, match="only the scheme adaptive"):
        await cluster.driver.pushes.push(["0"])
    assert await cluster.driver.pushes.purge({"0"}) == ([], 1, CHUNK)
    await eventually(lambda: [len(one.store.shares) for one in cluster.members] == [1, 1])


@pytest.mark.smoke
async def test_a_purge_spares_only_what_another_pin_needs(cluster):
    data = cluster.write("a", 2 * CHUNK)
    (cluster.library / "b").write_bytes(data[:CHUNK])
    await cluster.start(**SETTINGS)
    member, pushes = await cluster.join(), cluster.driver.pushes
    await pushes.push(["a", "b"], pin=True)
    await reaches(cluster, "done")
    assert await pushes.purge({"a"}) == (["a"], 1, CHUNK)
    await eventually(lambda: holds(member) == [data[:CHUNK]])
    await cluster.stop()
    await cluster.start()
    assert (cluster.driver.pushes.pinned(), latest(cluster)["bytes"]) == (["b"], CHUNK)


async def test_the_hours_are_those_of_the_origins_clock(cluster, monkeypatch):
    clock = time.struct_time((2026, 1, 1, 21, 59, 0, 3, 1, 0))
    monkeypatch.setattr(pusher.time, "localtime", lambda *_: clock)
    cluster.write("lesson")
    await cluster.start(**SETTINGS)
    await cluster.join()
    await cluster.driver.pushes.push(["lesson"], between="22:00-6:00")
    await eventually(lambda: cluster.origin.pushes.book.files["lesson"].hashed)
    assert (latest(cluster)["state"], latest(cluster)["sent_bytes"]) == ("waiting", 0)
    clock = time.struct_time((2026, 1, 2, 5, 59, 0, 4, 2, 0))
    await reaches(cluster, "done")


@pytest.mark.smoke
@pytest.mark.parametrize("kind", ["ranges", "no length"])
async def test_a_web_servers_files_are_pushed_through_a_smaller_spool(cluster, kind):
    data = cluster.write("lesson", (40 if kind == "ranges" else 3) * CHUNK)

    async def answer(request):
        headers = {"Cache-Control": "max-age=60"}
        if kind == "ranges":
            return web.FileResponse(cluster.library / "lesson", headers=headers)
        await (response := web.StreamResponse(headers=headers)).prepare(request)
        await response.write(data[:CHUNK])
        await asyncio.sleep(0.6)
        await response.write(data[CHUNK:])
        return response

    app = web.Application()
    app.router.add_get("/lesson", answer)
    async with TestServer(app) as server:
        prefix = Prefix.parse(str(server.make_url("/")))
        spool = MIN_SPOOLED_CHUNKS * CHUNK
        await cluster.start(folder=UpstreamOptions(prefix), spool_size=spool, share=None)
        await cluster.driver.pushes.push(["/lesson"], pin=True)
        await eventually(lambda: cluster.origin.pushes.book.files["/lesson"].hashed)
        member = await cluster.join()
        await reaches(cluster, "done")
        assert holds(member) == chunks(data)
        assert cluster.origin.counts.catch_up == len(data)
        await cluster.stop()
