"""Look-ahead through a real gateway, while another client's requests start the slots."""

import asyncio
import contextlib

import aiohttp
import pytest

from cluster import CHUNK, eventually
from xorcast_client.link.contact import make_contact
from xorcast_client.reading import core, trails
from xorcast_client.service import serving
from xorcast_io.listen import Address

NAMES = ["one", "two", "three", "four", "five", "six"]  # no counter to go by


def playlist(entries):
    lines = "".join(f"#EXTINF:0.2,\n{entry}\n" for entry in entries)
    return f"#EXTM3U\n#EXT-X-TARGETDURATION:1\n{lines}#EXT-X-ENDLIST\n"


class Viewer:
    def __init__(self, cluster, http, gateway, other):
        self.cluster, self.http, self.status, self.other = cluster, http, gateway.status, other

    async def get(self, name, **headers):
        async with self.http.get(f"/{name}", headers=headers) as response:
            return await response.read()

    async def cost(self, name, **headers):
        """The file, and the chunks of payload that it took."""
        before = self.cluster.origin.counts.payload
        return await self.get(name, **headers), (
            self.cluster.origin.counts.payload - before
        ) / CHUNK

    async def ride(self, chunks):
        """Until so many chunks have come ahead."""
        await eventually(lambda: self.cluster.origin.scheduler.ahead)
        async with asyncio.timeout(30):
            while self.status()["ahead_held_bytes"] < chunks * CHUNK:
                await self.other.fetch("other")


@contextlib.asynccontextmanager
async def watching(cluster, **options):
    await cluster.start()
    contact, folder = make_contact(cluster.service.url), cluster.root / "viewer"
    async with (
        serving(contact, Address("127.0.0.1", 0), folder, **options) as service,
        aiohttp.ClientSession(service.url) as http,
    ):
        other = await cluster.join()
        await eventually(lambda: cluster.driver.fanout.listeners == 0b11)
        cluster.write("other")
        for path in cluster.library.iterdir():
            await other.fetch(path.name)
        yield Viewer(cluster, http, service.gateway, other)


@pytest.fixture(autouse=True)
def patient(monkeypatch):
    """A slow machine must not look like a viewer who has left."""
    monkeypatch.setattr(trails, "_GRACE", 60.0)


@pytest.fixture
def title(cluster):
    (cluster.library / "a.m3u8").write_text(playlist(NAMES))
    return {name: cluster.write(name, 2 * CHUNK) for name in NAMES}


async def test_the_next_segments_ride_along_and_then_cost_nothing(cluster, title):
    async with watching(cluster) as viewer:
        await viewer.get("a.m3u8")
        assert await viewer.cost("one") == (title["one"], 1)
        await viewer.ride(8)
        counts = cluster.origin.counts
        before = counts.requested
        for name in NAMES[1:3]:
            assert await viewer.cost(name) == (title[name], 0)
        assert viewer.status()["ahead_used_bytes"] == 4 * CHUNK
        await eventually(lambda: counts.ahead_used == 4 * CHUNK)
        assert (counts.requested - before, counts.ahead_wasted) == (4 * CHUNK, 0)


async def test_a_file_that_has_changed_or_gone_is_not_served_from_the_buffer(cluster, title):
    async with watching(cluster) as viewer:
        await viewer.get("a.m3u8")
        await viewer.get("one")
        await viewer.ride(8)
        new = cluster.write("two", 2 * CHUNK, "new")
        (cluster.library / "three").unlink()
        assert await viewer.get("two") == new
        assert (await viewer.get("three")).startswith(b"no such file")
        assert viewer.status()["ahead_wasted_bytes"] == 4 * CHUNK


async def test_byte_ranges_that_share_chunks(cluster):
    data, step = cluster.write("film", 6 * CHUNK), 3 * CHUNK // 2
    entries = [f"#EXT-X-BYTERANGE:{step}@{start}\nfilm" for start in range(0, len(data), step)]
    (cluster.library / "a.m3u8").write_text(playlist(entries))
    async with watching(cluster) as viewer:
        await viewer.get("a.m3u8")
        await viewer.get("film", Range=f"bytes=0-{step - 1}")
        await viewer.ride(4)
        for start in range(step, len(data), step):
            got = await viewer.cost("film", Range=f"bytes={start}-{start + step - 1}")
            assert got == (data[start : start + step], 0)
        assert viewer.status()["ahead_wasted_bytes"] == 0


async def test_a_players_hint_needs_no_manifest(cluster, title):
    async with watching(cluster) as viewer:
        await viewer.get("one", **{"CMCD-Request": 'nor="four"'})
        await viewer.ride(2)
        assert await viewer.cost("four") == (title["four"], 0)


async def test_the_buffer_has_a_limit(cluster, title, monkeypatch):
    monkeypatch.setattr(core, "BUFFER_SIZE", 3 * CHUNK)
    async with watching(cluster) as viewer:
        await viewer.get("a.m3u8")
        await viewer.get("one")
        await viewer.ride(3)
        for _ in range(5):
            await viewer.other.fetch("other")
        assert viewer.status()["ahead_held_bytes"] == 3 * CHUNK


@pytest.mark.parametrize("broken", [True, False])
async def test_no_guesses_from_a_broken_manifest_or_when_switched_off(cluster, title, broken):
    if broken:
        (cluster.library / "a.m3u8").write_bytes(b"\xff\0#EXTINF:x\none\ntwo")
    async with watching(cluster, look_ahead=broken) as viewer:
        assert await viewer.get("a.m3u8") == (cluster.library / "a.m3u8").read_bytes()
        assert await viewer.get("one") == title["one"]
        await viewer.other.fetch("other")
        assert (cluster.origin.scheduler.ahead, cluster.origin.counts.riders) == (0, 0)


async def test_the_rest_of_a_slow_readers_response_waits_for_a_ride(cluster):
    data = cluster.write("film", 40 * CHUNK)
    await cluster.start()
    member, received = await cluster.join(), []
    async for piece in member.files.read("film", 0, len(data)):
        received.append(piece)
        if len(received) == 1:
            await asyncio.sleep(1.2)
        elif len(received) == 2:
            await eventually(lambda: cluster.origin.scheduler.ahead)
    assert b"".join(received) == data
    await eventually(lambda: cluster.origin.counts.requested == len(data))
