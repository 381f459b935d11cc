"""Who gets the places for open requests. The test stands in for the origin."""

import random
from types import SimpleNamespace

import pytest

from xorcast.errors import UnavailableError, UserError
from xorcast.wire.abilities import ABILITIES
from xorcast.wire.messages import Cancel, Found, Get, Hurry, Stat
from xorcast_client.cache.answers import Answers
from xorcast_client.cache.catalogue import Catalogue
from xorcast_client.cache.store import Store
from xorcast_client.files import outage
from xorcast_client.link.ledger import Ledger
from xorcast_client.link.requests import Requests, Step, Ticket


class Wire:
    def __init__(self):
        self.open, self.sent, self.tickets, self.most = {}, [], [], 0
        self.requests = Requests(self.hear, lambda chunks: None, lambda ticket: None)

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

    def ask(self, *requests):
        for request in requests:
            self.tickets.append(Ticket(request))
            self.requests.take(Step.ASK, self.tickets[-1])
        return self.tickets[-1]

    def read(self, name, first=0, depth=16):
        self.ask(*(Get(0, name, first + step, b"v") for step in range(depth)))

    def answer(self, number):
        del self.open[number]
        self.requests.answer(self.requests.open[number], Found(number, 0, 0, b"v"))

    def parts(self, name):
        return [getattr(one, "part", None) for one in self.open.values() if one.name == name]


@pytest.fixture
def wire():
    wire = Wire()
    wire.welcome(3)
    return wire


@pytest.mark.parametrize("files", [1, 7, 159])
def test_each_of_a_full_gateways_readers_has_a_request_open(wire, files):
    wire.ask(*(Get(0, f"guess {n}", 0, due=1000) for n in range(32)))
    for reader in range(159):
        wire.read(name := f"stalled {reader % files}", first := 100 * reader)
        assert first in wire.parts(name)
    wire.ask(Stat(0, "other"))
    assert wire.parts("other") and wire.most <= 512


def test_readers_at_one_place_in_one_file_each_have_a_request_open(wire):
    for _ in range(128):
        wire.read("live", 50, depth=8)
    wire.read("live", 0, depth=8)
    assert (wire.parts("live").count(50), wire.parts("live").count(0)) == (128, 1)


def test_stalled_readers_and_guesses_leave_another_its_read_ahead(wire):
    wire.ask(*(Get(0, f"guess {n}", 0, due=1000) for n in range(32)))
    for reader in range(8):
        wire.read("stalled", 100 * reader)
    wire.read("other")
    assert wire.parts("other") == list(range(16))


@pytest.mark.parametrize("protocol", [1, 2])
def test_an_older_origin_is_asked_for_64_and_one_file_leaves_room(wire, protocol):
    for reader in range(128):
        wire.read("stalled", 100 * reader)
    wire.welcome(protocol)
    wire.read("other")
    wire.ask(Stat(0, "third"))
    for part in range(16):
        [number] = [n for n, one in wire.open.items() if one.name == "other"]
        assert wire.open[number].part == part
        wire.answer(number)
    assert wire.parts("third") and wire.most <= 64


def test_a_reader_that_only_seems_to_follow_another_can_insist(wire):
    for reader in range(100):
        wire.read("stalled", 100 * reader)
    ticket = wire.ask(Get(0, "stalled", 9916, b"v"))
    assert 9916 not in wire.parts("stalled")
    wire.requests.take(Step.INSIST, ticket)
    assert 9916 in wire.parts("stalled")


def test_a_hurried_guess_is_never_repeated_as_a_readers_request(wire):
    for name in ("unanswered", "announced"):
        wire.requests.take(Step.HURRY, wire.ask(Get(0, name, 0, due=500)))
    wire.requests.answer(wire.tickets[1], Found(2, 10, 0, b"v", b"digest"))
    wire.welcome(3)
    assert wire.sent == [
        Get(3, "unanswered", 0, due=500),
        Hurry(3),
        Get(4, "announced", 0, b"v", again=True),
    ]


async def test_an_outage_fails_those_without_a_place_too(wire, monkeypatch):
    monkeypatch.setattr(outage, "OUTAGE_TIME", -1)
    wire.ask(*(Stat(0, str(number)) for number in range(600)))
    answers, link = Answers(Catalogue(Store())), SimpleNamespace(requests=wire.requests)
    outage.Outage(answers, link, Ledger(), lambda: False).lost(
        UserError("turned away"), worked=False
    )
    assert {type(one.outcome) for one in wire.tickets} == {UnavailableError}
    assert len(wire.sent) == 512


@pytest.mark.parametrize("seed", range(3))
def test_whatever_happens_all_are_answered_within_the_limit(wire, seed):
    rng, limit, tickets, ended = random.Random(seed), 512, [wire.ask(Get(0, "a", 0))], set()
    for _ in range(1500):
        name, first, draw = rng.choice("abc"), rng.randrange(20), rng.random()
        if draw < 0.1:
            wire.read(name, first, rng.randint(1, 16))
        elif draw < 0.2:
            tickets.append(wire.ask(Get(0, name, first, due=rng.randrange(2))))
        elif draw < 0.3:
            wire.requests.take(rng.choice([Step.HURRY, Step.INSIST]), rng.choice(tickets[-9:]))
        elif draw < 0.4:
            ended.add(ticket := rng.choice(wire.tickets))
            wire.requests.take(Step.END, ticket)
        elif draw < 0.41:
            wire.welcome(protocol := rng.choice([2, 3]))
            limit = {2: 64, 3: 512}[protocol]
        elif wire.open:
            wire.answer(rng.choice(list(wire.open)))
        assert wire.most <= limit
    while wire.open:
        wire.answer(next(iter(wire.open)))
    assert all(ticket.outcome or ticket in ended for ticket in wire.tickets)
