import random
from collections import Counter
from math import inf

import pytest

from xorcast.chunks import Chunk
from xorcast.policy.shadows import MAX_OWN_KEYS, MAX_SHARED_KEYS, Shadows


def chunk(name, length=100):
    return Chunk(str(name).encode(), length)


def test_distances_worked_out_by_hand():
    shadows = Shadows(10_000)
    a, b, c = chunk("a", 90), chunk("b", 900), chunk("c", 9)
    asks = [(0, a), (0, a), (1, b), (0, c), (0, a), (0, b), (1, c)]
    assert [shadows.distances(seat, one, 2) for seat, one in asks] == [
        (inf, inf, inf),
        (90, 100, 90),  # by count, nine tenths of the list must hold it
        (inf, inf, inf),
        (inf, inf, inf),
        (999, 100, 99),  # b and c came between, but less often, and only c at this seat
        (999, 1110, inf),
        (999, 1110, inf),
    ]


@pytest.mark.parametrize("seed", range(3))
def test_distances_equal_those_of_sorted_lists(seed):
    rng, shadows = random.Random(seed), Shadows(10**9)
    chunks = [chunk(number, rng.randrange(1, 1000)) for number in range(150)]
    shared, own, counts = [], [[], [], []], Counter()

    def depth(order, one):
        return sum(c.length for c in order[: order.index(one) + 1]) if one in order else inf

    for one in rng.choices(chunks, [1 / rank for rank in range(1, 151)], k=1000):  # before ageing
        seat = rng.randrange(3)
        by_count = sorted(shared, key=lambda c: -min(15, counts[c]))
        frequent = min(10 * depth(shared, one), depth(by_count, one) / 0.9)
        expected = (depth(shared, one), frequent, depth(own[seat], one))
        assert shadows.distances(seat, one, 3) == pytest.approx(expected)
        counts[one] += 1
        for order in (shared, own[seat]):
            order[:] = [one, *(c for c in order if c != one)]


def test_a_scan_of_any_length_does_not_push_back_a_chunk_that_is_often_used():
    shadows = Shadows(1000)
    for number in [*range(9), *range(9), *range(100, 5000)]:
        shadows.distances(0, chunk(number), 4)
    assert shadows.distances(0, chunk(0), 4).frequent == 1000


def test_the_size_of_a_library_is_estimated_unless_new_chunks_keep_coming():
    rng, closed, endless = random.Random(1), Shadows(10**6), Shadows(10**6)
    for number in range(1000):  # they find about 630 of the 1,000 chunks
        closed.distances(0, chunk(rng.randrange(1000)), 8)
        endless.distances(0, chunk(number // 4), 8)
    assert closed.population(40 * 100) == (pytest.approx(1000 * 100, rel=0.1), 0)
    assert endless.population(25 * 100) is None


def test_they_see_how_much_popularity_varies():
    rng, shadows = random.Random(1), Shadows(100_000)
    # A tenth is 11 times as popular: the mean is 2, and the variance 9.
    for number in rng.choices(range(1000), [11] * 100 + [1] * 900, k=1500):
        shadows.distances(0, chunk(number), 8)
    # It errs low, to be sure of what it says.
    assert 9 / 8 < shadows.population(0).spread < 9 / 4


def test_250_000_chunks_are_followed_by_a_bounded_sample_that_gives_their_distance():
    shadows, most = Shadows(250_000 * 100), 0
    for number in range(250_000):
        shadows.distances(number % 16, chunk(number), 16)
        if not number % 500:
            most = max(most, len(shadows))
    # Each key is in the shared stack and one seat's, and a stack doubles between two tidyings.
    assert most <= 5 * MAX_SHARED_KEYS
    found = next(d for n in range(1000) if (d := shadows.distances(0, chunk(n), 16)))
    assert found.recent == pytest.approx(250_000 * 100, rel=0.07)


@pytest.mark.smoke
def test_many_seats_share_one_limit_on_keys():
    shadows = Shadows(10**9)
    for number in range(700):
        for seat in range(256):
            shadows.distances(seat, chunk(number), 256)
    assert len(shadows) <= 2 * MAX_OWN_KEYS + 64 * 256 + 700
