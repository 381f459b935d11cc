"""Plain hits, overhearing and coding, worked out by hand.

Four seats keep half of each chunk, by subsets(4, 2): 6 packets, each kept by one pair of seats.
So one seat lacks 3, two seats lack 5 between them, and a coded slot of two or more costs 4.
Sizes are in packets. The tests report what each client's LRU cache would have fetched.
"""

import random
from fractions import Fraction
from pathlib import Path

import pytest

from memory_service import MemoryService
from xorcast.chunks import NOWHERE, STRIPES, Chunk, Want
from xorcast.coding.plan import Plan
from xorcast.coding.slot import Demand, Route, Slot
from xorcast.placement.choose import choose_placement
from xorcast.policy.directory import Directory, Start
from xorcast.policy.entry import Entry
from xorcast.policy.schemes import SCHEMES
from xorcast.wire.messages import Tally
from xorcast_server.core.savings import Guessed, parts_of, uncoded_sizes
from xorcast_server.settings import ServeSettings
from xorcast_server.web.status import tiers_of

PACKET = 4 * STRIPES  # nothing rides with a smaller chunk
SIZE = 6 * PACKET
HALF = Fraction(1, 2)


def started(protocols=(3, 3, 3, 3)):
    sizes = {"chunk_size": SIZE, "cache_size": 9 * SIZE}
    service = MemoryService(ServeSettings(Path(), clients=4, share=HALF, max_wait=0, **sizes))
    for name in "ABCD":
        service.write(name, SIZE)
    for seat, protocol in enumerate(protocols):
        service.join(b"%d" % seat, protocol)
    return service


def parts(service, plain_cache=0, seat=0, requested=0, used=0, wasted=0):
    """After that seat's Tally."""
    tally = Tally(*(PACKET * size for size in (requested, used, wasted, plain_cache)))
    service.origin.tallied(seat, tally)
    counts = service.origin.counts
    assert sum(parts_of(counts)) == counts.requested - counts.payload
    return tuple(size / PACKET for size in parts_of(counts))


@pytest.mark.parametrize(
    ("slots", "plain_cache", "expected"),
    [
        (["A"], 6, (0, 0, 0)),
        (["A", "A"], 6, (6, -3, 0)),  # a plain cache would have kept all of it
        (["A", ".A"], 12, (0, 3, 0)),
        (["AAAA"], 24, (0, 18, 0)),
        (["AB", "BA"], 24, (0, 6, 2)),  # 3 + 3 lacked, and 4 sent
        (["ABCD", "BCDA"], 48, (0, 12, 8)),
        (["ABCD", "ABCD"], 24, (24, -12, 8)),
        (["A", ".AA"], 18, (0, 7, 1)),  # 5 would do without XOR
        (["A", "AAAA"], 24, (6, 12, 2)),
    ],
)
def test_slots(slots, plain_cache, expected):
    service = started()
    for names in slots:
        service.fetch({seat: name for seat, name in enumerate(names) if name != "."})
    assert parts(service, plain_cache) == expected


@pytest.mark.parametrize(
    ("tally", "expected"),
    [
        ({"requested": 6, "used": 6, "plain_cache": 6}, (0, 6, 2)),
        ({"wasted": 6}, (0, 3, -1)),  # alone, the urgent one would have cost 3 and not 4
        ({"wasted": 600}, (0, 3, -1)),
    ],
)
def test_coding_pays_for_a_guess_that_is_never_read(tally, expected):
    service = started()
    service.fetch({0: "A", 1: "B"})
    [entry] = [e for e in service.origin.directory.entries.values() if e.source.name == "A"]
    # Nearly due: it adds 1 to this slot, just what a seat in a full one would cost it later.
    service.origin.asked(Want(2, 99, entry.chunk, source=entry.source, due=service.now + 1))
    assert service.fetch({3: "B"}) == 4 * PACKET
    parts(service, plain_cache=18)
    assert parts(service, seat=2, **tally) == expected


def test_wasted_guesses_are_priced_at_the_mean_of_those_that_are_open():
    guessed = Guessed()
    assert guessed.settle(5, 5) == 0
    guessed.sent(100, 75)
    guessed.sent(100, 25)
    assert guessed.settle(150, 10) == 5
    guessed.sent(60, 0)  # beside the 40 that cost 20
    assert (guessed.settle(0, 50), guessed.settle(0, 999), guessed.settle(0, 1)) == (10, 10, 0)


def test_what_a_client_of_protocol_1_holds_passes_for_plain_hits():
    service = started((1, 1, 1, 1))
    service.fetch({0: "A", 1: "B"})
    assert parts(service) == (0, 0, 0)
    service.fetch({0: "B", 1: "A"})
    assert parts(service) == (6, 0, 2)


@pytest.mark.parametrize(("protocol", "reported"), [(1, 0), (3, 1)])
def test_relayed_responses_and_small_files_save_nothing(protocol, reported):
    service = started([protocol])
    service.origin.relayed(0, 7 * PACKET)
    service.origin.answered_inline(Want(0, 1, Chunk(b"", PACKET), requested=PACKET))
    assert parts(service, reported) == (0, 0, 0)


def test_what_catching_up_has_brought_is_overheard_and_paid_for_apart():
    service = started([3])
    service.fetch({0: "A"})
    service.join(b"late")
    service.run(1)
    service.fetch({1: "A"})
    assert (parts(service, 12), service.origin.counts.catch_up) == ((0, 3, 0), 3 * PACKET)


def test_stripes_that_overlap_count_once():
    placement = choose_placement("structured", 4, HALF, SIZE, 0)
    demands = (Demand(0, 1, 7, SIZE, Route.CODED, 0, 512), Demand(1, 1, 7, SIZE, Route.CODED, 256))
    [(_, size)] = uncoded_sizes(placement, Slot(demands))
    assert size == (3 + 5 + 2 * 3) * PACKET // 4  # by quarters: one asker, both, and the other


@pytest.mark.parametrize("kind", ["structured", "random"])
def test_a_lone_asker_gains_nothing_from_coding(kind):
    chance = random.Random(1)
    for seats, share in [(4, HALF), (7, Fraction(1, 5)), (16, Fraction(3, 10))]:
        placement = choose_placement(kind, seats, share, 50_000, 0)
        for number in range(20):
            stripes = sorted(chance.sample(range(STRIPES + 1), 2))
            length = chance.randint(1, 50_000)
            demand = Demand(chance.randrange(seats), 1, number, length, Route.CODED, *stripes)
            [(_, size)] = uncoded_sizes(placement, Slot((demand,)))
            assert size == Plan(placement, [demand]).size


def test_the_tiers_of_one_cache():
    founding = choose_placement("structured", 4, Fraction(1, 3), 6000, 0)
    whole = Directory(SCHEMES["adaptive"], founding, 30_000).layouts.whole
    kept = [(6000, 0), (3000, 0), (6000, 0), (4000, whole), (5000, whole, 1)]
    kept += [(3000, whole, 2), (3000, whole, 2)]
    listed = [
        Entry(number, Chunk(b"%d" % number, length), NOWHERE, *place)
        for number, (length, *place) in enumerate(kept, 1)
    ]
    directory = Directory(SCHEMES["adaptive"], founding, 30_000, Start(listed, len(listed)))
    assert tiers_of(directory, 30_000) == {
        "whole": {"bytes": 4000, "chunks": 1},
        "shares": {"bytes": 5000, "chunks": 3},
        "own": {"bytes": 6000, "chunks": 2},
        "free": {"bytes": 15_000, "chunks": 0},
    }
