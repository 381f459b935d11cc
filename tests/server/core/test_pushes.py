"""Pushes in the core, on a made-up clock. Each file is one chunk, and a cache has room for ten."""

from fractions import Fraction

import pytest

from memory_pushes import SIZE, download, files, progress, start, whole_at
from xorcast.errors import UserError
from xorcast.policy.layouts import Aim
from xorcast_server.core.pushes import book
from xorcast_server.core.pushes.hours import Hours

ONE_A_SECOND = 8 * (SIZE + 132)  # bits: a chunk, and about its record


@pytest.mark.parametrize(("unreached", "copies"), [(0, 1), (0b100, 2), (0b111, 3)])
def test_one_copy_for_the_listeners_and_none_of_what_is_held(unreached, copies):
    service = start(unreached=unreached)
    names = files(service, "lesson", 5)
    for seat in range(3):
        download(service, seat, names[:2])
    push = service.push(*names)
    service.run(0.2)
    assert progress(service, push) == ("done", [5, 5, 5])
    assert [whole_at(service, seat, names) for seat in range(3)] == [5, 5, 5]
    assert service.origin.counts.catch_up == push.sent == copies * 3 * SIZE


@pytest.mark.parametrize("unreached", [0, 0b001, 0b111])
def test_pins_outlast_any_download_and_other_pushes_a_cache_of_it(unreached):
    service = start(unreached=unreached)
    service.origin.directory.steer(Aim(4, Fraction(1, 4), learned=True), "a test")
    pinned, loose = files(service, "pinned", 4), files(service, "loose", 4)
    service.push(*pinned, pin=True)
    push = service.push(*loose)
    service.run(0.2)
    for round_ in ("first", "second"):
        for seat in range(3):
            download(
                service, seat, files(service, f"{round_} {seat} ", 3 if round_ == "first" else 25)
            )
        kept = 4 if round_ == "first" else 0
        assert [whole_at(service, seat, loose) for seat in range(3)] == [kept] * 3
        assert [whole_at(service, seat, pinned) for seat in range(3)] == [4] * 3
        assert progress(service, push)[0] == ("done" if kept else "displaced")
    assert service.refused == 0


def test_the_oldest_push_gives_way_to_a_new_one_and_a_pin_may_fill_the_cache():
    service = start()
    pushes = [files(service, prefix, 4) for prefix in "abc"]
    for names in pushes:
        service.push(*names)
        service.run(0.2)
    assert [whole_at(service, 0, names) for names in pushes] == [2, 4, 4]
    service.push(*(pinned := files(service, "pinned", 10)), pin=True)
    service.run(0.2)
    download(service, 1, pushes[0])
    assert whole_at(service, 1, pinned) == 10


def test_pushes_keep_their_rates():
    service = start()
    slow = service.push(*files(service, "slow", 5), rate=ONE_A_SECOND)
    fast = service.push(*files(service, "fast", 5), rate=2 * ONE_A_SECOND)
    service.run(1.7)
    assert (slow.sent, fast.sent) == (2 * SIZE, 4 * SIZE)


def test_pushes_share_the_link_by_bytes():
    service = start()
    large = service.push(*files(service, "large", 4))
    small = service.push(*files(service, "small", 4, SIZE - 800))
    seen = set()
    while todo := service.origin.advance(service._link()):
        service._carry_out(todo)
        seen.add(abs(large.sent - small.sent))
    assert small.sent == 4 * (SIZE - 800) and max(seen) <= SIZE + 3 * 800


def test_a_push_waits_for_readers_but_not_for_good():
    service = start()
    push = service.push(*files(service, "lesson", 8))
    for name in files(service, "download", 100):
        service.ask(0, name)
    while service.origin.scheduler.askers:
        service._carry_out(service.origin.advance(service._link()))
    assert 2 * SIZE <= push.sent <= 4 * SIZE  # a 33rd of the link


def test_a_stalled_site_and_a_full_disk_hold_up_nobody(monkeypatch):
    service = start(4, unreached=0b1100)
    service.congested = 0b1000
    monkeypatch.setattr(service.caches[1].store, "put", lambda *share: False)
    push = service.push(*files(service, "lesson", 6), pin=True)
    service.run(30)
    assert progress(service, push) == ("sending", [6, 0, 6, 0])
    service.congested = 0
    service.run(1)
    assert progress(service, push) == ("waiting", [6, 0, 6, 6])
    assert push.sent == 3 * 6 * SIZE
    monkeypatch.undo()
    service.run(30)
    assert progress(service, push) == ("done", [6] * 4)


def test_released_clients_are_said_to_hold_just_what_they_can():
    service = start(1, share=None, prefetch=True)
    service._regime = service.settings.regime(None, 40 * SIZE)  # founded on quarters
    service.restart()
    for protocol in (3, 2, 1):
        service.join(bytes([protocol]), protocol)
    names = [*files(service, "lesson", 2), *files(service, "list", 1, SIZE // 2)]
    push = service.push(*names)
    service.run(0.2)
    assert progress(service, push) == ("failed", [2.5, 2, 0])
    service.fetch(dict.fromkeys(service.caches, names[0]))


def test_a_title_is_unpinned_by_its_path_but_for_what_another_pins():
    service = start()
    first, shared, second = files(service, "segment", 3)
    service.push(first, shared, paths=("one.m3u8",), pin=True)
    service.push(shared, second, paths=("two.m3u8",), pin=True)
    unpin = service.origin.pushes.book.unpin
    assert [file.name for file in unpin({"one.m3u8"})] == [first]
    assert [file.name for file in unpin({shared})] == [shared]


def test_the_oldest_pushes_are_forgotten_but_no_pin(monkeypatch):
    monkeypatch.setattr(book, "MAX_PUSHES", 2)
    service = start()
    names, pushes = files(service, "lesson", 3), service.origin.pushes.book.pushes
    for name, pin in [(0, True), (1, False), (2, False), (0, True), (1, True)]:
        service.push(names[name], pin=pin)
        service.run(0.2)
    assert [*pushes] == [4, 5]
    with pytest.raises(UserError, match="there may be 2 pushes"):
        service.push(names[2])


@pytest.mark.parametrize(
    ("text", "inside", "outside"),
    [
        ("22:00-06:00", ["22:00", "0:00", "5:59"], ["6:00", "21:59"]),
        ("1:30-02:00", ["1:30", "1:59"], ["1:29", "2:00"]),
        ("18:00-24:00", ["18:00", "23:59"], ["0:00"]),
        ("00:00-24:00", ["0:00", "23:59"], []),
    ],
)
def test_hours(text, inside, outside):
    def included(time):
        hour, minute = map(int, time.split(":"))
        return Hours.parse(text).include(60 * hour + minute)

    assert [time for time in inside + outside if included(time)] == inside


@pytest.mark.parametrize("text", ["22-6", "24:30-1:00", "1:60-2:00", "3:00-03:00", "1:00-2:00\n"])
def test_other_hours_are_refused(text):
    with pytest.raises(UserError, match="--between"):
        Hours.parse(text)
