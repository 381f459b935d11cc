import asyncio
import contextlib
import os
import re
import sys
from pathlib import Path

import pytest

import xorcast_client
from cluster import CHUNK, eventually, intercept
from xorcast.wire.messages import Relayed
from xorcast_client import (
    ChangedError,
    Client,
    FolderError,
    NotFoundError,
    UnavailableError,
    UserError,
)

DOC = (Path(__file__).parents[2] / "docs/api.md").read_text()
SHA256_OF_ABC = "ba7816bf8f01cfea414140de5dae2223b00361a396177a9cb410ff61f20015ad"  # FIPS 180


async def test_the_documented_example_runs(cluster):
    (cluster.library / "a b").write_bytes(b"abc")
    cluster.write("folder/c")
    await cluster.start()
    (example,) = re.findall(r"```python\n(.*?)```", DOC, re.DOTALL)
    pipe = asyncio.subprocess.PIPE
    process = await asyncio.create_subprocess_exec(
        sys.executable, "-c", example, cluster.service.url, stdout=pipe, stderr=pipe
    )
    assert await process.communicate() == (f"a b 3 {SHA256_OF_ABC} 616263\n".encode(), b"")
    assert process.returncode == 0


def test_every_public_name_is_documented():
    methods = [name for name in vars(Client) if not name.startswith("_")]
    assert [name for name in xorcast_client.__all__ if f"`{name}" not in DOC] == []
    assert [name for name in methods if f"client.{name}(" not in DOC] == []


async def test_fetch_stream_stat_and_list(cluster):
    data = cluster.write("d/é #1", 3 * CHUNK + 5)
    cluster.write("empty", 0)
    os.utime(cluster.library / "d/é #1", (0, 1234))
    await cluster.start()
    async with Client(cluster.service.url) as client:
        assert await asyncio.gather(*map(client.fetch, ["d/é #1", "empty"])) == [data, b""]
        assert (await client.stat("d/é #1"))[:2] == (len(data), 1234)
        assert (await client.list(), await client.list("d/")) == (["d/", "empty"], ["é #1"])
        for start, stop in [
            (0, 0),
            (9, 3),
            (1, None),
            (CHUNK, 2 * CHUNK),
            (7, 10**9),
            (10**9, None),
        ]:
            pieces = [piece async for piece in client.stream("d/é #1", start, stop)]
            assert b"".join(pieces) == data[start:stop]
        for name, error in {"x": NotFoundError, "\udcff": NotFoundError, "d": FolderError}.items():
            with pytest.raises(error):
                await client.fetch(name)
        with pytest.raises(ValueError, match="negative"):
            await anext(client.stream("empty", -1))
    with pytest.raises(RuntimeError, match="async with"):
        await client.fetch("empty")


async def test_a_stream_never_goes_on_with_another_version(cluster):
    old = cluster.write("a", 40 * CHUNK)  # longer than the read-ahead
    await cluster.start()
    async with Client(cluster.service.url) as client:
        async with contextlib.aclosing(client.stream("a")) as pieces:
            received = await anext(pieces)
            new = cluster.write("a", 40 * CHUNK, "new")
            with pytest.raises(ChangedError):
                async for piece in pieces:
                    received += piece
        assert received and old.startswith(received)
        assert await client.fetch("a") == new


async def test_a_call_waits_for_the_origin_to_return(cluster):
    data = cluster.write("a")
    await cluster.start()
    async with Client(cluster.service.url) as client:
        await cluster.stop()
        fetching = asyncio.create_task(client.fetch("a"))
        await cluster.start()
        await eventually(fetching.done)
        assert fetching.result() == data


async def test_a_failed_opening_names_its_cause_and_frees_the_cache(cluster):
    await cluster.start(token="the-right-token!")
    url, cache_dir = cluster.service.url, cluster.root / "cache"
    with pytest.raises(UserError, match="another token"):
        await Client(url, cache_dir=cache_dir, token="the-wrong-token!").__aenter__()
    async with Client(url, cache_dir=cache_dir, token="the-right-token!"):
        with pytest.raises(UserError, match="another process"):
            await Client(url, cache_dir=cache_dir).__aenter__()
    await cluster.stop()
    with pytest.raises(UnavailableError, match="cannot reach"):
        await Client(url, cache_dir=cache_dir).__aenter__()


async def test_a_stream_never_goes_on_with_a_relayed_response(cluster):
    await cluster.start()
    data = cluster.write("f", 3 * CHUNK)
    async with Client(cluster.service.url) as client:
        link, got = client._files.connection, []

        def relay_the_rest(asked):
            if not asked.part:
                return None
            link.relays.begin("f", head := Relayed(-asked.part, 200, ()))
            link.relays.take(head.request, b"another body")
            link.relays.take(head.request, b"")
            return head

        intercept(client._files, relay_the_rest)
        with pytest.raises(ChangedError):
            async for piece in client.stream("f"):
                got.append(piece)
        assert (got, link.relays.begun) == ([data[:CHUNK]], {})
