"""A cache is 1,000 bytes and a chunk 50, so a kind's first outcome weighs as much as its guess."""

import pytest

from xorcast.chunks import Chunk
from xorcast.policy import worth as module
from xorcast.policy.worth import FIRST_GUESS, Kind, Worth

A, B, C = (Chunk(name, 50) for name in (b"a", b"b", b"c"))


@pytest.fixture
def worth():
    return Worth(1000, FIRST_GUESS)


def test_a_repeat_is_worth_what_it_would_have_saved_less_the_rent(worth):
    assert worth.asked(A, 0.75) is Kind.OLD
    worth.advance(200, 200)  # a quarter of the room that is left to the shares
    assert worth.asked(A, 0.75) is Kind.TWICE
    assert worth.values[Kind.OLD] == (0.75 - 0.25) / 2
    assert [worth.asked(A, 0.75) for _ in range(2)] == [Kind.OFTEN] * 2


def test_without_a_request_the_rent_of_one_term_is_lost(worth):
    worth.asked(A, 0.75)
    worth.advance(750, 0)
    assert worth.watches(A.digest)
    worth.advance(9000, 0)
    assert not worth.watches(A.digest) and worth.values[Kind.OLD] == -0.75 / 2
    assert worth.asked(A, 0.75) is Kind.OLD


@pytest.mark.parametrize(("young", "outcome"), [(1.0, 0.5 + 1 - 0.25), (-0.5, 0.5 - 0.25)])
def test_a_request_is_also_worth_those_that_follow_if_they_are_worth_waiting_for(young, outcome):
    worth = Worth(1000, (0.0, young, *FIRST_GUESS[2:]))
    worth.watch(A, Kind.UNTRIED)
    worth.advance(250, 0)
    assert worth.asked(A, 0.5) is Kind.YOUNG
    assert worth.values[Kind.UNTRIED] == outcome / 2


def test_it_counts_the_silent_chunks_that_come_back(worth):
    for chunk in (A, B, C):
        worth.watch(chunk, Kind.SILENT)
    worth.asked(A, 0.5)
    worth.advance(800, 0)
    assert worth.revived == pytest.approx(2 / 4)  # the guess and A, of four


def test_a_long_burst_is_soon_unlearnt(worth):
    for _ in range(1000):
        worth.asked(A, 1.0)
    assert worth.values[Kind.OFTEN] == 2
    for _ in range(14):
        worth.watch(A, Kind.OFTEN)
        worth.advance(800, 0)
    # Each outcome is an eleventh of the mean.
    assert worth.values[Kind.OFTEN] == pytest.approx(2.75 * (10 / 11) ** 14 - 0.75)
    assert worth.values[Kind.OFTEN] < 0


def test_the_oldest_watch_makes_way(worth, monkeypatch):
    monkeypatch.setattr(module, "MOST_WATCHED", 2)
    for chunk in (A, B, A, C):
        worth.asked(chunk, 0.5)
    assert [worth.watches(chunk.digest) for chunk in (A, B, C)] == [True, False, True]
