"""The tier of whole chunks, in a directory without bytes. Costs are in chunks.

Eight seats keep a quarter, so a lone hit costs 3/4. A cache has room for 100 whole chunks: 10 on
trust, and 80 that have earned it. A lone miss counts as 0.6 × 1/4 × 1/4 of a chunk that shares
could have saved, so beside 11 whole chunks a term is 0.75 × 89 ÷ 0.0375 = 1,780 of those.
"""

import random
from fractions import Fraction

import pytest
from cachetools import LRUCache

from xorcast.chunks import NOWHERE, Chunk, Want, digest_of
from xorcast.coding.cost import payload_size
from xorcast.placement.choose import choose_placement
from xorcast.policy.advisor import Advisor
from xorcast.policy.audience import Audience
from xorcast.policy.directory import Directory, Start
from xorcast.policy.entry import BYTE, Entry, Standing
from xorcast.policy.gate import Counts
from xorcast.policy.schemes import SCHEMES
from xorcast.policy.worth import FIRST_GUESS, Kind
from xorcast.wire.abilities import ABILITIES
from xorcast.wire.messages import PROTOCOL

SIZE, ALL = 2800, 0xFF
PLACEMENT = choose_placement("structured", 8, Fraction(1, 4), SIZE)


@pytest.fixture(autouse=True)
def fixed_aim(monkeypatch):
    monkeypatch.setattr(Advisor, "observe", lambda *_: None)


def chunk(name):
    return Chunk(digest_of(repr(name).encode()), SIZE)


class Sites:
    def __init__(self, room=100, *start):
        self.directory = Directory(SCHEMES["adaptive"], PLACEMENT, int(room * SIZE), *start)
        self.directory.seated(Audience(dict.fromkeys(range(8), ABILITIES[PROTOCOL])))
        self.chance = random.Random(1)

    def ask(self, names, **fields):
        """For {seat: name}, in one slot."""
        wants = [Want(seat, 1, chunk(name), **fields) for seat, name in names.items()]
        slots = [slot for _, slot in self.directory.serve(wants, ALL)]
        return sum(payload_size(PLACEMENT, slot.demands, slot.layouts) for slot in slots) / SIZE

    def prefetch(self):
        """The titles 0, 1, … while there is room. Returns how many."""
        count = 0
        while self.directory.would_list(chunk(count)):
            self.directory.place(NOWHERE._replace(chunk=chunk(count)), ALL)
            count += 1
        return count

    def update(self, name, chunks):
        """Each site fetches all of it in turn."""
        return [sum(self.ask({s: (name, n)}) for n in range(chunks)) for s in range(8)]

    def scan(self, name, chunks):
        for number in range(chunks):
            self.ask({7: (name, number)})

    def entry(self, name):
        return self.directory.cache_list().by_digest.get(chunk(name).digest)

    def above(self):
        return {e.chunk: e.standing for e in self.directory.entries.values() if e.standing}


@pytest.fixture
def sites():
    """Their caches are full of shares."""
    sites = Sites()
    assert sites.prefetch() == 400
    return sites


def test_an_update_that_eight_sites_take_in_turn_crosses_once(sites):
    assert sites.update("update", 10) == [10] + [0] * 7
    assert sites.above() == {chunk(("update", n)): Standing.TRUSTED for n in range(10)}
    assert len(sites.directory.entries) == 10 + 360


def test_an_update_of_a_quarter_of_the_cache_is_learnt_and_the_next_crosses_once(sites):
    first = sites.update("first", 25)
    assert first[0] == 25 and 0 < sum(first[1:]) <= 15 + 15 * 0.75  # a hit, and then once more
    assert sites.directory.worth()[Kind.UNTRIED] > 0
    assert sites.update("second", 25) == [25] + [0] * 7


def test_a_new_chunk_is_cut_for_nothing_and_raised_again_if_it_soon_comes_back(sites):
    """At first that is guessed to be worth 1, and resending it needs 3 × 1/4."""
    assert [sites.ask({0: ("scan", n)}) for n in range(11)] == [1] * 11
    assert sites.entry(("scan", 0)).weight == SIZE * BYTE // 4
    assert [sites.ask({1: ("scan", n)}) for n in (1, 0, 0)] == [0, 1, 0]


def test_a_share_that_keeps_being_asked_for_is_sent_whole_once(sites):
    """From the fourth request on, the k-th adds 3/4 ÷ (k + 2) to the worth, less some rent.

    Resending needs 3 × 1/4. And 1/6 + … + 1/14 is 0.97, while 1/6 + … + 1/15 is 1.03.
    """
    costs = [sites.ask({turn % 8: 7}) for turn in range(30)]
    assert costs == [0.75] * 12 + [1] + [0] * 17
    assert sites.above() == {chunk(7): Standing.EARNED}
    sites.scan("scan", 1700)
    assert chunk(7) in sites.above()
    sites.scan("more", 120)
    assert chunk(7) not in sites.above() and sites.entry(7)


def test_guesses_at_a_rendition_make_no_chunk_whole(sites):
    costs = [sites.ask({turn % 8: 7}, due=1.0, adapts=True) for turn in range(30)]
    assert (costs, sites.above()) == ([0.75] * 30, {})


def test_a_guess_that_was_never_read_no_longer_counts_as_a_request(sites):
    def count():
        return Counts(sites.directory.counts()).of(chunk(7).digest)

    for seat in range(2):
        sites.ask({seat: 7}, due=1.0, adapts=True)
    seen = [count()]
    for _ in range(3):
        sites.directory.unread(chunk(7).digest)
        seen.append(count())
    assert seen == [2, 1, 0, 0]


