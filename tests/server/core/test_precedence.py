"""A link that is always full: each reader asks again as soon as it is served."""

import itertools
from collections import Counter

import pytest

from xorcast.chunks import Chunk, Source, Urgency, Want
from xorcast_server.core.link import Link
from xorcast_server.core.precedence import urgency_of
from xorcast_server.core.scheduler import Timed

CHUNK = 256 << 10
SMALL, PLAYER, BULK, PUSH = Urgency


class Halves:
    """Chunks whose name says so are held in shares."""

    rates = (0, 0.5, 0.75, 0.875, 1, 1, 1, 1, 1)

    def holders(self, want):
        return -1 if "coded" in want.source.name else 0

    def is_free(self, want):
        return False


class Full:
    def __init__(self, listeners=0xFF):
        self.scheduler = Timed(0, Halves(), CHUNK)
        self.link = Link(100, 0, True, listeners, rate=1e6)
        self._numbers = itertools.count()

    def ask(self, seat, urgency, name="", length=CHUNK, waited=0.0, digest=None):
        number = next(self._numbers)
        chunk = Chunk(digest or b"%d" % number, length)
        source = Source(name or f"{urgency.name} {seat}", b"", 0, chunk)
        want = Want(seat, number, chunk, False, source, asked_at=100 - waited, urgency=urgency)
        self.scheduler.add(want)

    def slot(self):
        return self.scheduler.take(self.link)

    def parts(self, key, pushing=False, slots=680):
        sent = Counter()
        for _ in range(slots):
            if pushing and self.scheduler.grants_push(self.link):
                self.scheduler.pushed(CHUNK)
                sent[PUSH] += CHUNK
            for want in self.slot():
                sent[getattr(want, key)] += want.size
                self.ask(want.seat, want.urgency, want.source.name, want.chunk.length, waited=1)
        return {one: size / sent.total() for one, size in sent.items()}


def test_a_small_segment_is_a_players_and_a_large_file_bulk():
    cases = (500, False), (512 << 10, False), (500, True), (10**9, True), (10**6, False)
    assert [urgency_of(*case) for case in cases] == [SMALL, SMALL, PLAYER, PLAYER, BULK]


@pytest.mark.parametrize("seats", [(0, 0, 0), (0, 1, 2)])
def test_the_classes_go_in_their_order(seats):
    full = Full()
    for seat, urgency in zip(seats, (BULK, PLAYER, SMALL), strict=True):
        full.ask(seat, urgency, length=20_000)
    for urgency in (SMALL, PLAYER, BULK):
        assert not full.scheduler.grants_push(full.link)
        assert [want.urgency for want in full.slot()] == [urgency]
    assert full.scheduler.grants_push(full.link)
    assert not full.scheduler.grants_push(full.link._replace(has_room=False))


@pytest.mark.parametrize("listeners", [0xFF, 0])
@pytest.mark.parametrize(
    "parts",
    [
        {SMALL: 1 / 4, PLAYER: 3 / 4},
        {SMALL: 1 / 2, BULK: 1 / 2},
        {PLAYER: 16 / 17, BULK: 1 / 17},
        {SMALL: 4 / 17, PLAYER: 12 / 17, BULK: 1 / 17},
        {BULK: 32 / 33, PUSH: 1 / 33},
        {PLAYER: 16 / 17 * 32 / 33, BULK: 1 / 17 * 32 / 33, PUSH: 1 / 33},
    ],
)
def test_no_class_starves(parts, listeners):
    full = Full(listeners)
    for urgency in parts.keys() - {PUSH}:
        full.ask(0, urgency)
    assert full.parts("urgency", PUSH in parts) == pytest.approx(parts, abs=0.005)


def test_a_push_saves_nothing_up():
    full = Full()
    full.ask(0, BULK)
    full.parts("urgency")
    assert full.scheduler.grants_push(full.link)
    full.scheduler.pushed(CHUNK)
    assert not full.scheduler.grants_push(full.link)


def test_sites_get_equal_bytes_whatever_their_readers_and_chunks():
    full = Full()
    for number in range(8):
        full.ask(0, BULK, f"file {number}")
    full.ask(1, BULK)
    full.ask(2, BULK, length=CHUNK // 4)
    full.ask(3, BULK, "coded")
    full.ask(4, BULK, "coded too")
    assert full.parts("seat") == pytest.approx(dict.fromkeys(range(5), 0.2), abs=0.01)


def test_a_small_file_waits_for_one_chunk_of_many_sites_downloads():
    full = Full()
    for seat in range(8):
        full.ask(seat, BULK)
    assert len(full.slot()) == 1
    full.ask(7, SMALL, length=9000)
    assert [want.urgency for want in full.slot()] == [SMALL]


def test_askers_of_one_missing_chunk_still_go_together():
    full = Full()
    for seat, digest in enumerate([b"a", b"b", b"a"]):
        full.ask(seat, BULK, digest=digest)
    assert [want.seat for want in full.slot()] == [0, 2]


@pytest.mark.parametrize(("waited", "seats"), [(0, [0, 1]), (1, [0])])
def test_a_download_is_coded_with_a_player_unless_that_is_short_of_room(waited, seats):
    full = Full()
    full.ask(0, PLAYER, "coded", waited=waited)
    full.ask(1, BULK, "coded too", waited=5)
    full.ask(2, BULK, waited=5)
    assert [want.seat for want in full.slot()] == seats


def longest_wait(urgency):
    """Eight viewers fetch a chunk a second, of the ten that the link carries, beside downloads."""
    full, longest = Full(), 0.0
    for number in range(32):
        full.ask(number % 2, BULK, f"download {number % 8}")
    asked = {}  # by seat
    for tick in range(300):
        if (seat := tick % 10) < 8 and seat not in asked:
            asked[seat] = tick
            full.ask(seat, urgency, "segment")
        if full.scheduler.grants_push(full.link):
            full.scheduler.pushed(CHUNK)
            continue
        [want] = full.slot()
        if want.source.name == "segment":
            longest = max(longest, (tick + 1 - asked.pop(want.seat)) / 10)
        else:
            full.ask(want.seat, BULK, want.source.name)
    return longest


def test_a_viewer_waits_for_at_most_one_chunk_of_each_class_below():
    assert longest_wait(PLAYER) <= 0.3 and longest_wait(BULK) > 1
