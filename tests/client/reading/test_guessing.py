"""The look-ahead and its readers, in memory. The test stands in for the origin."""

import asyncio
import gc
import threading

import pytest

from cluster import eventually
from xorcast.chunks import digest_of
from xorcast.wire.abilities import ABILITIES
from xorcast.wire.messages import Cancel, Found, Get, Left, Reason, Refused, Relayed
from xorcast_client.cache.store import Store
from xorcast_client.files import learning
from xorcast_client.files.files import Files
from xorcast_client.guesses.span import Span
from xorcast_client.link.connection import Connection
from xorcast_client.link.contact import make_contact
from xorcast_client.reading import trails
from xorcast_client.reading.reads import FileInfo

LIVE_MPD = """<MPD type="dynamic" availabilityStartTime="2001-01-01T00:00:00Z" {}><Period>
  <AdaptationSet><SegmentTemplate media="s$Number$" duration="3600"/><Representation id="v"/>
  </AdaptationSet></Period></MPD>"""


def playlist(stem, count, end="#EXT-X-ENDLIST", seconds=10):
    lines = "".join(f"#EXTINF:{seconds},\n{stem}{number}\n" for number in range(count))
    return f"#EXTM3U\n{lines}{end}".encode()


class Site:
    def __init__(self):
        self.open, self.parsed, self.go, self.left = {}, [], threading.Event(), []

    def hear(self, message):
        if isinstance(message, Get):
            self.open[message.request] = message
        elif isinstance(message, Cancel):
            self.open.pop(message.request)
        elif isinstance(message, Left):
            self.left.append(message)

    async def settle(self):
        for _ in range(8):
            await asyncio.sleep(0)

    async def guesses(self, *names):
        """What stands at the origin once a reader has asked for these."""
        for name in names:
            self.files.close(self.files.asked(Span(name)))
        await self.settle()
        return [get.name for get in self.open.values()]

    def number(self, name):
        [number] = [number for number, get in self.open.items() if get.name == name]
        return number

    def tell(self, message):
        self.files.connection._take_answer(message)

    def answer(self, name, version, data, arrives=True):
        found = Found(self.number(name), len(data), 0, version, digest_of(data), data * arrives)
        self.tell(found)
        if arrives:
            del self.open[found.request]

    def refuse(self, name):
        refused = Refused(self.open.pop(self.number(name)).request, Reason.NOT_FOUND, "not yet")
        self.tell(refused)


@pytest.fixture
async def site(monkeypatch, caplog):
    site, parse = Site(), learning.parse_manifest

    def watched(name, body):
        site.parsed.append(name)
        assert len(body) <= learning.SHORT or site.go.wait(30)
        return parse(name, body)

    monkeypatch.setattr(trails, "_GRACE", 60.0)
    monkeypatch.setattr(learning, "parse_manifest", watched)
    monkeypatch.setattr(Connection, "send", lambda _, message: site.hear(message))
    site.files = files = Files(make_contact("http://127.0.0.1:1"), Store(None), True)
    files.reading.welcomed(1024, looks_ahead=True)
    files.connection.requests.ask_again(ABILITIES[3].requests)
    site.learn = files.learn
    yield site
    site.go.set()
    await files.aclose()
    await site.settle()
    gc.collect(1)
    assert not site.open and not caplog.get_records("call") + caplog.records


@pytest.mark.parametrize("version", ["1", ""])
async def test_an_unchanged_manifest_is_parsed_once(site, version):
    bodies = {f"{n}.m3u8": playlist(f"{n}-", 3) for n in range(20)} | {"broken.mpd": b"<"}
    for _ in range(2):
        for name, body in bodies.items():
            await asyncio.gather(site.learn(name, version, body), site.learn(name, version, body))
    assert site.parsed == list(bodies)
    await site.learn("0.m3u8", version and "2", playlist("new", 2))
    assert await site.guesses("new0") == ["new1"]


async def test_nobody_waits_for_a_long_manifest_and_its_reader_is_followed_later(site):
    for name in ("long.m3u8", "long.m3u8", "other.m3u8"):
        await site.learn(name, "1", playlist(name[0], 3000))
    await site.learn("short.m3u8", "1", playlist("s", 2))
    assert await site.guesses("l2997", "l2998", "s0") == ["s1"]
    site.go.set()
    await eventually(lambda: "l2999" in [get.name for get in site.open.values()])
    assert site.parsed.count("long.m3u8") == 1
    assert "l3000" not in await site.guesses()