def test_a_viewer_who_is_left_alone_soon_costs_less_than_behind_a_plain_cache(sites):
    """The plain cache is full of this viewer's titles, and ours lack three quarters of each."""
    weights, plain = [rank**-0.8 for rank in range(1, 401)], LRUCache(100)
    ours, theirs = [], []
    for turn in range(-300, 2500):
        titles = sites.chance.choices(range(400), weights, k=8 if turn < 0 else 1)
        ours.append(sites.ask(dict(enumerate(titles))))
        theirs.append(titles[0] not in plain)
        plain[titles[0]] = None
    assert sum(ours[300:800]) - sum(theirs[300:800]) < 1.25 * 100
    assert sum(ours[800:]) < sum(theirs[800:])


@pytest.mark.parametrize("askers", [1, 8])
def test_uniform_demand_earns_nothing(sites, askers):
    for _ in range(2000 // askers):
        sites.ask(dict(enumerate(sites.chance.sample(range(400), askers))))
        assert not sites.directory.cache_list().held
    assert len(sites.directory.entries) == 400


def test_a_live_segment_is_dropped_with_no_share_once_its_time_is_over(sites):
    assert [sites.ask({seat: "live"}, asked_at=5, until=20) for seat in (0, 1)] == [1, 0]
    sites.ask({0: 399}, asked_at=20)
    held = sites.entry("live").id
    [(_, slot)] = sites.directory.serve([Want(0, 1, chunk(398), asked_at=21)], ALL)
    assert (slot.drops, slot.shrinks, sites.entry("live")) == ((held,), (), None)


@pytest.mark.parametrize(("revived", "kept"), [(0.3, True), (0.2, False)])
def test_a_chunk_that_fell_silent_leaves_no_share_if_few_such_come_back(revived, kept):
    sites = Sites(100, Start(worth=(*FIRST_GUESS[:-1], revived)))
    sites.ask({0: "once"})
    assert [sites.ask({seat: "burst"}) for seat in range(3)] == [1, 0, 0]
    sites.scan("scan", 10)  # more than three times as long as the burst
    assert sites.entry("once") and bool(sites.entry("burst")) == kept


@pytest.mark.parametrize(("askers", "kept"), [(range(8), False), ([*range(8), 0], True)])
def test_what_every_site_has_asked_for_just_once_gives_way_first(sites, askers, kept):
    assert sum(sites.ask({seat: "update"}) for seat in askers) == 1
    sites.scan("scan", 1)
    assert (bool(sites.entry("update")), len(sites.directory.entries)) == (kept, 397 - 3 * kept)


def test_a_chunk_is_not_dropped_while_the_request_that_spends_it_is_served():
    sites = Sites()
    for seat in range(7):
        sites.ask({seat: "update"})
        sites.directory._above.worth.advance(12 * SIZE, 0)  # seven of these are more than a term
    entry = sites.entry("update")
    [(_, slot)] = sites.directory.serve([Want(7, 1, entry.chunk, whole=True)], ALL)
    assert (slot.drops, sites.entry("update")) == ((), entry)


def test_prefetching_leaves_the_tier_the_room_that_it_has_lately_had():
    sites = Sites()
    sites.scan("update", 10)
    sites.directory.retire([chunk(("update", n)) for n in range(6)], ALL)
    assert sites.prefetch() == 4 * 90


@pytest.mark.parametrize(("room", "trusted", "earned"), [(100, 10, 15), (10, 1, 8), (0, 0, 0)])
def test_standings_and_worth_outlast_a_restart_as_far_as_they_fit(sites, room, trusted, earned):
    sites.update("first", 25)
    old, before = sites.directory, sites.above()
    listed = [
        Entry(e.id, e.chunk, NOWHERE, e.layout, e.owner, e.standing) for e in old.cache_list()
    ]
    again = Sites(room, Start(listed, layouts=old.layouts.known, worth=old.worth()))
    standings = [*again.above().values()]
    assert [standings.count(one) for one in (Standing.TRUSTED, Standing.EARNED)] == [
        trusted,
        earned,
    ]
    assert room < 100 or (again.above(), again.directory.worth()) == (before, old.worth())
    assert again.directory.cache_list().size <= room * SIZE * BYTE


@pytest.mark.parametrize(("room", "second"), [(0, 1), (0.2, 1), (0.25, 0.75), (1, 0.75), (4, 0)])
def test_a_cache_too_small_for_the_tier_does_without(room, second):
    sites = Sites(room)
    assert [sites.ask({seat: "new"}) for seat in (0, 1)] == [1, second]
    assert not sites.above()


def test_own_parts_that_take_all_leave_the_tier_nothing():
    sites = Sites(20)
    sites.directory.steer(sites.directory.aim._replace(own=8), "a test")
    sites.scan("own", 25)
    assert not sites.above() and len(sites.directory.cache_list()) == 0
    assert sites.ask({7: ("own", 5)}) == 0


def test_one_sites_scan_does_not_push_out_what_has_earned_its_place(sites):
    for turn in range(30):
        sites.ask({turn % 7: 7})
    sites.scan("scan", 130)
    assert sites.ask({0: 7}) == 0


def test_a_chunk_that_is_cut_in_the_slot_that_brings_it_is_kept_by_all():
    sites = Sites(4)  # too small to keep one on trust
    assert sites.prefetch() == 16
    sites.directory.retire([chunk(0)], ALL)
    [(_, slot)] = sites.directory.serve([Want(0, 1, chunk("new"))], ALL)
    entry = sites.entry("new")
    assert (slot.keeps, slot.shrinks, slot.drops) == (((entry.id, entry.chunk.digest, 0),), (), ())
    assert (entry.weight, entry.usable) == (SIZE * BYTE // 4, ALL)
