import asyncio
from pathlib import Path

import pytest

from cluster import eventually
from xorcast.chunks import Chunk, Want
from xorcast_io.fanout.options import FanOutOptions
from xorcast_server.core.overtaking import Overtaking
from xorcast_server.settings import ServeSettings

WANT = Want(0, 1, Chunk(bytes(32), 20_000))


@pytest.mark.parametrize("cache_size", [0, 1 << 30, 100 * 10**9, 8 * 10**12])
def test_the_chunk_size_follows_the_clients_and_not_the_cache(cache_size):
    settings = (ServeSettings(Path(), clients=n, cache_size=cache_size) for n in (None, 16, 17))
    assert [one.chosen_chunk_size for one in settings] == [256 << 10, 256 << 10, 1 << 20]


def test_a_state_keeps_its_large_chunks_and_its_operator_is_told_the_choice():
    chosen, plain = ServeSettings(Path(), chunk_size=4 << 20), ServeSettings(Path())
    stored = chosen.regime(None, 0)
    assert plain.regime(stored, 0) == stored
    assert "--chunk-size 256KiB ends that" in plain.chunk_advice(stored)
    assert not chosen.chunk_advice(stored)
    assert not plain.chunk_advice(ServeSettings(Path(), clients=32).regime(None, 0))


def test_only_a_small_urgent_file_passes_and_only_large_chunks():
    large = Overtaking(4 << 20)
    assert large.suits(WANT, 65_536)
    assert not large.suits(WANT, 65_537)
    assert not large.suits(WANT._replace(due=9.0), 20_000)
    assert not Overtaking(1 << 20).suits(WANT, 20_000)


def test_a_client_passes_with_its_part_of_a_quarter_of_what_the_fan_out_has_sent():
    one = Overtaking(4 << 20)
    assert not one.grants(65_536, 0.4, 0, 8)
    assert [one.grants(65_536, 7, 0, 8) for _ in range(5)] == [True] * 4 + [False]
    assert [one.grants(65_536, 7, 4 << 20, 8) for _ in range(3)] == [True] * 2 + [False]
    assert [one.grants(65_536, 7, 1 << 40, 8) for _ in range(5)] == [True] * 4 + [False]


async def test_a_small_file_arrives_while_another_sites_large_chunk_is_still_going_out(cluster):
    await cluster.start(chunk_size=4 << 20, fanout=FanOutOptions(link_rate=500_000))
    cluster.write("big", 4 << 20)
    small, busy, other = cluster.write("small", 20_000), await cluster.join(), await cluster.join()
    download, fanout = asyncio.create_task(busy.fetch("big")), cluster.driver.fanout
    await eventually(lambda: fanout.backlog > 3 << 20)
    assert await other.fetch("small") == small
    assert fanout.backlog > 2 << 20
    assert cluster.origin.counts.payload == (4 << 20) + 20_000
    download.cancel()
    for seat in list(cluster.driver.peers):  # or else the stop would wait for the rest
        fanout.remove(seat)