@pytest.mark.parametrize(
    ("attribute", "headers", "expected"),
    [
        ("", {"Date": "Mon, 01 Jan 2001 01:30:00 GMT"}, []),
        ("", {"Date": "Mon, 01 Jan 2001 02:00:00 GMT"}, ["s2"]),
        ("", {"Date": "Mon, 01 Jan 2001 01:30:00 GMT", "Age": "1800"}, ["s2"]),
        ('publishTime="2001-01-01T01:30:00Z"', {}, []),
        ('publishTime="2001-01-01T02:00:00Z"', {"Date": "soon"}, ["s2"]),
        ("", {}, ["s2"]),
    ],
)
async def test_the_live_edge_goes_by_the_servers_clock(site, attribute, headers, expected):
    await site.learn("a.mpd", "", LIVE_MPD.format(attribute).encode(), tuple(headers.items()))
    assert await site.guesses("s1") == expected


async def test_requests_now_and_ahead_tell_a_live_segments_lifetime(site):
    await site.learn("a.m3u8", "", playlist("s", 3, end="#EXT-X-MEDIA-SEQUENCE:7"))
    reads = [site.files.asked(Span(name)) for name in ("s1", "poster")]
    for read in reads:
        read.find(True, 0.0)
    site.files.close()
    asked = {get.name: (bool(get.due), get.lifetime) for get in site.open.values()}
    assert asked == {"s1": (False, 80), "s2": (True, 80), "poster": (False, 0)}
    site.files.close(*reads)


async def test_numbers_are_withdrawn_when_a_playlist_shows_the_edge(site):
    assert await site.guesses("s4", "s5") == ["s6", "s7"]
    await site.learn("a.m3u8", "", playlist("s", 4, end=""))
    assert await site.guesses() == await site.guesses("s6") == []


async def test_an_unanswered_or_refused_guess_is_not_handed_to_its_reader(site):
    await site.learn("a.m3u8", "1", playlist("s", 4))
    assert await site.guesses("s0") == ["s1", "s2", "s3"]
    site.refuse("s2")
    site.refuse("s3")
    for name in ("s1", "s2"):
        read = site.files.asked(Span(name))
        assert read.find(True, 0.0).asked == Get(0, name, 0, playing=True)
        site.files.close(read)
    assert await site.guesses() == []


async def test_a_relayed_answer_to_a_guess_is_left_at_once_and_only_once(site):
    await site.learn("a.m3u8", "1", playlist("s", 2))
    await site.guesses("s0")
    site.tell(Relayed(site.open.pop(site.number("s1")).request, 200, (), b"v"))
    assert site.left == [Left(b"v")]
    await site.guesses("s1")
    assert site.left == [Left(b"v")]


@pytest.mark.parametrize("mishap", ["old", "old and on its way", "refused"])
async def test_a_reader_asks_for_its_own_version_in_place_of_a_bad_guess(site, mishap):
    await site.learn("a.m3u8", "1", playlist("s", 2))
    await site.guesses("s0")
    site.answer("s1", b"new" if mishap == "refused" else b"old", b"old", mishap == "old")
    await site.settle()
    read = site.files.asked(Span("s1"))
    site.files.select(read, FileInfo(3, 0, b"new".hex()), 0, None)
    pieces = site.files.pieces(read)
    reading = asyncio.ensure_future(anext(pieces))
    await site.settle()
    if mishap == "refused":
        site.refuse("s1")
        await site.settle()
    assert [(get.version, get.due) for get in site.open.values()] == [(b"new", 0)]
    site.answer("s1", b"new", b"new")
    assert await reading == b"new"
    await pieces.aclose()
    site.files.close(read)


async def test_a_held_file_is_followed_only_if_it_is_part_of_a_stream(site, monkeypatch):
    monkeypatch.setattr(site.files.catalogue, "has_whole", lambda name: name != "photo4")
    assert await site.guesses("photo1", "photo2", "photo3") == []
    assert (await site.guesses("photo4"))[0] == "photo5"
    assert (await site.guesses("1.ts", "2.ts"))[0] == "3.ts"
    await site.learn("a.m3u8", "1", playlist("a", 3))
    assert await site.guesses("a0") == ["a1", "a2"]
