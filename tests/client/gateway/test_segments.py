"""A stream of several renditions, through a real origin whose frames the tests hold back."""

import asyncio
import contextlib
from fractions import Fraction

import aiohttp
import pytest

from cluster import CHUNK, eventually
from xorcast.chunks import digest_of
from xorcast_client import service
from xorcast_client.gateway import segments
from xorcast_client.link.contact import make_contact
from xorcast_client.reading import pacing
from xorcast_io.listen import Address
from xorcast_server.web import openings

MASTER = "#EXTM3U\n" + "".join(f"#EXT-X-STREAM-INF:BANDWIDTH=9\n{n}.m3u8\n" for n in "ab")
LIST = "#EXTM3U\n" + "".join(f"#EXTINF:2,\n{n}.ts\n" for n in range(9)) + "#EXT-X-ENDLIST\n"


class Player:
    def __init__(self, cluster, running, http):
        self.cluster, self._url, self._http = cluster, running.url, http
        self.files = running.gateway.files
        self.data = [cluster.write(f"{number}.ts", 2 * CHUNK) for number in range(9)]

    def get(self, name, **headers):
        return self._http.get(f"{self._url}/{name}", headers=headers)

    async def read(self, name):
        async with self.get(name) as response:
            return await response.read(), response.headers

    @contextlib.contextmanager
    def link_down(self):
        scheduler = self.cluster.origin.scheduler
        scheduler.take = lambda *_: []
        yield
        del scheduler.take
        self.cluster.driver.wake()


@pytest.fixture
async def player(cluster):
    await cluster.start(share=Fraction(1))
    (cluster.library / "all.m3u8").write_text(MASTER)
    (cluster.library / "a.m3u8").write_text(LIST)
    contact, address = make_contact(cluster.service.url), Address("127.0.0.1", 0)
    async with (
        service.serving(contact, address, cluster.root / "cache") as running,
        aiohttp.ClientSession(timeout=aiohttp.ClientTimeout(30)) as http,
    ):
        await eventually(lambda: running.gateway.connection.transport)
        player = Player(cluster, running, http)
        for name in ("all.m3u8", "a.m3u8"):
            await player.read(name)
        yield player


async def test_the_first_byte_leaves_before_its_chunk_has_come(player):
    for number, start in (0, 0), (5, CHUNK + 7):
        with player.link_down():
            response = await player.get(f"{number}.ts", Range=f"bytes={start}-")
            first = await response.content.readany()
        assert first == player.data[number][start : start + 1]
        assert first + await response.content.read() == player.data[number][start:]


async def test_so_does_that_of_a_segment_that_was_guessed(player):
    for number in 0, 1:
        await player.read(f"{number}.ts")
    await eventually(lambda: player.cluster.origin.scheduler.ahead == 4)  # of two segments
    with player.link_down():
        response = await player.get("2.ts")
        assert await response.content.readany() == player.data[2][:1]
    assert await response.content.read() == player.data[2][1:]


async def test_a_guess_that_nobody_reads_is_reported_to_the_origin(player, monkeypatch):
    unread = []
    monkeypatch.setattr(player.cluster.origin.directory, "unread", unread.append)
    await player.read("2.ts")
    entries = player.cluster.origin.directory.entries.values()
    await eventually(lambda: all(entry.holders for entry in entries))
    for number in 0, 1:
        await player.read(f"{number}.ts")
    await eventually(lambda: player.files.reading.fetcher.held == 2 * CHUNK)
    player.files.reading.close(0)
    player.files.close()
    player.files.report()
    await eventually(lambda: len(unread) == 2)
    assert unread == [digest_of(player.data[2][:CHUNK]), digest_of(player.data[2][CHUNK:])]


async def test_an_abandoned_segment_is_withdrawn_at_the_origin(player):
    scheduler = player.cluster.origin.scheduler
    with player.link_down():
        response = await player.get("0.ts")
        await eventually(lambda: len(scheduler) == 2)
        response.close()
        await eventually(lambda: not len(scheduler))


async def test_a_first_byte_with_a_wrong_tag_is_not_used(player, monkeypatch):
    real = openings.Opening
    monkeypatch.setattr(openings, "Opening", lambda n, b, tag: real(n, bytes([b[0] ^ 1]), tag))
    with player.link_down():
        reading = asyncio.create_task(player.read("0.ts"))
        await eventually(lambda: any(one.opening for one in player.files.connection.requests))
    assert (await reading)[0] == player.data[0]


async def test_a_response_ends_short_if_its_chunk_belies_the_first_byte(player, monkeypatch):
    real, tag, wrong = openings.Opening, openings.opening_tag, bytes([player.data[0][0] ^ 1])
    monkeypatch.setattr(openings, "opening_tag", lambda digest, at, _: tag(digest, at, wrong))
    monkeypatch.setattr(openings, "Opening", lambda n, _, tag: real(n, wrong, tag))
    with player.link_down():
        response = await player.get("0.ts")
        assert await response.content.readany() == wrong
    with pytest.raises((aiohttp.ClientPayloadError, aiohttp.ClientOSError)):
        await response.read()


@pytest.mark.parametrize(
    ("trips", "misses", "hits"), [(0, set(), {3}), (1e9, {1, 2, 3}, {1, 2, 3})], ids=["near", "far"]
)
async def test_what_is_held_once_the_player_can_spare_it(player, monkeypatch, trips, misses, hits):
    held = set()

    async def hold(until):
        held.add(number)

    monkeypatch.setattr(segments, "_hold", hold)
    monkeypatch.setattr(segments.Pacer, "rate", lambda *_: 1000.0)
    monkeypatch.setattr(pacing, "_TRIPS", trips)
    # Each segment plays for longer than a test may take, so the machine's speed does not count.
    monkeypatch.setattr(pacing, "DEEP", 1e6)
    (player.cluster.library / "b.m3u8").write_text(LIST.replace("INF:2", "INF:100"))
    await player.read("b.m3u8")
    for expected in misses, hits:
        held.clear()
        for number in range(4):
            body, headers = await player.read(f"{number}.ts")
            assert body == player.data[number]
        assert held == expected
        entries = player.cluster.origin.directory.entries.values()
        await eventually(lambda: all(entry.holders for entry in entries))  # noqa: B023
    assert headers["CMSD-Dynamic"] == '"xorcast";etp=8;mb=8'


async def test_cmsd_tells_a_rate_only_once_there_has_been_a_miss(player):
    hints = [(await player.read(f"{number}.ts"))[1]["CMSD-Dynamic"] for number in range(2)]
    assert hints[0] == '"xorcast";mb=1000000'
    assert hints[1].startswith('"xorcast";etp=')
    assert "CMSD-Dynamic" not in (await player.read("a.m3u8"))[1]


async def test_nothing_is_paced_while_the_link_is_silent(player, monkeypatch):
    monkeypatch.setattr(type(player.files), "away", True)
    assert "CMSD-Dynamic" not in (await player.read("0.ts"))[1]
