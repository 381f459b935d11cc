"""Slots for players that pick their bit rate. A full coded slot costs as much as it is wide."""

import pytest

from xorcast.chunks import Chunk, Source, Urgency, Want
from xorcast_server.core.link import Link
from xorcast_server.core.scheduler import Timed

CHUNK = 256 << 10
NARROW, WIDE = 5 * (64 << 10), 1e8  # bytes a second; the first carries a quarter chunk in 0.2 s


class Halves:
    rates = (0, 0.5, 0.75, 1)

    def holders(self, want):
        return -1 if "coded" in want.source.name else 0

    def is_free(self, want):
        return False


def ask(scheduler, seat, name, adapts=True, number=0):
    chunk = Chunk(f"{name} {seat} {number}".encode(), CHUNK)
    want = Want(seat, number, chunk, False, Source(name, b"", 0, chunk), asked_at=100)
    scheduler.add(want._replace(urgency=Urgency.PLAYER, adapts=adapts))


def slot(scheduler, rate):
    return {want.seat: want.size for want in scheduler.take(Link(100, 100, True, 7, rate=rate))}


@pytest.mark.parametrize(
    ("adapts", "rate", "width"),
    [(True, NARROW, CHUNK // 4), (True, WIDE, CHUNK), (True, 0, CHUNK), (False, NARROW, CHUNK)],
)
def test_their_slots_are_short_on_a_narrow_link(adapts, rate, width):
    scheduler = Timed(None, Halves(), CHUNK)
    for seat in range(3):
        ask(scheduler, seat, "coded", adapts)
    assert slot(scheduler, rate) == dict.fromkeys(range(3), width)


@pytest.mark.parametrize(
    ("name", "rate", "max_wait", "waits"),
    [
        ("coded", WIDE, None, True),
        ("coded", NARROW, None, False),
        ("miss", WIDE, None, False),
        ("miss", NARROW, 1, True),
    ],
)
def test_they_wait_for_company_only_to_be_coded_on_a_wide_link(name, rate, max_wait, waits):
    scheduler = Timed(max_wait, Halves(), CHUNK)
    for seat in range(3):
        ask(scheduler, seat, "coded")
    assert len(slot(scheduler, WIDE)) == 3
    ask(scheduler, 0, name, number=1)
    assert slot(scheduler, rate) == ({} if waits else {0: CHUNK})


def test_a_site_of_misses_gets_no_more_than_those_whose_chunks_are_cut():
    scheduler, sent = Timed(None, Halves(), CHUNK), [0, 0, 0]
    for number in range(4):
        for seat, name in enumerate(("miss", "coded", "coded")):
            ask(scheduler, seat, name, number=number)
    for _ in range(8):
        for seat, size in slot(scheduler, NARROW).items():
            sent[seat] += size
    assert sent == [2 * CHUNK] * 3
