"""Riders and packed slots, on real bytes.

Four seats keep half of each chunk, by subsets(4, 2). For each byte of its widest seat, a slot costs
3/6 with one seat, and 4/6 with two or more.
"""

import random
from fractions import Fraction
from pathlib import Path

import msgpack
import pytest

from memory_service import MemoryService
from xorcast.chunks import Chunk, Want
from xorcast.errors import PeerError
from xorcast_server.settings import ServeSettings

UNIT = 6 * 1024 * 4  # so that stripes, packets and columns all divide evenly
SIZES = {"A": 4, "B": 4, "C": 1, "D": 1, "E": 2, "F": 4, "G": 3}


def warm(sizes, clients=4, share=Fraction(1, 2), old=(), room=1 << 30):
    settings = ServeSettings(
        Path(), clients=clients, share=share, chunk_size=4 * UNIT, cache_size=room, max_wait=0
    )
    service = MemoryService(settings)
    for seat in range(clients):
        service.join(b"%d" % seat, 1 if seat in old else 2)
    for name, size in sizes.items():
        service.write(name, size)
        service.fetch({0: name})
    return service


@pytest.fixture
def service():
    return warm({name: units * UNIT for name, units in SIZES.items()})


def arrived(service, requests):
    """The names that have come, exact."""
    come = {name: service.received[r] for name, r in requests.items() if r in service.received}
    assert come == {name: service.library[name] for name in come}
    return "".join(come)


def test_riders_give_the_urgent_wants_width_across_the_ends_of_chunks(service):
    short = {name: service.ask(1, name, due=1) for name in "CDEB"}
    long = {name: service.ask(2, name, due=1) for name in "GF"}
    service.run(5)
    assert not service.received
    assert service.fetch({0: "A"}) == 4 * UNIT * 4 // 6
    assert (arrived(service, short), arrived(service, long)) == ("CDE", "G")
    assert service.fetch({0: "G"}) == 3 * UNIT * 4 // 6
    assert (arrived(service, short), arrived(service, long)) == ("CDE", "GF")
    service.origin.hurried(1, short["B"], service.now)
    before = service.origin.counts.payload
    service.run(0.1)
    assert service.origin.counts.payload - before == UNIT * 3 // 6
    assert arrived(service, short) == "CDEB"
    assert service.origin.counts.riders == 4


def test_a_miss_never_rides_and_nothing_rides_with_one(service):
    service.write("X", UNIT)
    service.write("Y", UNIT)
    guesses = {name: service.ask(1, name, due=1) for name in "XC"}
    assert (service.fetch({0: "Y"}), arrived(service, guesses)) == (UNIT, "")
    assert (service.fetch({0: "D"}), arrived(service, guesses)) == (UNIT * 4 // 6, "C")


def test_a_lone_seat_is_sent_nothing_ahead(service):
    guesses = {"C": service.ask(0, "C", due=1)}
    assert (service.fetch({0: "A"}), arrived(service, guesses)) == (2 * UNIT, "")


def test_an_old_client_is_coded_with_uncut_chunks_in_frames_that_it_can_read():
    service = warm({name: units * UNIT for name, units in SIZES.items()}, old=[0])
    guesses = {name: service.ask(1, name, due=1) for name in "CD"}
    assert (service.fetch({0: "A"}), arrived(service, guesses)) == (2 * UNIT + UNIT // 6, "C")
    size = int.from_bytes(service.frames[-1][:4])
    demands, _, _ = msgpack.unpackb(service.frames[-1][4 : 4 + size])
    assert [len(demand) for demand in demands] == [5, 5]


@pytest.mark.parametrize("seed", range(25))
def test_any_mix_of_wants_evictions_and_withdrawals_arrives_exact(seed):
    rng = random.Random(seed)
    clients, share = rng.choice([2, 3, 5, 12]), Fraction(rng.randint(1, 9), 10)
    sizes = {f"{i}": rng.choice([4 * UNIT, rng.randint(1, 4 * UNIT)]) for i in range(10)}
    room = int(share * sum(sizes.values()) * rng.choice([0.7, 2]))
    service, open_ = warm(sizes, clients, share, rng.choice([(), (), [1]]), room), {}
    for _ in range(60):
        seat, name = rng.randrange(clients), rng.choice(list(sizes))
        open_[service.ask(seat, name, rng.choice([None, 1, 2, 9]))] = (seat, name)
        if rng.random() < 0.1:
            request = rng.choice(list(open_))
            service.origin.cancelled(open_.pop(request)[0], request)
        service.run(rng.choice([0, 0.1]))
    for request, (seat, _) in open_.items():
        service.origin.hurried(seat, request, service.now)
    service.run(1)
    assert all(service.received[r] == service.library[name] for r, (_, name) in open_.items())


def test_on_a_fast_link_one_seats_misses_share_a_slot_and_everyone_learns_them():
    service = warm({})
    service.rate = 125e6
    for name in "ABC":
        service.write(name, UNIT)
    requests, again = {name: service.ask(0, name) for name in "ABC"}, service.ask(0, "A")
    service.run(0.1)
    assert (arrived(service, requests), arrived(service, {"A": again})) == ("ABC", "A")
    counts = service.origin.counts
    assert (counts.slots, counts.misses, counts.lacked, counts.payload) == (1, 3, *[3 * UNIT] * 2)
    assert service.fetch({1: "A", 2: "B", 3: "C"}) == UNIT * 4 // 6


@pytest.mark.parametrize("due", [None, 5])
def test_a_number_that_is_still_open_is_its_clients_fault_and_reaches_no_slot(service, due):
    request = service.ask(0, "A", due)
    with pytest.raises(PeerError, match="two requests with one number"):
        service.origin.asked(Want(0, request, Chunk(bytes(32), 1)))
