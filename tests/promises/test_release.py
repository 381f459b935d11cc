"""The releases' real processes beside today's."""

import asyncio
import contextlib
import itertools
from fractions import Fraction

import pytest

from cluster import CHUNK, eventually
from commands import until
from promises.programs import FIRST, SECOND, write_files
from promises.website import PAGES, SHARED, in_front, read_shared, website
from untidy import Proxy, noise
from xorcast.coding.slot import is_packed
from xorcast.policy.entry import BYTE
from xorcast.policy.layouts import Aim
from xorcast.repair import keys
from xorcast.wire import frames
from xorcast_client import Client
from xorcast_io.fanout.options import FanOutOptions

SIZES = {"a": 600_000, "b": 300_000, "folder/c é": 262_144, "tiny": 100, "empty": 0}
PATHS = {"folder/c é": "folder/c%20%C3%A9"}
LIBRARY = SIZES | {"unread": 4_000_000}
# A third of the library, so that shares are partial whatever the origin chooses.
SMALL_CACHE = f"--cache-size={sum(LIBRARY.values()) // 3}"


@pytest.fixture(params=[FIRST, pytest.param(SECOND, marks=pytest.mark.smoke)])
def age(request):
    return request.param


def read(gateway, names):
    return {name: gateway.get(PATHS.get(name, name)) for name in names}


@pytest.mark.parametrize(
    ("old_origin", "transport", "flags"),
    [
        (False, "udp", []),
        (False, "udp", [SMALL_CACHE]),
        (False, "ws", [SMALL_CACHE, "--transport=ws"]),
        (True, "udp", [SMALL_CACHE]),
        (True, "ws", [SMALL_CACHE, "--transport=ws"]),
    ],
)
async def test_old_and_new_clients_share_an_origin(
    old_origin, transport, flags, age, program, tmp_path
):
    contents = write_files(library := tmp_path / "library", LIBRARY)
    wanted = {name: contents[name] for name in SIZES}

    def transports():
        return [client["transport"] for client in origin.status()["clients"]]

    async def fetch(client, names):
        return {name: await client.fetch(name) for name in names}

    with (
        program(age if old_origin else "today").origin(
            library, tmp_path / "state", *flags
        ) as origin,
        program(age).gateway(origin.url, tmp_path / "cache") as old,
    ):
        async with Client(origin.url) as first, Client(origin.url) as second:
            await eventually(lambda: transports() == [transport] * 3)
            for _ in ("cold", "warm"):
                assert [wanted] * 3 == await asyncio.gather(
                    asyncio.to_thread(read, old, SIZES),
                    fetch(first, reversed(SIZES)),
                    fetch(second, sorted(SIZES, key=len)),
                )
            assert transports() == [transport] * 3
            assert origin.status()["fallbacks"] == 0
            assert await asyncio.to_thread(old.get, "unread") == contents["unread"]
        status = old.status()
        assert (status["retries"], status["problem"]) == (0, None)
        assert status["cache_bytes"] > 0


