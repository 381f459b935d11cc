"""What must not take a pin from a site, or keep it from one."""

import contextlib
import dataclasses
import random
from fractions import Fraction

import pytest

from memory_pushes import SIZE, download, files, progress, start, whole_at
from xorcast.errors import UserError
from xorcast.policy.layouts import OWN_STEPS, Aim
from xorcast_server.core.pushes.hours import Hours

QUARTERS = Aim(4, Fraction(1, 4), learned=True)


def test_a_site_whose_own_part_is_full_makes_room_when_it_listens_again():
    service = start(2, unreached=0b10)
    download(service, 1, files(service, "own", 10))
    service.leave(1)
    push = service.push(*files(service, "lesson", 4), pin=True)
    service.run(0.2)
    service.unreached = 0
    service.join(bytes([1]))
    service.run(0.2)
    assert (progress(service, push), service.refused) == (("done", [4, 4]), 0)


def test_a_pin_that_readers_have_brought_before_its_hours_stays():
    service = start()
    service.origin.directory.steer(QUARTERS, "a test")
    names = files(service, "lesson", 1)
    push = service.push(*names, pin=True, hours=Hours.parse("22:00-23:00"))
    download(service, 0, names)
    download(service, 1, files(service, "other", 60))
    assert (whole_at(service, 2, names), push.sent) == (1, 0)


@pytest.mark.parametrize("room", [4, 6, 7])
def test_a_smaller_cache_keeps_the_pins_that_fit(room):
    service = start()
    pins = [files(service, "first", 4), files(service, "second", 3)]
    for names, pin in [*((one, True) for one in pins), (files(service, "loose", 3), False)]:
        service.push(*names, pin=pin)
        service.run(0.2)
    service.restart(dataclasses.replace(service.settings, cache_size=room * SIZE))
    service.join(bytes([0]))
    assert [whole_at(service, 0, names) for names in pins] == [4, room - 4]
    assert service.origin.pushes.book.room.taken == room * SIZE


def test_a_full_disk_loses_nothing_when_a_pin_is_sent_to_another_site(monkeypatch):
    service = start(1)
    push = service.push(*files(service, "lesson", 4), pin=True)
    service.run(0.2)
    monkeypatch.setattr(service.caches[0].store, "put", lambda *share: False)
    service.join(bytes([1]))
    service.run(0.2)
    assert progress(service, push) == ("done", [4, 4])


def test_no_site_loses_its_pins_for_a_better_seat():
    service = start(5)
    service.origin.directory.steer(QUARTERS, "a test")
    service.push(*files(service, "lesson", 2), pin=True)
    service.run(0.2)
    service.leave(1)
    service.run(10)
    assert 4 in service.origin.members
    service.origin.pushes.book.forget(service.origin.pushes.book.pushes[1])
    service.run(10)
    assert 4 not in service.origin.members


def test_a_site_is_not_complete_before_it_is_known_to_take_records():
    service = start(2)
    push = service.push(*files(service, "lesson", 2))
    service.run(0.2)
    service.leave(1)
    service.run(0.1)
    service.join(bytes([1]))
    service.origin.pushes.review(service.origin.ready, service.now, everything=True)
    assert service.origin.pushes.progress[push].complete == 0b01


def test_small_files_go_no_faster_than_the_link():
    """They go in records, for which the link's queue has no say."""
    service = start()
    service.rate = 10_000
    push = service.push(*files(service, "page", 20, 3900))  # 4,000 bytes with its record
    service.run(1)
    assert push.sent == 3 * 3900


@pytest.mark.parametrize("seed", range(2))
def test_nothing_else_takes_a_pin_from_a_site(seed):
    service, chance = start(), random.Random(seed)
    pinned, others = files(service, "pinned", 5), files(service, "other", 30)
    service.push(*pinned, pin=True)
    service.run(0.2)
    for _ in range(40):
        seat, share = chance.randrange(3), Fraction(1, chance.choice([1, 2, 4]))
        match chance.randrange(6):
            case 0:
                service.reach(seat, chance.random() < 0.5)
            case 1:
                aim = Aim(chance.choice([3, 4]), share, chance.choice([0, OWN_STEPS]), learned=True)
                service.origin.directory.steer(aim, "a test", urgent=True)
            case 2:
                with contextlib.suppress(UserError):
                    service.push(*chance.sample(others, 4))
            case 3:
                service.restart()
                for number in range(3):
                    service.join(bytes([number]))
            case _:
                download(service, seat, chance.sample(pinned + others, 8))
        assert [whole_at(service, one, pinned) for one in range(3)] == [5] * 3
