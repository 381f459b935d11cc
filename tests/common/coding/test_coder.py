"""One contract for every placement: exact bytes, and never worse than plain."""

import random
from fractions import Fraction

import numpy as np
import pytest

from memory_system import MemorySystem
from xorcast.coding.cost import payload_size
from xorcast.coding.plan import Plan
from xorcast.coding.slot import Demand, Route
from xorcast.placement.choose import PLACEMENTS, choose_placement
from xorcast.policy.schemes import SCHEMES
from xorcast.theory import centralized_rate

# Chunks a slot for at most 16,384 packets, worked out apart from this code.
SHARES = ["0.05", "0.1", "0.245", "0.5", "0.75"]
HULL = {
    4: [3.50, 3.00, 1.55, 0.67, 0.25],
    8: [6.20, 4.40, 2.06, 0.80, 0.29],
    16: [9.20, 5.80, 2.47, 0.89, 0.31],
    30: [11.92, 6.75, 3.10, 1.00, 0.38],
    64: [17.27, 13.09, 6.20, 3.00, 0.99],
    100: [23.00, 18.00, 10.65, 4.00, 1.33],
}


def uncoded_size(system, wanted):
    """Each byte once that any of its askers does not keep, found by marking the bytes."""
    total = 0
    for data in set(wanted.values()):
        everyone = np.ones(len(data), bool)
        for seat in (seat for seat in wanted if wanted[seat] == data):
            kept = np.zeros(len(data), bool)
            entry = system.directory.cache_list(seat).by_digest.get(system.chunk(data).digest)
            if entry and entry.id in system.stores[seat].shares:
                places = np.arange(len(data))
                low, high = (
                    np.frombuffer(
                        system.placement.share_of(part.astype(np.uint8).tobytes(), entry.id, seat),
                        np.uint8,
                    ).astype(int)
                    for part in (places, places >> 8)
                )
                kept[high << 8 | low] = True
            everyone &= kept
        total += int((~everyone).sum())
    return total


@pytest.mark.parametrize("kind", PLACEMENTS)
@pytest.mark.parametrize("seed", range(40))
def test_any_slot_decodes_exactly_and_costs_no_more_than_plain(kind, seed):
    rng = random.Random(seed)
    seats = rng.choice([1, 2, 3, 5, 8, 13, 30, 70])
    size = rng.choice([1, 7, 300, 4096, 20_000])
    share = Fraction(rng.randint(0, 20), 20)
    placement = choose_placement(kind, seats, share, size, seed, max_packets=2048)
    capacity = rng.randint(1, 10) * size
    clients = seats + rng.choice([0, 0, 3])
    system = MemorySystem(placement, capacity, rng.choice(["coded-lrs", "coded-random"]), clients)
    files = [rng.randbytes(rng.choice([size, rng.randint(1, size)])) for _ in range(8)]
    for _ in range(10):
        askers = rng.sample(range(clients), rng.randint(1, clients))
        popular = files[: rng.randint(1, 8)]
        wanted = {seat: rng.choice(popular) for seat in askers}
        plain = uncoded_size(system, wanted)
        assert system.ask(wanted) <= plain
        for seat, store in enumerate(system.stores):
            assert store.size <= capacity * share
            if store.shares and rng.random() < 0.1:
                system.lose(seat, rng.choice(list(store.shares)))


@pytest.mark.parametrize("seed", range(12))
def test_wide_packets_and_long_stretches_of_mixed_lengths_decode_exactly(seed):
    rng = random.Random(seed)
    seats, size = [2, 4, 6, 12, 16, 30][seed % 6], 300_000
    placement = choose_placement("structured", seats, Fraction(1, 4), size, max_packets=256)
    system = MemorySystem(placement, 8 * size)
    files = [rng.randbytes(rng.choice([size, rng.randint(1, size)])) for _ in range(8)]
    for _ in range(8):
        askers = rng.sample(range(seats), rng.randint(1, seats))
        wanted = {seat: rng.choice(files) for seat in askers}
        assert system.ask(wanted) <= sum(map(len, set(wanted.values())))


