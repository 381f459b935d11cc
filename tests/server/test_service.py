"""A service that is left running: changes, newcomers, restarts and damage."""

import asyncio
import contextlib
import errno
import os
import shutil
import socket
import sqlite3
from fractions import Fraction

import pytest

from cluster import CHUNK, eventually
from xorcast.chunks import Want
from xorcast.errors import ChangedError, NotFoundError, PeerError, UnavailableError, UserError
from xorcast.policy.layouts import Aim
from xorcast_client.files import outage
from xorcast_io.listen import Address
from xorcast_server.files.library import Folder
from xorcast_server.service import serving
from xorcast_server.settings import ServeSettings
from xorcast_server.upkeep import library_size
from xorcast_server.upkeep.state import FORMAT, State
from xorcast_server.web.answers import Answers


async def cost(cluster, member, name, data):
    """Chunks of payload that one fetch takes."""
    before = cluster.origin.counts.payload
    assert await member.fetch(name) == data
    return (cluster.origin.counts.payload - before) / CHUNK


def share_files(member):
    return sorted(path for path in member.cache_dir.glob("shares-*/*/**/*") if path.is_file())


async def test_files_are_added_changed_and_deleted(cluster):
    await cluster.start()
    member = await cluster.join()
    for seed, size in [("a", 3 * CHUNK), ("b", 3 * CHUNK), ("c", 10), ("d", 0)]:
        data = cluster.write("file", size, seed)
        assert await member.fetch("file") == data
    (cluster.library / "file").unlink()
    with pytest.raises(NotFoundError):
        await member.fetch("file")


async def test_a_read_never_mixes_two_versions(cluster):
    await cluster.start()
    old, received = cluster.write("file", 40 * CHUNK), b""
    with pytest.raises(ChangedError):
        async for piece in (await cluster.join()).files.read("file"):
            received += piece
            cluster.write("file", 40 * CHUNK, "new")
    assert received and old.startswith(received)


@pytest.mark.parametrize("size", [100, CHUNK])
async def test_a_change_that_leaves_the_files_times_alone(cluster, monkeypatch, size):
    """As a write through mmap can."""
    await cluster.start()
    contents, member = [cluster.write("0", size)], await cluster.join()
    assert await member.fetch("0") == contents[0]
    before = await member.files.stat("0")
    monkeypatch.setattr(cluster.driver.catalog.library, "read", lambda *_: contents[0][::-1])
    with pytest.raises(ChangedError):
        await member.fetch("0")
    assert await member.fetch("0") == contents[0][::-1]
    assert (await member.files.stat("0")).version != before.version


@pytest.mark.parametrize("restart", [False, True])
async def test_such_a_change_is_noticed_though_the_caches_hold_all(cluster, monkeypatch, restart):
    await cluster.start(share=Fraction(1))
    old, member = cluster.write("0", 2 * CHUNK), await cluster.join()
    assert [piece async for piece in member.files.read("0", 0, 9)] == [old[:9]]
    before = await member.files.stat("0")
    monkeypatch.setattr(Folder, "read", lambda *place: bytes(place[-1]))
    if restart:
        await cluster.stop()
        await cluster.start()
    with pytest.raises(ChangedError):
        await member.fetch("0")
    assert await member.fetch("0") == bytes(2 * CHUNK)
    after = await member.files.stat("0")
    await cluster.stop()
    await cluster.start()
    assert before.version != after.version == (await member.files.stat("0")).version


async def test_short_ranges_count_as_the_bytes_that_were_taken(cluster):
    await cluster.start()
    data, member = cluster.write("0", 3 * CHUNK), await cluster.join()
    for start, stop in [(10, 110), (200, 230), (2 * CHUNK - 5, 2 * CHUNK + 2)]:
        pieces = [piece async for piece in member.files.read("0", start, stop)]
        assert b"".join(pieces) == data[start:stop]
    assert cluster.origin.counts.requested == 100 + 30 + 7


