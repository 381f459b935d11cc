import random

import pytest

from xorcast.chunks import Chunk
from xorcast.policy.entry import Entry
from xorcast.policy.eviction import LeastRecent
from xorcast.policy.gate import Counts, GatedList


class Cache:
    def __init__(self, room):
        self.counts = Counts(b"")
        self.listed = GatedList(room, LeastRecent(0), self.counts)

    def hits(self, numbers):
        hits = 0
        for number in numbers:
            digest = b"%d" % number
            self.counts.add(digest, len(self.listed))
            if entry := self.listed.by_digest.get(digest):
                self.listed.touch(entry)
                hits += 1
            else:
                self.listed.admit([Entry(number, Chunk(digest, 1), weight=1)])
            assert len(self.listed) <= self.listed.budget
        return hits


def counted(**times):
    counts = Counts(b"")
    for name, number in times.items():
        for _ in range(number):
            counts.add(name.encode(), 0)
    return counts


def test_counts_stop_at_15_and_survive_storing():
    counts = counted(a=1, b=7, c=40)
    for one in (counts, Counts(counts.stored())):
        assert [one.of(name) for name in (b"a", b"b", b"c", b"d")] == [1, 7, 15, 0]


@pytest.mark.parametrize("damage", [lambda s: s[: len(s) // 2], lambda s: b"junk" + s])
def test_damaged_counts_start_afresh(damage):
    assert Counts(damage(counted(a=3).stored())).of(b"a") == 0


def test_counts_halve_after_1000_repeats_and_first_requests_do_not_age_them():
    counts = counted(a=9, b=992)  # 8 and 991 repeats
    for number in range(5000):
        counts.add(b"%d" % number, 0)
    assert counts.of(b"a") == 9
    counts.add(b"b", 0)
    assert counts.of(b"a") == 4


def test_the_listed_chunk_wins_a_tie_and_loses_to_a_higher_count():
    counts = counted(c=3, b=2, a=2)
    assert not counts.prefers(b"b", b"a") and not counts.prefers(b"a", b"b")
    assert counts.prefers(b"c", b"a")


def test_a_lower_count_wins_once_four_of_its_gaps_fit_into_the_others_idle_time():
    counts = counted(old=15, new=4)  # a gap of 1, and idle for 4
    assert not counts.prefers(b"new", b"old")
    counts.add(b"other", 0)
    assert counts.prefers(b"new", b"old")
    assert not counts.prefers(b"other", b"old")


@pytest.mark.parametrize("passes", [1, 2])
def test_a_scan_passes_through_the_window_and_no_further(passes):
    cache = Cache(100)
    cache.hits([*range(90)] * 3)
    cache.hits([*range(1000, 6000)] * passes)
    assert cache.hits(range(90)) == 90


def test_a_new_working_set_replaces_one_with_full_counts_within_a_few_passes():
    cache = Cache(100)
    cache.hits([*range(100)] * 15)
    cache.hits([*range(1000, 1080)] * 5)
    assert cache.hits(range(1000, 1080)) == 80


def test_under_zipf_it_hits_nearly_as_often_as_the_most_popular_chunks_would():
    rng, cache, weights = random.Random(1), Cache(20), [1 / rank for rank in range(1, 201)]
    cache.hits(rng.choices(range(200), weights, k=3000))
    best = sum(weights[:20]) / sum(weights)  # 0.61; LRU hits 0.46
    assert cache.hits(rng.choices(range(200), weights, k=6000)) / 6000 > 0.93 * best