@pytest.mark.parametrize("scheme", SCHEMES)
def test_clients_outside_the_fan_out_decode_and_keep_their_budget(scheme):
    rng = random.Random(scheme)
    share = Fraction(1, 3) if SCHEMES[scheme].partial else Fraction(1)
    system = MemorySystem(choose_placement("structured", 6, share, 900), 5 * 900, scheme)
    files = [rng.randbytes(900) for _ in range(9)]
    for _ in range(60):
        system.listeners = rng.getrandbits(6)
        system.ask({seat: rng.choice(files) for seat in rng.sample(range(6), 4)})
        assert max(len(store.shares) for store in system.stores) <= 5


@pytest.mark.parametrize("clients", HULL)
def test_structured_rates_on_real_bytes(clients):
    size = 1 << 20
    rng = np.random.default_rng(clients)
    files = [rng.bytes(size) for _ in range(clients)]
    for share, expected in zip(SHARES, HULL[clients], strict=True):
        placement = choose_placement("structured", clients, Fraction(share), size, 0, 16384)
        system = MemorySystem(placement, clients * size)
        rate = system.warm_rate(files, checked=[0, clients - 1])
        assert rate == pytest.approx(expected, rel=0.03), share
        assert rate >= centralized_rate(float(share) * clients, clients, clients) - 1e-9


@pytest.mark.parametrize("clients", [1, 2, 7, 129, 256])
def test_any_number_of_clients_and_length_has_an_exact_cut(clients):
    for share in map(Fraction, ["0.001", "0.3", "0.999"]):
        placement = choose_placement("structured", clients, share, 100_000)
        for length in [1, 2, 99, 5000, 99_999, 100_000]:
            layers = placement.cut(length)
            assert sum(layer.shape.packets * layer.width for layer in layers) == length
            assert placement.share_size(length) <= share * length
        assert placement.expected_rate(clients, 100_000) <= clients * (1 - share) + 0.01


@pytest.mark.parametrize("clients", [5, 30, 100])
def test_the_quick_size_of_a_slot_is_its_plans(clients):
    rng = random.Random(clients)
    for share in map(Fraction, ["0.07", "0.245", "0.7"]):
        placement = choose_placement("structured", clients, share, 50_000)
        for _ in range(20):
            seats = rng.sample(range(clients), rng.randint(1, clients))
            demands = [Demand(seat, 0, seat, 50_000, Route.CODED) for seat in seats]
            assert payload_size(placement, demands) == Plan(placement, demands).size


def test_a_tiny_file_beside_a_large_one_costs_about_its_own_size():
    system = MemorySystem(choose_placement("structured", 8, Fraction(1, 4), 1 << 20), 1 << 22)
    large, tiny = random.Random(1).randbytes(1 << 20), b"x" * 100
    system.place(large, tiny)
    assert system.ask({0: large, 1: tiny}) - system.ask({0: large}) <= 100
    assert system.ask({1: tiny}) <= 76


def test_a_late_confirmation_of_an_evicted_chunk_needs_no_second_drop():
    system = MemorySystem(choose_placement("structured", 2, Fraction(1, 2), 8), 8)
    system.place(b"1" * 8, b"2" * 8)
    was_told = system.directory.holdings.was_told_to_drop
    assert was_told(1, 1) and not was_told(2, 1)
    system.directory.holdings.forget(1)  # it may have missed the frame
    assert was_told(1, 0) and not was_told(1, 1)


def test_a_client_that_lacks_shares_is_served_beside_the_coded_group():
    size = 6000
    system = MemorySystem(choose_placement("structured", 4, Fraction(1, 2), size), 4 * size)
    files = [random.Random(index).randbytes(size) for index in range(4)]
    system.place(*files)
    system.lose(3, 1)
    system.lose(3, 2)
    # Three seats of subsets(4, 2) need all 4 symbols of 1,000 bytes; seat 3 lacks half a file.
    assert system.ask(dict(enumerate(files))) == 4000 + 3000