async def test_an_old_client_stays_warm_among_packed_frames(cluster, age, program, monkeypatch):
    """Each seat keeps half, and has room for the shares of eight chunks."""
    slots, header_frame = [], frames.header_frame

    def noting(slot, *size):
        slots.append(slot)
        return header_frame(slot, *size)

    def take_together(*link):
        """However slowly a crowd's requests arrive, no slot goes before the last is there."""
        nonlocal awaited
        if len(scheduler) < awaited:
            return []
        awaited = 0
        return take(*link)

    async def crowd(*names, others=0):
        """The first new client's chunk is as wide as both of the second's."""
        nonlocal awaited
        awaited = len(names) + others
        askers = [first, second, second, first][: len(names)]
        fetches = [member.fetch(name) for member, name in zip(askers, names, strict=True)]
        assert await asyncio.gather(*fetches) == [contents[name] for name in names]

    async def old_reads(name):
        assert await asyncio.to_thread(old.get, name) == contents[name]

    monkeypatch.setattr(frames, "header_frame", noting)
    sizes = {"wide": CHUNK, "left": CHUNK // 2, "right": CHUNK // 2}
    sizes |= {f"new{number}": CHUNK for number in range(12)}
    contents = {name: cluster.write(name, size) for name, size in sizes.items()}
    await cluster.start(cache_size=4 * CHUNK)
    scheduler = cluster.origin.scheduler
    awaited, take = 0, scheduler.take
    monkeypatch.setattr(scheduler, "take", take_together)
    with contextlib.ExitStack() as stack:
        gateway = program(age).gateway(cluster.service.url, cluster.root / "old")
        old = await asyncio.to_thread(stack.enter_context, gateway)
        first, second = await cluster.join(), await cluster.join()
        await eventually(lambda: cluster.driver.fanout.listeners == 0b111)
        for number in range(12):
            await crowd("wide", "left", "right", f"new{number}")
            await asyncio.gather(crowd("wide", "left", "right", others=1), old_reads("left"))
        entries = cluster.origin.directory.entries.values()
        await eventually(lambda: all(entry.holders == 0b111 for entry in entries))
        assert any(is_packed(slot.demands) for slot in slots)
        assert any(slot.drops for slot in slots)

        counts = cluster.origin.counts
        before = counts.payload
        for name in ("wide", "right", "new11"):  # it has only overheard these
            await old_reads(name)
        assert counts.payload - before == (CHUNK + CHUNK // 2 + CHUNK) // 2
        assert (counts.misses, counts.catch_up) == (len(sizes), 0)
        status = await asyncio.to_thread(old.status)
        assert (status["retries"], status["problem"]) == (0, None)
        assert status["cache_bytes"] == first.store.size == 4 * CHUNK
        assert cluster.driver.fanout.fallbacks == 0
        await asyncio.to_thread(stack.close)


@pytest.mark.smoke
async def test_a_first_client_gets_a_web_servers_shared_files_and_nothing_else(program, tmp_path):
    async with (proxy := Proxy(tmp_path)).stack:
        await proxy.start()
        pages = {
            "a%20b": proxy.put("/a%20b"),
            "tiny": proxy.put("/tiny", b"x"),
            "stream": proxy.put("/stream", noise(3 * CHUNK, 1), ranges=False, framing="chunked"),
        }
        proxy.put("/own", headers={"Cache-Control": "private"})
        proxy.put("/moved", b"", {"Location": "tiny"}, 302)
        gateway = program(FIRST).gateway(proxy.cluster.service.url, tmp_path / "old")
        old = await asyncio.to_thread(gateway.__enter__)
        proxy.stack.push_async_callback(asyncio.to_thread, gateway.__exit__, None, None, None)
        for name, page in pages.items():
            both = await asyncio.gather(asyncio.to_thread(old.get, name), proxy.get(f"/{name}"))
            assert both[0] == both[1].body == page.body
        for path, status in {"/own": 503, "/moved": 503, "/missing": 404, "/": 404}.items():
            assert (await asyncio.to_thread(old.request, "GET", path))[0].status == status
        status = await asyncio.to_thread(old.status)
        assert (status["retries"], status["problem"], proxy.connections) == (0, None, 0)


@pytest.mark.parametrize("transport", ["udp", pytest.param("ws", marks=pytest.mark.smoke)])
@pytest.mark.parametrize(
    "ages", [("today", SECOND), pytest.param((SECOND, "today"), marks=pytest.mark.smoke)], ids=str
)
def test_an_origin_and_a_gateway_of_two_ages_give_a_web_servers_responses(
    ages, transport, program, tmp_path
):
    flag = f"--transport={transport}"
    with website() as server, in_front(server, *map(program, ages), tmp_path, flag) as daemons:
        origin, gateway = daemons
        until(lambda: [c["transport"] for c in origin.status()["clients"]] == [transport])
        for _ in ("cold", "warm"):
            sent = server.sent
            for name in ("ranged", "private"):
                response, body = gateway.request("GET", f"/{name}", {"Range": "bytes=5990-6009"})
                assert (response.status, body) == (206, PAGES[name].body[5990:6010])
            assert read_shared(gateway) == SHARED
            assert gateway.get("private") == PAGES["private"].body
        assert server.sent - sent == 20 + len(PAGES["private"].body)
        response, body = gateway.request("GET", "/missing")
        assert (response.status, body) == (404, b"nothing here")
        response, body = gateway.request("HEAD", "/ranged")
        assert (response.status, response.headers["Content-Length"]) == (200, "6500")
        status = gateway.status()
        assert (status["retries"], status["problem"], origin.status()["fallbacks"]) == (0, None, 0)


async def test_an_old_client_keeps_listening_under_a_new_key(cluster, age, program, monkeypatch):
    monkeypatch.setattr(keys, "MOST_DATAGRAMS", 300)
    monkeypatch.setattr(keys, "NOTICE", 0)
    data = cluster.write("file", 12 * CHUNK)
    await cluster.start(fanout=FanOutOptions("udp", link_rate=20e6))
    fanout = cluster.driver.fanout
    first_key = fanout._keys.current
    with contextlib.ExitStack() as stack:
        gateway = program(age).gateway(cluster.service.url, cluster.root / "old")
        old = await asyncio.to_thread(stack.enter_context, gateway)
        await eventually(lambda: fanout.listeners)
        assert await asyncio.to_thread(old.get, "file") == data
        await eventually(lambda: fanout._keys.current != first_key and fanout.listeners)
        assert await asyncio.to_thread(old.get, "file") == data
        assert fanout.fallbacks == 0
        await asyncio.to_thread(stack.close)


@pytest.mark.parametrize(
    "flags",
    [[SMALL_CACHE], pytest.param(["--share=1/2"], marks=pytest.mark.smoke)],
    ids=["default", "share"],
)
def test_what_the_release_stored_opens_warm(flags, age, program, tmp_path):
    """The origin and one client are upgraded. The other client stays as it was."""
    contents = write_files(library := tmp_path / "library", LIBRARY)
    wanted = {name: contents[name] for name in ("a", "b")}
    release, today = program(age), program("today")
    state, caches = tmp_path / "state", [tmp_path / "upgraded", tmp_path / "kept"]

    def reread(origin, gateways):
        before = origin.status()["totals"]["payload"]
        assert [read(gateway, wanted) for gateway in gateways] == [wanted] * 2
        return origin.status()["totals"]["payload"] - before

    def holdings(gateways):
        return [(s["seat"], s["cache_bytes"]) for s in (gateway.status() for gateway in gateways)]

    with (
        release.origin(library, state, *flags) as origin,
        release.gateway(origin.url, caches[0]) as first,
        release.gateway(origin.url, caches[1]) as second,
    ):
        until(lambda: [c["transport"] for c in origin.status()["clients"]] == ["udp"] * 2)
        assert read(first, wanted) == wanted
        warm, held = reread(origin, [first, second]), holdings([first, second])
    assert warm < 0.7 * 2 * sum(map(len, wanted.values()))
    with (
        today.origin(library, state, *flags) as origin,
        release.gateway(origin.url, caches[1]) as second,
        today.gateway(origin.url, caches[0]) as first,
    ):
        assert holdings([first, second]) == held
        assert reread(origin, [first, second]) <= warm
        totals = origin.status()["totals"]
        assert (totals["misses"], totals["catch_up"]) == (0, 0)
        assert [gateway.status()["retries"] for gateway in (first, second)] == [0, 0]


async def test_a_second_client_gets_exact_files_while_chunks_rise_and_are_cut(cluster, program):
    """Of room for ten chunks one is for a new one. The rest is full once 18 halves are kept."""

    async def cost(name):
        before = cluster.origin.counts.payload
        assert await asyncio.to_thread(old.get, name) == contents[name]
        return (cluster.origin.counts.payload - before) / CHUNK

    contents = {name: cluster.write(name) for name in "abcdefghijklmnopq"}
    await cluster.start(share=None, cache_size=10 * CHUNK)
    directory = cluster.origin.directory
    directory.steer(Aim(4, Fraction(1, 2), learned=True), "a test")
    with contextlib.ExitStack() as stack:
        gateway = program(SECOND).gateway(cluster.service.url, cluster.root / "old")
        old = await asyncio.to_thread(stack.enter_context, gateway)
        await cluster.join()
        await eventually(lambda: cluster.driver.fanout.listeners == 0b11)
        assert [await cost(name) for name in contents] == [1] * len(contents)
        assert [await cost(name) for name in "qb"] == [0, 0.5]
        costs = [await cost("a") for _ in range(20)]
        assert [size for size, _ in itertools.groupby(costs)] == [0.5, 1, 0]
        # Asking again has paid, so others now go whole too, though their halves are still held.
        assert len(directory.entries) == len(contents)
        assert [await cost(name) for name in "cdcd"] == [1, 1, 0, 0]
        status = await asyncio.to_thread(old.status)
        assert (status["retries"], status["problem"]) == (0, None)
        assert status["cache_bytes"] == directory.cache_list().size // BYTE
        await asyncio.to_thread(stack.close)
