"""The paper's formulas and worked examples."""

import random
from fractions import Fraction

import pytest

from memory_system import MemorySystem
from xorcast.coding.routing import ideal_size
from xorcast.placement.choose import choose_placement
from xorcast.theory import centralized_rate, decentralized_rate, miss_bound, online_bounds

SIZE = 1 << 16
A, B, C, D = (random.Random(name).randbytes(SIZE) for name in "ABCD")


@pytest.mark.parametrize("memory", [Fraction(1, 2), Fraction(1), Fraction(3, 2)])
def test_two_user_decentralized_example(memory):
    expected = float((memory / 2) * (1 - memory / 2) + 2 * (1 - memory / 2) ** 2)
    assert decentralized_rate(float(memory), 2, 2) == pytest.approx(expected)
    system = MemorySystem(choose_placement("random", 2, memory / 2, SIZE), 2 * SIZE, "offline")
    system.place(A, B)
    assert system.ask({0: A, 1: B}) / SIZE == pytest.approx(expected, rel=0.02)


def test_coded_lrs_example():
    placement = choose_placement("random", 2, Fraction(1, 3), SIZE)
    system = MemorySystem(placement, 3 * SIZE)
    system.place(A, B, C)
    for first, second, rate, cached in [
        (B, C, 10 / 9, {A, B, C}),
        (B, D, 15 / 9, {B, C, D}),
        (D, B, 10 / 9, {B, C, D}),
    ]:
        assert system.ask({0: first, 1: second}) / SIZE == pytest.approx(rate, rel=0.02)
        assert ideal_size(placement, system.slots[0]) / SIZE == pytest.approx(rate, rel=1e-12)
        assert system.cached(0) == system.cached(1) == cached


def test_rate_at_the_ends():
    assert decentralized_rate(0, 10, 4) == 4
    assert decentralized_rate(10, 10, 4) == decentralized_rate(12, 10, 4) == 0
    assert decentralized_rate(1, 4, 1) == 0.75


def test_theorem_1_and_lemma_2():
    assert online_bounds(1, 2, 2) == (0.75 / 12, 7.5)
    assert miss_bound(7, 1.4) == pytest.approx(49 / 12)  # 7/6 × 7/2
    assert miss_bound(10, 1) == float("inf")


@pytest.mark.parametrize(
    ("memory", "files", "clients", "rate"),
    [
        (1, 2, 2, 1 / 2),
        (1, 3, 3, 1),
        (2, 3, 3, 1 / 3),
        (0.5, 3, 3, 2),
        (1, 2, 4, 2 / 3),
        (0, 2, 4, 2),
    ],
)
def test_centralized_optimum(memory, files, clients, rate):
    assert centralized_rate(memory, files, clients) == pytest.approx(rate)
