import hashlib
import struct
from itertools import combinations

import numpy as np
import pytest

from xorcast.placement.arrays import KEPT
from xorcast.placement.families import Subsets, Words, fixed_shapes
from xorcast.placement.scattered import Scattered


def assert_valid(cells):
    places = {}
    for (seat, packet), symbol in np.ndenumerate(cells):
        if symbol != KEPT:
            places.setdefault(symbol, []).append((seat, packet))
    for terms in places.values():
        for (seat_a, packet_a), (seat_b, packet_b) in combinations(terms, 2):
            assert seat_a != seat_b and packet_a != packet_b
            assert cells[seat_a, packet_b] == cells[seat_b, packet_a] == KEPT
    return len(places)


def test_every_small_array_is_valid_and_as_large_as_it_says():
    shapes = [shape for shape in fixed_shapes(14) if shape.packets <= 250]
    assert {shape.family for shape in shapes} == {"subsets", "words"}
    for shape in shapes:
        cells = np.array(list(shape.cells()))
        assert cells.shape == (shape.seats, shape.packets)
        assert ((cells == KEPT).sum(axis=1) == shape.kept).all()
        symbols = assert_valid(cells)
        assert symbols / shape.packets == pytest.approx(shape.group_rate(shape.seats))


def test_subsets_by_hand():
    # Packets {0} {1} {2}; symbols {0,1} {0,2} {1,2}.
    assert Subsets(3, 1).cells().tolist() == [[KEPT, 0, 1], [0, KEPT, 2], [1, 2, KEPT]]


def test_words_by_hand():
    # q=2, m=1: seats are (digit 0, 0), (sum, 0), (digit 0, 1), (sum, 1).
    rows = [row.tolist() for row in Words(2, 1, 1).cells()]
    assert rows == [[KEPT, 0], [KEPT, 1], [1, KEPT], [0, KEPT]]


def test_the_array_of_the_headline():
    shape = Words(4, 1, 7)
    assert (shape.seats, shape.packets, shape.kept, shape.rate(32)) == (32, 16384, 4096, 3)


@pytest.mark.parametrize("seats", [[0, 1, 2], [3, 40, 69, 33, 64]])
def test_algorithm_1_makes_a_valid_array(seats):
    array, _ = Scattered(70, 60, 30).array(1, [5] * len(seats), seats)
    assert assert_valid(array.cells) == array.symbols < 30 * len(seats)


def test_random_shares_follow_the_specification():
    """Caches on disk and other implementations rely on this exact derivation."""
    stream = hashlib.shake_128(struct.pack(">QQII", 7, 42, 35, 16)).digest(64)
    keys = struct.unpack(">16I", stream)
    expected = sorted(sorted(range(16), key=keys.__getitem__)[:5])
    assert Scattered(40, 16, 5).keeping(7, 42, 35).packets.tolist() == expected
