"""The advisor, steering a real directory of 8 seats."""

import random
from fractions import Fraction
from itertools import count

import pytest

from xorcast.chunks import Chunk, Want
from xorcast.coding.cost import payload_size
from xorcast.placement.choose import choose_placement
from xorcast.policy.directory import Directory
from xorcast.policy.schemes import SCHEMES

SEATS, LENGTH, ROOM = 8, 64 << 10, 20
seeds = pytest.mark.parametrize("seed", [11, 12])


class Site:
    def __init__(self, seed):
        self.rng = random.Random(seed)
        self._whole = choose_placement("structured", SEATS, Fraction(1), LENGTH)
        self.directory = Directory(SCHEMES["adaptive"], self._whole, ROOM * LENGTH)
        self.changes = 0

    def run(self, slots, file_of, crowd=lambda: SEATS):
        """Chunks sent for each request."""
        sent = requests = 0
        for _ in range(slots):
            seats = sorted(self.rng.sample(range(SEATS), crowd()))
            wants = [Want(seat, 0, Chunk(b"%d" % file_of(seat), LENGTH)) for seat in seats]
            for _, slot in self.directory.serve(wants, (1 << SEATS) - 1):
                sent += payload_size(self._whole, slot.demands, slot.layouts)
            requests += len(wants)
            self.changes += len(self.directory.take_reasons())
        return sent / LENGTH / requests

    def zipf(self, skew, files):
        weights = [rank**-skew for rank in range(1, files + 1)]
        return lambda seat: self.rng.choices(range(files), weights)[0]


@seeds
def test_uniform_demand_at_full_load_settles_near_cache_over_library(seed):
    site = Site(seed)
    site.run(250, site.zipf(0, 80))
    settled = site.changes
    # Maddah-Ali and Niesen: K(1 − M/N) ÷ (1 + KM/N) is 2 chunks for 8 requests.
    assert site.run(500, site.zipf(0, 80)) < 1.15 * 2 / 8
    assert site.changes == settled


@seeds
def test_lone_requests_leave_chunks_whole(seed):
    site = Site(seed)
    site.run(3000, site.zipf(1, 200), lambda: 1)
    assert (site.changes, site.directory.aim.share) == (0, 1)


@pytest.mark.smoke
@seeds
@pytest.mark.parametrize("skew", [0.6, 1.0])
def test_a_noisy_load_does_not_make_the_aim_flap(seed, skew):
    site = Site(seed)
    demand, crowd = site.zipf(skew, 200), lambda: site.rng.randint(1, SEATS)
    site.run(700, demand, crowd)
    settled = site.changes
    site.run(2000, demand, crowd)
    assert site.changes - settled <= 1


@seeds
@pytest.mark.smoke
def test_a_load_that_swings_quickly_is_not_chased(seed):
    site = Site(seed)
    demand = site.zipf(0.8, 200)
    for _ in range(12):
        site.run(64, demand)
        site.run(512, demand, lambda: 1)
    assert site.changes <= 4  # of 24 swings


@seeds
def test_the_aim_follows_a_lasting_change(seed):
    site = Site(seed)
    site.run(400, site.zipf(0, 80))

    def own_files(seat):
        return 1000 + 15 * seat + site.rng.randrange(15)

    site.run(400, own_files)
    assert site.run(100, own_files) == 0


@seeds
def test_one_client_that_scans_neither_flushes_the_list_nor_misleads_the_advisor(seed):
    site, scan = Site(seed), count(1000)
    usual = site.zipf(0, 70)
    site.run(400, usual)
    settled = site.changes
    sent = SEATS * site.run(1500, lambda seat: usual(seat) if seat else next(scan))
    # The list may grow by the window, which the scan takes up: from 70 chunks to 78.
    assert site.changes - settled <= 1 and ROOM / site.directory.aim.share < 85
    # The scanner's chunk, and about the 2 of a coded slot at a share of a quarter.
    assert sent < 1 + 1.15 * 2
