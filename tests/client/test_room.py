"""A cache's own rules for a size that is not the origin's."""

import pytest

from xorcast.chunks import digest_of
from xorcast.wire.sizes import Firm, Size
from xorcast_client.cache.disk import DiskStore
from xorcast_client.cache.room import Room
from xorcast_client.cache.store import Store

CHUNK = 2000


@pytest.fixture(params=["memory", "disk"])
def store(request, tmp_path):
    store = Store() if request.param == "memory" else DiskStore(tmp_path)
    store.adopt("0" * 16)
    yield store
    store.close()


def room_of(store, chunks, planned=10):
    room = Room(store, chunks and chunks * CHUNK)
    room.welcomed(planned * CHUNK, CHUNK, answered=True)
    return room


def chunk(number):
    return number.to_bytes(4) * (CHUNK // 4)


def tag(number):
    return digest_of(chunk(number))[:8]


def passing(room, numbers, read):
    for number in numbers:
        room.keep(chunk(number), digest_of(chunk(number)), read)


def put(room, store, numbers):
    return [room.put(number, tag(number), chunk(number), True, store.drop) for number in numbers]


def extras(room, numbers):
    return [number for number in numbers if room.has(tag(number))]


def test_overhearing_takes_a_tenth_from_what_was_read_also_after_a_restart(store):
    room = room_of(store, 30)
    put(room, store, range(1, 11))
    passing(room, range(100, 130), read=True)
    passing(room, [110] * 50, read=True)
    passing(room_of(store, 30), range(200, 250), read=False)
    assert extras(room, range(100, 250)) == [110, *range(112, 130), 249]
    assert all(number in store.shares for number in range(1, 11))


def test_what_was_only_overheard_leaves_in_order_across_a_restart(store):
    passing(room_of(store, 12), range(12), read=False)
    passing(room := room_of(store, 12), range(12, 15), read=False)
    assert extras(room, range(15)) == [*range(3, 15)]


def test_extra_chunks_give_way_to_listed_ones_and_are_not_kept_twice(store):
    passing(room := room_of(store, 12), range(1, 13), read=True)
    assert put(room, store, [12, *range(21, 30)]) == [True] * 10
    assert (extras(room, range(1, 13)), store.size) == ([10, 11], 12 * CHUNK)


def test_a_purged_chunk_is_kept_again_only_once_it_is_read(store):
    passing(room := room_of(store, 20), [1], read=True)
    put(room, store, [2, 3])
    room.purge([tag(1), tag(2)])
    passing(room, [1], read=False)
    assert (room.let_go([2, 3]), extras(room, [1, 2, 3])) == ([3], [3])
    passing(room, [1], read=True)
    assert room.read(digest_of(chunk(1))) == chunk(1)


def test_an_extra_chunk_with_another_hash_is_dropped(store):
    (room := room_of(store, 20)).keep(chunk(2), digest_of(chunk(1)), read=True)
    assert (room.read(digest_of(chunk(1))), store.size) == (None, 0)


def test_nothing_listed_is_evicted_until_the_firm_chunks_are_known(store):
    put(room_of(store, None), store, range(1, 11))
    room = room_of(store, 3)
    room.told(Firm(((tag(1), CHUNK),), anew=True, more=True))
    assert not room.trim(store.drop)
    room.told(Firm(((tag(2), CHUNK),)))
    assert room.trim(store.drop)
    assert [number for number, _ in store.page(0, 20)] == [1, 2, 10]


def test_the_size_follows_the_disk_in_steps():
    room, told = room_of(store := Store(), None, planned=5), []
    for allowed in (10_000, 8000, 7700, 8400, 8600, 10_100, 10_600, -5):
        store.room = allowed
        room.measure()
        told.append(room.news())
    sizes = [None, Size(7600), None, None, Size(8170), Size(9595), Size(10_000), Size(0, True)]
    assert told == sizes
