"""What a viewer has just read, on a made-up clock. Each segment plays for a second."""

import pytest

from xorcast.chunks import digest_of
from xorcast.wire.messages import Found, Get
from xorcast_client.guesses.guesser import Guesser, parse_manifest
from xorcast_client.guesses.span import Span
from xorcast_client.link.ledger import Ledger
from xorcast_client.link.requests import Step
from xorcast_client.reading.core import Reading
from xorcast_client.reading.reads import info_of

SIZE = 4  # of a chunk; a segment has two


class Site:
    """An origin that answers at once, and never has a ride for a guess."""

    def __init__(self):
        lines = "".join(f"#EXTINF:1,\ns{number}\n" for number in range(40))
        guesser, text = Guesser(), f"#EXTM3U\n{lines}#EXT-X-ENDLIST"
        guesser.learn("a.m3u8", parse_manifest("a.m3u8", text.encode()))
        self.reading = Reading(guesser, Ledger())
        self.reading.welcomed(SIZE, looks_ahead=True)
        self.version, self.now, self.sent, self.standing = b"old", 0.0, 0, set()

    def content(self, name):
        return (self.version + name.encode()).ljust(2 * SIZE)

    def serve(self):
        for step, ticket in self.reading.advance(self.now):
            asked = ticket.asked
            found = Found(0, 2 * SIZE, 0, self.version)
            if step is Step.END:
                self.standing.discard(ticket)
            elif step is Step.ASK and not isinstance(asked, Get):
                ticket.outcome = found
            elif step is Step.ASK and asked.due:
                self.standing.add(ticket)
            elif not ticket.outcome:
                data = self.content(asked.name)[asked.part * SIZE :][:SIZE]
                ticket.outcome = found._replace(digest=digest_of(data), data=data)
                self.sent += 1

    def cost(self, numbers, pace):
        """The chunks that are sent for these segments, which must be exact."""
        before = self.sent
        for name in (f"s{number}" for number in numbers):
            self.now += pace
            read, got = self.reading.asked(Span(name), self.now), b""
            ticket = read.find(True, self.now)
            self.serve()
            read.select(info_of(ticket.outcome), 0, None, self.now)
            while not read.done:
                self.serve()
                got += read.take(self.now)
            read.close()
            self.serve()
            assert got == self.content(name)
        return self.sent - before


@pytest.fixture
def site():
    return Site()


def test_a_rewind_is_neither_fetched_nor_guessed_again(site):
    assert site.cost(range(10), pace=1) == 20
    assert site.cost([4], pace=1) == 0
    assert min(int(ticket.asked.name[1:]) for ticket in site.standing) == 10
    assert site.cost(range(5, 12), pace=0) == 4


def test_a_segment_that_has_changed_is_fetched_again(site):
    site.cost(range(10), pace=1)
    site.version = b"new"
    assert site.cost(range(4, 7), pace=1) == 6


def test_nothing_is_kept_of_a_download(site):
    site.cost(range(30), pace=0.2)
    assert site.cost(range(24, 30), pace=0.2) == 12


def test_only_the_last_64_chunks_are_kept(site):
    site.cost(range(40), pace=1)
    assert (site.cost([8], pace=1), site.cost([7], pace=1)) == (0, 2)
