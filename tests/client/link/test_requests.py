"""Who gets the places for open requests. The test stands in for the origin."""

import asyncio
import random

import pytest

from xorcast.errors import UnavailableError
from xorcast.wire.abilities import ABILITIES
from xorcast.wire.messages import Cancel, Found, Get, Hurry, Stat
from xorcast_client.cache.shelf import Shelf
from xorcast_client.cache.store import Store
from xorcast_client.link.ledger import Ledger
from xorcast_client.link.requests import Requests, Ticket
from xorcast_io import runtime


class Wire:
    def __init__(self):
        self.open, self.sent, self.tasks, self.most = {}, [], [], 0
        self.requests = Requests(self.hear, lambda chunks: None, Shelf(Store(None)), Ledger())

    def hear(self, message):
        self.sent.append(message)
        if isinstance(message, Cancel):
            del self.open[message.request]
        elif not isinstance(message, Hurry):
            self.open[message.request] = message
            self.most = max(self.most, len(self.open))

    def welcome(self, protocol):
        self.open, self.sent, self.most = {}, [], 0
        self.requests.ask_again(ABILITIES[protocol].requests)

    async def ask(self, *requests, ticket=None):
        self.tasks += [asyncio.create_task(self.requests.ask(one, ticket)) for one in requests]
        await asyncio.sleep(0)

    async def read(self, name, first=0, depth=16):
        await self.ask(*(Get(0, name, first + step, b"v") for step in range(depth)))

    async def answer(self, number):
        del self.open[number]
        self.requests.answer(Found(number, 0, 0, b"v"))
        await asyncio.sleep(0)

    def parts(self, name):
        return [getattr(one, "part", None) for one in self.open.values() if one.name == name]


@pytest.fixture
async def wire():
    wire = Wire()
    wire.welcome(3)
    yield wire
    await runtime.cancel(*wire.tasks)


@pytest.mark.parametrize("files", [1, 7, 159])
async def test_each_of_a_full_gateways_readers_has_a_request_open(wire, files):
    await wire.ask(*(Get(0, f"guess {n}", 0, due=1000) for n in range(32)))
    for reader in range(159):
        await wire.read(name := f"stalled {reader % files}", first := 100 * reader)
        assert first in wire.parts(name)
    await wire.ask(Stat(0, "other"))
    assert wire.parts("other") and wire.most <= 512


async def test_readers_at_one_place_in_one_file_each_have_a_request_open(wire):
    for _ in range(128):
        await wire.read("live", 50, depth=8)
    await wire.read("live", 0, depth=8)
    assert (wire.parts("live").count(50), wire.parts("live").count(0)) == (128, 1)


async def test_stalled_readers_and_guesses_leave_another_its_read_ahead(wire):
    await wire.ask(*(Get(0, f"guess {n}", 0, due=1000) for n in range(32)))
    for reader in range(8):
        await wire.read("stalled", 100 * reader)
    await wire.read("other")
    assert wire.parts("other") == list(range(16))


@pytest.mark.parametrize("protocol", [1, 2])
async def test_an_older_origin_is_asked_for_64_and_one_file_leaves_room(wire, protocol):
    for reader in range(128):
        await wire.read("stalled", 100 * reader)
    wire.welcome(protocol)
    await wire.read("other")
    await wire.ask(Stat(0, "third"))
    for part in range(16):
        [number] = [n for n, one in wire.open.items() if one.name == "other"]
        assert wire.open[number].part == part
        await wire.answer(number)
    assert wire.parts("third") and wire.most <= 64


async def test_a_reader_that_only_seems_to_follow_another_can_insist(wire):
    for reader in range(100):
        await wire.read("stalled", 100 * reader)
    await wire.ask(Get(0, "stalled", 9916, b"v"), ticket=(ticket := Ticket()))
    assert 9916 not in wire.parts("stalled")
    wire.requests.insist(ticket)
    assert 9916 in wire.parts("stalled")


async def test_a_hurried_guess_is_never_repeated_as_a_readers_request(wire):
    for name in ("unanswered", "announced"):
        await wire.ask(Get(0, name, 0, due=500), ticket=(ticket := Ticket()))
        wire.requests.hurry(ticket)
    wire.requests.answer(Found(2, 10, 0, b"v", b"digest"))
    wire.welcome(3)
    assert wire.sent == [
        Get(3, "unanswered", 0, due=500),
        Hurry(3),
        Get(4, "announced", 0, b"v", again=True),
    ]


async def test_an_outage_fails_those_without_a_place_too(wire):
    await wire.ask(*(Stat(0, str(number)) for number in range(600)))
    wire.requests.fail_all(UnavailableError("down"))
    outcomes = await asyncio.gather(*wire.tasks, return_exceptions=True)
    assert {type(one) for one in outcomes} == {UnavailableError} and len(wire.sent) == 512


@pytest.mark.parametrize("seed", range(3))
async def test_whatever_happens_all_are_answered_within_the_limit(wire, seed):
    rng, limit, tickets = random.Random(seed), 512, [Ticket()]
    for _ in range(1500):
        name, first, draw = rng.choice("abc"), rng.randrange(20), rng.random()
        if draw < 0.1:
            await wire.read(name, first, rng.randint(1, 16))
        elif draw < 0.2:
            tickets.append(Ticket())
            await wire.ask(Get(0, name, first, due=rng.randrange(2)), ticket=tickets[-1])
        elif draw < 0.3:
            rng.choice([wire.requests.hurry, wire.requests.insist])(rng.choice(tickets[-9:]))
        elif draw < 0.4 and wire.tasks:
            rng.choice(wire.tasks).cancel()
        elif draw < 0.41:
            wire.welcome(protocol := rng.choice([2, 3]))
            limit = {2: 64, 3: 512}[protocol]
        elif wire.open:
            await wire.answer(rng.choice(list(wire.open)))
        assert wire.most <= limit
    await asyncio.sleep(0)
    while wire.open:
        await wire.answer(next(iter(wire.open)))
    assert all(task.done() for task in wire.tasks)
