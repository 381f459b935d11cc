"""Sites whose caches are larger or smaller than the origin's, in memory and to the byte."""

import random
from fractions import Fraction
from pathlib import Path

import pytest

from memory_pushes import files, whole_at
from memory_service import MemoryService
from xorcast.policy.layouts import OWN_STEPS, Aim
from xorcast.wire.sizes import Firm
from xorcast_server.core import actions
from xorcast_server.settings import ServeSettings

SIZE = 24_000  # of a file; a cache of the origin's size has room for ten
HALF = Fraction(1, 2)


class Unequal(MemoryService):
    """Four seats. `sizes` are in files, by seat."""

    def __init__(self, sizes, present=4, **flags):
        known = {"clients": 4, "chunk_size": SIZE, "cache_size": 10 * SIZE, "max_wait": 0}
        super().__init__(ServeSettings(Path(), **known | flags))
        for seat in range(present):
            self.enter(seat, sizes.get(seat))

    def enter(self, seat, size):
        assert self.join(bytes([seat])) == seat
        room = self.caches[seat].room
        room.wish = size and int(size * SIZE)
        room.welcomed(self.settings.cache_size, SIZE, answered=True)
        self._report(seat)
        self.run(0.1)

    def write(self, name, size=SIZE, edition=""):
        super().write(name, size, edition)

    def held(self, seat):
        return {(share.tag, share.size) for share in self.caches[seat].store.shares.values()}

    def _report(self, seat):
        if size := self.caches[seat].room.news():
            self.origin.sized(seat, size, self.now)
        super()._report(seat)

    def _carry_out(self, todo):
        for action in todo:
            if isinstance(action, actions.Tell) and isinstance(action.message, Firm):
                self.caches[action.seat].room.told(action.message)
        super()._carry_out(todo)


def warmed(sizes, count=20):
    """Seat 0 has read the files, and the others have overheard them."""
    service = Unequal(sizes, share=HALF)
    names = files(service, "film", count, SIZE)
    assert [service.fetch({0: name}) for name in names] == [SIZE] * count
    return service, names


@pytest.mark.parametrize("size", [0.1, 2.5, 40])
@pytest.mark.parametrize("share", [HALF, None])
def test_the_others_pay_and_hold_the_same_whatever_one_sites_size(size, share):
    def history(sizes):
        service, chance = Unequal(sizes, share=share), random.Random(1)
        names = files(service, "film", 30, SIZE)
        costs = [
            service.fetch({seat: chance.choice(names) for seat in range(3)}) for _ in range(40)
        ]
        service.run(2)
        assert service.caches[3].store.size <= sizes.get(3, 10) * SIZE
        return costs, service.origin.counts.catch_up, [service.held(seat) for seat in range(3)]

    assert history({3: size}) == history({})


def test_a_smaller_site_is_coded_for_what_it_holds_and_pays_for_the_rest_alone():
    """Six packets: two to four askers cost four symbols, and one alone lacks three packets."""
    service, names = warmed({3: 2.5})
    slot, alone = SIZE * 4 // 6, SIZE * 3 // 6
    assert len(service.held(3)) == 5
    assert service.fetch(dict(enumerate(names[-4:]))) == slot
    assert service.fetch(dict(enumerate([*names[:3], names[-1]]))) == slot + alone
    assert service.fetch(dict(enumerate(names[:4]))) == slot + SIZE
    service.run(5)
    assert service.origin.counts.catch_up == 0


def test_what_a_smaller_site_misses_is_not_written_again_by_the_others(monkeypatch):
    service, names = warmed({3: 2.5})
    monkeypatch.setattr(service.caches[0].store, "put", lambda *share: False)
    assert service.fetch({3: names[0]}) == SIZE
    assert service.fetch({0: names[0]}) == SIZE // 2


def test_a_smaller_site_that_asks_keeps_no_rider_out_of_the_slot():
    service, names = warmed({3: 2.5})
    riders = [service.ask(seat, names[seat], due=1) for seat in (1, 2)]
    assert service.fetch({0: names[0], 3: names[-1]}) == SIZE * 4 // 6 + SIZE * 3 // 6
    assert [service.received[rider] for rider in riders] == [service.library[n] for n in names[1:3]]