async def test_holders_lack_only_their_part_when_a_chunk_goes_whole(cluster):
    await cluster.start()
    await cluster.warm(count=3, files=1)
    directory = cluster.origin.directory
    [entry] = directory.entries.values()
    lacked = [directory.lacked(Want(seat, 1, entry.chunk)) for seat in range(4)]
    assert lacked == [CHUNK // 2] * 3 + [CHUNK]


@pytest.mark.parametrize("newcomers", [1, 3])
async def test_catching_up_leaves_the_order_of_the_list(cluster, newcomers):
    await cluster.start()
    await cluster.warm(count=1)
    await asyncio.gather(*(cluster.join(f"new-{index}") for index in range(newcomers)))
    await cluster.settled()
    for _ in ("now", "after a restart"):
        assert [entry.id for entry in cluster.origin.directory.cache_list()] == [1, 2, 3, 4]
        await cluster.stop()
        await cluster.start()


async def test_a_chmod_empties_no_cache(cluster):
    await cluster.start()
    await cluster.warm(count=1)
    for path in cluster.library.iterdir():
        path.chmod(0o600)
    newcomer = await cluster.join()
    await eventually(lambda: len(newcomer.store.shares) == 4)
    assert list(cluster.origin.directory.entries) == [1, 2, 3, 4]


async def test_an_id_is_not_used_again_after_a_restart(cluster):
    await cluster.start()
    await cluster.warm(count=1)
    cluster.write("3", seed="new")
    await cluster.join()
    await eventually(lambda: 4 not in cluster.origin.directory.entries)
    await cluster.stop()
    await cluster.start()
    assert cluster.origin.directory.holdings.new_id() == 5


async def test_a_client_that_is_served_alone_is_spared_the_others_chunks(cluster):
    await cluster.start()
    await cluster.warm(count=1)
    alone = await cluster.join()
    cluster.driver.fanout.remove(alone.connection.cache.seat)
    listener = await cluster.join()
    await eventually(lambda: len(listener.store.shares) == 4)
    assert not alone.store.shares


async def test_a_copied_cache_folder_gets_an_identity_of_its_own(cluster):
    await cluster.start()
    contents = await cluster.warm(count=1)
    shutil.copytree(cluster.members[0].cache_dir, cluster.root / "copy")
    await cluster.join("copy")
    await cluster.settled()
    assert len({member.store.identity for member in cluster.members}) == 2
    assert [await member.fetch("0") for member in cluster.members] == [contents[0]] * 2


async def test_more_calls_than_places_all_end_with_the_client(cluster):
    await cluster.start()
    member = await cluster.join()
    calls = [asyncio.create_task(member.files.stat("0")) for _ in range(100)]
    cluster.origin.stopping()
    await asyncio.sleep(0)
    await member.stop()
    outcomes = await asyncio.wait_for(asyncio.gather(*calls, return_exceptions=True), 10)
    assert {type(outcome) for outcome in outcomes} == {UnavailableError}


async def test_an_origin_that_only_ever_says_welcome_counts_as_gone(cluster, monkeypatch):
    await cluster.start()
    monkeypatch.setattr(outage, "OUTAGE_TIME", 0.3)
    member = await cluster.join()

    async def hang_up(*_):
        raise PeerError("no")

    monkeypatch.setattr(Answers, "_reply", hang_up)
    with pytest.raises(UnavailableError, match="goodbye"):
        await asyncio.wait_for(member.files.stat("0"), 10)


async def test_a_newcomer_beyond_the_seats_is_served_and_catches_up(cluster):
    await cluster.start()
    contents = await cluster.warm()
    newcomer = await cluster.join()
    assert await newcomer.fetch("3") == contents[3]
    await cluster.settled()
    assert cluster.origin.counts.catch_up <= 4 * CHUNK // 2
    assert await cost(cluster, newcomer, "1", contents[1]) == 0.5


async def test_a_client_that_shares_a_seat_moves_to_one_that_was_given_up(cluster):
    await cluster.start(clients=2)
    _, leaver, third = [await cluster.join() for _ in range(3)]
    assert third.connection.cache.seat == 2
    await leaver.stop()
    await eventually(lambda: third.connection.cache and third.connection.cache.seat == 3)


async def test_a_passing_read_error_does_not_empty_the_caches(cluster, monkeypatch):
    await cluster.start()
    await cluster.warm(1)
    attempts = []

    def failing(name, *_):
        attempts.append(name)
        raise UnavailableError("Input/output error")

    monkeypatch.setattr(cluster.driver.catalog.library, "read", failing)
    await cluster.join()
    await eventually(lambda: attempts)
    await asyncio.sleep(0.1)
    assert (len(cluster.origin.directory.entries), attempts) == (4, ["3"])


async def test_a_chunk_that_is_stored_twice_is_restored_once(cluster):
    await cluster.start()
    await cluster.warm(1, 1)
    await cluster.stop()
    with contextlib.closing(State(cluster.root / "state")) as state:
        state.record({9: state.listed[1]}, [])
    await cluster.start()
    assert list(cluster.origin.directory.entries) == [9]


async def test_prefetch_fills_the_caches_and_no_more(cluster):
    contents = [cluster.write(str(index)) for index in range(10)]
    await cluster.start(prefetch=True, cache_size=3 * CHUNK)
    members = [await cluster.join() for _ in range(4)]
    await eventually(lambda: all(member.store.size == 3 * CHUNK for member in members))
    assert await cost(cluster, members[2], "5", contents[5]) == 0.5
    assert len(cluster.origin.directory.entries) == 6


async def test_caches_stay_warm_when_either_side_restarts(cluster):
    await cluster.start()
    contents = await cluster.warm()
    await cluster.stop()
    waiting = asyncio.create_task(cluster.members[1].fetch("2"))
    await cluster.members[3].stop()
    await cluster.start()
    returned = await cluster.join("cache-3")
    assert await waiting == contents[2]
    await cluster.settled()
    assert returned.connection.cache.seat == 3
    assert await cost(cluster, returned, "1", contents[1]) == 0.5
    assert (cluster.origin.counts.misses, cluster.origin.counts.catch_up) == (0, 0)


async def test_a_returning_client_drops_what_was_evicted_meanwhile(cluster):
    await cluster.start(cache_size=2 * CHUNK)
    await cluster.warm(2)
    await cluster.members[1].stop()
    data = cluster.write("new", 3 * CHUNK)
    assert await cluster.members[0].fetch("new") == data
    returned = await cluster.join("cache-1")
    await cluster.settled()
    assert returned.store.shares.keys() == cluster.origin.directory.entries.keys()
    assert returned.store.size == 2 * CHUNK
    await eventually(lambda: sum(p.stat().st_size for p in share_files(returned)) < 2.1 * CHUNK)


@pytest.mark.parametrize("settings", [{"chunk_size": 9000}, {}])
async def test_a_new_chunk_size_or_a_lost_state_costs_only_bandwidth(cluster, settings):
    await cluster.start()
    contents = await cluster.warm(2)
    await cluster.stop()
    if not settings:
        (cluster.root / "state" / "origin.sqlite").write_bytes(b"damaged" * 1000)
    await cluster.start(**settings)
    assert await cost(cluster, cluster.members[1], "3", contents[3]) == 1
    assert cluster.members[1].store.shares.keys() == cluster.origin.directory.entries.keys()


DAMAGE = {
    "zeroed": lambda path: path.write_bytes(bytes(path.stat().st_size)),
    "cut": lambda path: path.write_bytes(path.read_bytes()[:100]),
    "deleted": lambda path: path.unlink(),
    "folder deleted": lambda path: shutil.rmtree(path.parents[2], ignore_errors=True),
}


@pytest.mark.parametrize("restart", [False, True])
@pytest.mark.parametrize("damage", DAMAGE)
async def test_a_damaged_cache_costs_only_bandwidth(cluster, caplog, damage, restart):
    await cluster.start()
    contents, victim = await cluster.warm(), cluster.members[2]
    if restart:
        await victim.stop()
    for path in share_files(victim):
        DAMAGE[damage](path)
    members = [*cluster.members[:2], await cluster.join("cache-2") if restart else victim]
    for shift in range(4):
        wanted = [(seat + shift) % 4 for seat in range(3)]
        fetches = [member.fetch(str(file)) for member, file in zip(members, wanted, strict=True)]
        assert await asyncio.gather(*fetches) == [contents[file] for file in wanted]
    await cluster.settled()
    assert await cost(cluster, members[2], "0", contents[0]) == 0.5
    # What was deleted while the client was away has left no trace.
    assert caplog.text.count("is damaged") == (not (restart and "deleted" in damage))


async def test_a_full_disk_warns_once_and_serves_on(cluster, monkeypatch, caplog):
    await cluster.start()
    member, data = await cluster.join(), cluster.write("file", 5 * CHUNK)

    def full(*_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr("xorcast_client.cache.disk.bins._append", full)
    monkeypatch.setattr(os, "replace", full)
    assert await member.fetch("file") == await member.fetch("file") == data
    assert sum("No space left" in line for line in caplog.messages) == 1
    assert not any(path.stat().st_size for path in share_files(member))


@pytest.mark.parametrize("settings", [{"share": Fraction(1, 4)}, {"clients": 8}, {"share": None}])
async def test_other_flags_keep_the_caches(cluster, settings):
    await cluster.start()
    contents = await cluster.warm(2)
    await cluster.stop()
    await cluster.start(**settings)
    await cluster.settled()
    assert await cost(cluster, cluster.members[1], "3", contents[3]) == 0.5


async def test_a_start_that_fails_gives_nothing_up(cluster):
    await cluster.start()
    contents = await cluster.warm(2)
    await cluster.stop()
    with socket.create_server(("127.0.0.1", 0)) as taken:
        changed = {"chunk_size": 9000, "listen": Address(*taken.getsockname())}
        with pytest.raises(UserError):
            async with serving(
                ServeSettings(cluster.library, state_dir=cluster.root / "state", **changed)
            ):
                pass
    await cluster.start()
    await cluster.settled()
    assert await cost(cluster, cluster.members[1], "3", contents[3]) == 0.5


async def test_what_was_learned_survives_a_restart(cluster, caplog):
    caplog.set_level("INFO")
    await cluster.start(share=None)
    member, data = await cluster.join(), cluster.write("mine")
    await eventually(lambda: cluster.driver.fanout.listeners)
    cluster.origin.directory.steer(aim := Aim(4, Fraction(1, 4), 4, learned=True), "it is cheaper")
    assert [await cost(cluster, member, "mine", data) for _ in range(2)] == [1, 0]
    assert "share of 25.0% for 4 seats, and own parts of 50.0%: it is cheaper" in caplog.text
    counts = cluster.origin.directory.counts()
    await cluster.stop()
    await cluster.start()
    assert (cluster.origin.directory.aim, cluster.origin.directory.counts()) == (aim, counts)
    assert await cost(cluster, member, "mine", data) == 0


async def test_the_share_follows_a_growing_library(cluster, monkeypatch):
    monkeypatch.setattr(library_size, "_INTERVAL", 0.05)
    await cluster.start(share=None, scheme="coded-lrs", cache_size=2 * CHUNK)
    member = await cluster.join()
    assert cluster.origin.directory.placement.share == 1
    data = cluster.write("file", 6 * CHUNK)
    await eventually(lambda: cluster.origin.directory.placement.share == Fraction(1, 3))
    assert await member.fetch("file") == data


def test_the_share_follows_from_the_sizes_and_then_sticks(tmp_path):
    settings = ServeSettings(tmp_path, cache_size=100, scheme="coded-lrs")
    shares = [settings.aim(None, size).share for size in (0, 100, 400, 10**9)]
    assert shares == [1, 1, Fraction(1, 4), Fraction(1, 8)]
    stored = settings.aim(None, 300)
    assert [settings.aim(stored, size) == stored for size in (0, 590, 610)] == [True, True, False]
    assert ServeSettings(tmp_path, cache_size=100).aim(None, 400).share == 1
    assert ServeSettings(tmp_path, cache_size=100, prefetch=True).aim(None, 400).share == 0.25


def test_a_state_folder_has_one_owner_and_a_version(tmp_path):
    state = State(tmp_path)
    with pytest.raises(UserError, match="another process"):
        State(tmp_path)
    state.close()
    db = sqlite3.connect(tmp_path / "origin.sqlite")
    assert db.execute("PRAGMA user_version").fetchone() == (FORMAT,)
    db.execute(f"PRAGMA user_version = {FORMAT + 1}")
    db.close()
    with pytest.raises(UserError, match="newer xorcast"):
        State(tmp_path)


@pytest.mark.parametrize("first", ["current", "library"])
async def test_the_default_state_outlasts_the_swap_of_a_link(cluster, first):
    """It was once found by the link's target, as it still is when that is served itself."""
    link = cluster.root / "current"
    link.symlink_to("library")
    await cluster.start(folder=cluster.root / first, state_dir=None)
    contents = await cluster.warm(1, 1)
    await cluster.stop()
    await cluster.start(folder=link)
    cluster.library.rename(cluster.root / "next")
    link.unlink()
    link.symlink_to("next")
    await cluster.stop()
    await cluster.start()
    await cluster.settled()
    assert await cost(cluster, cluster.members[0], "0", contents[0]) == 0.5


async def test_a_cache_that_is_given_up_says_so(cluster, caplog):
    await cluster.start()
    await cluster.warm(1)
    await cluster.members[0].stop()
    (cluster.root / "cache-0" / "xorcast-cache.json").write_bytes(bytes(50))
    await cluster.join("cache-0")
    assert "taking a new identity" in caplog.text and "dropping 4 shares" in caplog.text


async def test_prefetch_reads_a_library_once_though_its_hashes_are_forgotten(cluster, monkeypatch):
    for limit in ("files.catalog.MAX_DIGESTS", "files.editions.MAX_HASHES"):
        monkeypatch.setattr(f"xorcast_server.{limit}", 2)
    monkeypatch.setattr("xorcast_server.upkeep.prefetch._INTERVAL", 0.01)
    walks, reads, walk, read = [], [], Folder.walk, Folder.read
    monkeypatch.setattr(Folder, "walk", lambda self: walks.append(1) or walk(self))
    monkeypatch.setattr(Folder, "read", lambda *place: reads.append(1) or read(*place))
    for name in "abcdef":
        cluster.write(name)
    await cluster.start(prefetch=True, clients=1)
    member = await cluster.join()
    await eventually(lambda: len(member.store.shares) == 6)
    walks.clear(), reads.clear()
    await eventually(lambda: len(walks) > 3)
    assert not reads
    cluster.write("new")
    await eventually(lambda: len(member.store.shares) == 7)