def test_a_smaller_site_keeps_what_it_has_read_before_what_it_overhears():
    service, names = warmed({3: 2.5}, count=3)
    assert [service.fetch({3: name}) for name in names] == [SIZE // 2] * 3
    for name in files(service, "other", 15, SIZE):
        service.fetch({0: name})
    assert [service.fetch({3: name}) for name in [*names, "other14"]] == [SIZE // 2] * 4


def test_catching_up_ends_once_a_smaller_site_is_full():
    service = Unequal({}, present=3, share=HALF, prefetch=True)
    for name in files(service, "film", 20, SIZE):
        service.fetch({0: name})
    service.enter(3, 3)
    service.run(120)
    # It is full when a further chunk would not fit whole: after five shares of a half.
    assert (service.origin.counts.catch_up, len(service.held(3))) == (5 * SIZE // 2, 5)


def test_a_larger_site_keeps_what_it_overhears_and_what_it_must_cut():
    service = Unequal({3: 40})
    service.origin.directory.steer(Aim(4, HALF, learned=True), "a test")
    names = files(service, "film", 30, SIZE)
    for name in names:
        service.fetch({0: name})
    assert (whole_at(service, 2, names), whole_at(service, 3, names)) == (1, 30)
    assert service.held(2) < service.held(3)
    assert service.caches[3].store.size == service.caches[2].store.size + 29 * SIZE


def pushes(service):
    view = service.origin.pushes.view(service.now, str)["pushes"]
    return [
        (
            push["state"],
            [(s["held_bytes"] / SIZE, s["no_room_bytes"] / SIZE) for s in push["sites"]],
        )
        for push in view
    ]


@pytest.mark.parametrize("unreached", [0, 0b10])
def test_a_smaller_site_holds_the_pins_that_fit_and_is_sent_no_other(unreached):
    service = Unequal({}, present=1)
    service.unreached = unreached
    service.enter(1, 3)
    names = files(service, "lesson", 5, SIZE)
    push = service.push(*names, pin=True)
    service.run(1)
    sent = push.sent
    for name in files(service, "other", 20, SIZE):
        service.fetch({1: name})
    service.run(70)
    assert sent == push.sent == (8 if unreached else 5) * SIZE
    assert pushes(service) == [("done", [(5, 0), (3, 2)])]
    assert whole_at(service, 1, names[:3]) == 3
    site = service.origin.pushes.view(service.now, str)["pushes"][0]["sites"][1]
    assert (site["complete"], site["note"]) == (False, "its cache has no room for 46.9 KiB of it")

    service.origin.pushes.book.unpin(names[:2])
    service.run(1)
    assert whole_at(service, 1, names[2:]) == 3
    assert push.sent == sent + 2 * SIZE


def test_a_size_that_changes_between_starts_keeps_the_pins():
    service = Unequal({1: 30}, present=2)
    pinned, others = files(service, "lesson", 3, SIZE), files(service, "other", 20, SIZE)
    push = service.push(*pinned, pin=True)
    service.run(0.2)
    for name in others:
        service.fetch({1: name})
    assert whole_at(service, 1, others) == 20
    for size, kept in [(20, 3), (4, 3), (2, 2), (None, 3)]:
        service.leave(1)
        service.enter(1, size)
        while service.caches[1].trim():
            service._report(1)
        service.run(1)
        assert service.caches[1].store.size <= (size or 10) * SIZE
        assert whole_at(service, 1, pinned) == kept
        assert whole_at(service, 1, others[-1:]) == 1 or size != 20
    assert push.sent == 4 * SIZE


@pytest.mark.smoke
@pytest.mark.parametrize("seed", range(3))
def test_whatever_happens_each_site_stays_within_its_size_and_the_link_falls_idle(seed):
    sizes, chance = {1: 3, 2: 25, 3: 0.5}, random.Random(seed)
    service = Unequal(sizes, prefetch=True)
    pinned, names = files(service, "lesson", 4, SIZE), files(service, "film", 30, SIZE)
    service.push(*pinned, pin=True)
    for _ in range(150):
        seat, share = chance.randrange(4), Fraction(1, chance.choice([1, 2, 4]))
        match chance.randrange(12):
            case 0:
                service.reach(seat, chance.random() < 0.7)
            case 1:
                aim = Aim(4, share, chance.choice([0, OWN_STEPS // 2]), learned=True)
                service.origin.directory.steer(aim, "a test", urgent=True)
            case 2:
                service.leave(seat)
                service.enter(seat, sizes.get(seat))
            case 3:
                service.push(chance.choice(names))
                service.run(1)
            case _:
                askers = chance.sample(range(4), chance.randint(1, 4))
                service.fetch({seat: chance.choice(names) for seat in askers})
        for seat, cache in service.caches.items():
            assert cache.store.size <= sizes.get(seat, 10) * SIZE
    service.run(30)
    sent = service.origin.counts.catch_up
    service.run(130)
    assert service.origin.counts.catch_up == sent
    assert [whole_at(service, seat, pinned) for seat in range(4)] == [4, 3, 4, 0]
