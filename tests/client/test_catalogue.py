"""What a gateway may answer by itself. No sockets; times are seconds."""

import pytest

from xorcast.chunks import digest_of
from xorcast.wire.bulletins import key_of, read_bulletin, record_of, write_bulletin
from xorcast.wire.caching import FOREVER, Life
from xorcast.wire.messages import Browse, Found, Get, Hits, Reason, Refused, Relayed, Stat
from xorcast.wire.patterns import Patterns
from xorcast_client.cache import catalogue as catalogues
from xorcast_client.cache import table
from xorcast_client.cache.answers import Answers, Fresh, Stale
from xorcast_client.cache.catalogue import Catalogue
from xorcast_client.cache.facts import Setting
from xorcast_client.cache.store import Store

OLD, NEW = [b"aaaa", b"bbbb", b"cc"], [b"aaaa", b"BBBB", b"cc"]
SETTING = Setting("http://origin", b"epoch", 4, cache_size=1000)
STAT = Stat(1, "/f")
ANN, BOB, COOKIE = (("X-Key", "ann"),), (("X-Key", "bob"),), (("Cookie", "a=b"),)
BROWSER = (("Referer", "http://tv.example/"), ("Sec-Fetch-Mode", "cors"))


def found(version=b"old", stale=60, fresh=0, headers=(), guessed=False, pinned=FOREVER):
    return Found(1, 10, 0, version, stale=stale, headers=headers, life=Life(fresh, guessed, pinned))


class Site:
    """It holds the chunks of both versions."""

    def __init__(self):
        self.store = Store()
        for number, data in enumerate([*OLD, NEW[1]], 1):
            self.store.put(number, digest_of(data)[:8], data)
        self.catalogue = Catalogue(self.store)
        self.catalogue.settle(SETTING)
        self.answers, self.hear = Answers(self.catalogue), self.catalogue.overhear

    def fetch(self, now=100, chunks=OLD, parts=(0, 1, 2), name="/f", asked=(), **fields):
        for part in parts:
            answer = found(**fields)._replace(digest=digest_of(chunks[part]))
            get = Get(1, name, part, answer.version) if part else Get(1, name, 0, headers=asked)
            self.hear(get, answer, now)

    def record(self, name="/f", chunks=OLD, secret=False, pushed=False, pinned=False, **fields):
        record = record_of(name, found(**fields), [*map(digest_of, chunks)], secret)
        [record] = read_bulletin(write_bulletin(0, [record._replace(pushed=pushed, pinned=pinned)]))
        return record

    def tell(self, name="/f", now=100, **fields):
        self.catalogue.learn(self.record(name, **fields), self.catalogue.moment(now))

    def read(self, now=101, name="/f", asked=(), away=True):
        if not (head := self.answers.give(Stat(1, name, asked), now, away)):
            return None
        assert type(head) is (Stale if away else Fresh)
        return [self.answers.give(Get(1, name, n, head.version), now, away).data for n in range(3)]


@pytest.fixture
def site():
    return Site()


def test_a_file_is_served_stale_only_during_an_outage_and_within_its_time(site):
    site.fetch()
    assert site.read(away=False) is None
    assert [site.read(now) for now in (99, 100, 160, 161)] == [None, OLD, OLD, None]
    site.hear(STAT, found(stale=5), 200)
    assert [site.read(now) for now in (205, 206)] == [OLD, None]


@pytest.mark.parametrize(
    ("name", "value", "served"),
    [
        *(("Cache-Control", wish, False) for wish in ("no-cache", "no-store", "max-age=0")),
        ("Cache-Control", "max-age=17", False),  # 7 at the origin, and 10 here
        ("Cache-Control", "max-age=18", True),
        ("Cache-Control", "min-fresh=19", True),
        ("Cache-Control", "min-fresh=20", False),
        ("Pragma", "no-cache", False),
        ("If-Match", '"a"', False),
        ("If-None-Match", '"a"', True),
        ("Authorization", "Basic YTpi", False),
    ],
)
def test_a_fresh_file_is_served_unless_the_request_wants_more(site, name, value, served):
    site.fetch(fresh=30, headers=(("Age", "7"),))
    assert site.read(110, asked=((name, value),), away=False) == (OLD if served else None)


def test_a_file_that_must_be_revalidated_is_served_only_while_it_is_fresh(site):
    site.fetch(fresh=30, stale=0, pinned=0, headers=(("age", "7"),))
    site.catalogue.pin(Patterns(["/f"]), True)
    for away in (False, True):
        assert [site.read(now, away=away) for now in (99, 129, 130)] == [None, OLD, None]
    assert site.answers.give(STAT, 120, False).headers == (("Age", "27"),)


def test_a_doubt_ends_only_the_lifetimes_that_were_guessed_before(site):
    site.fetch(fresh=30, guessed=True)
    site.fetch(fresh=30, name="/stated")
    site.fetch(106, fresh=30, guessed=True, name="/later")
    site.catalogue.doubt("/", 105, 105)
    assert [site.read(110, n, away=False) for n in ("/f", "/stated", "/later")] == [None, OLD, OLD]


def test_a_folders_chunks_go_by_the_origin_unless_they_are_fresh(site):
    site.fetch(name="f")
    site.fetch(name="g", fresh=30)
    site.fetch()
    given = [site.answers.give(Get(1, name, 1, b"old"), 101, False) for name in ("f", "g", "/f")]
    assert [one and one.data for one in given] == [None, OLD[1], OLD[1]]
    assert [site.answers.news(), site.answers.news()] == [Hits((2, 2), 0, 0), None]


def test_two_versions_are_never_joined(site):
    site.fetch()
    site.fetch(110, NEW, [0, 2], version=b"new")
    site.fetch(111, parts=[1])  # an earlier download goes on
    assert site.read(120) is None
    site.fetch(150, NEW, [1], version=b"new")
    assert [site.read(now) for now in (170, 171)] == [NEW, None]
    assert site.answers.give(Get(1, "/f", 1, b"old"), 170, True) is None


ENDS = {
    "deleted": lambda site: site.hear(STAT, Refused(1, Reason.NOT_FOUND, ""), 101),
    "private": lambda site: site.hear(STAT, Relayed(1, 200, ()), 101),
    "forbidden": lambda site: site.fetch(101, stale=0, pinned=0),
    "evicted": lambda site: site.store.drop([3]),
    "cut": lambda site: (site.store.drop([2]), site.store.put(9, digest_of(OLD[1])[:8], b"bb")),
    "another chunk size": lambda site: site.catalogue.settle(SETTING._replace(chunk_size=5)),
    "another server": lambda site: site.catalogue.settle(SETTING._replace(url="http://other")),
    "outdated": lambda site: site.catalogue.outdate(b"old"),
    "purged": lambda site: site.catalogue.forget(Patterns(prefixes=["/"])),
    "doubted": lambda site: site.catalogue.doubt_all(),
}
WAYS = {
    "fetched": lambda site: site.fetch(fresh=30),
    "overheard": lambda site: site.tell(fresh=30, secret=True),
    "pinned": lambda site: site.tell(fresh=30, pushed=True, pinned=True),
}


@pytest.mark.parametrize("way", WAYS)
def test_what_ends_a_file(way):
    for end, event in ({"nothing": lambda site: None} | ENDS).items():
        WAYS[way](site := Site())
        event(site)
        expected = None if end in ENDS else OLD
        assert [site.read(102), site.read(102, away=False)] == [expected] * 2, end


def test_a_request_that_passes_the_caches_by_takes_no_pin_away(site):
    site.tell(pushed=True, pinned=True)
    for headers in (COOKIE, ANN, (("Cache-Control", "no-store"),)):
        site.hear(Stat(1, "/f", headers), Relayed(1, 200, ()), 101)
    for status in (304, 412, 416, 429, 503):
        site.hear(STAT, Relayed(1, status, ()), 101)
    site.hear(Stat(1, "/f", COOKIE), Relayed(1, 403, ()), 101)
    assert site.read(1e9) == OLD


def test_a_header_that_may_be_a_credential_gets_only_what_it_got_before(site):
    def served(away=True):
        return [one for one in (BROWSER, ANN, BOB, COOKIE) if site.read(102, "/f", one, away)]

    site.fetch(fresh=30)
    assert served() == served(False) == [BROWSER]
    site.hear(Stat(1, "/f", ANN), found(), 101)
    assert (served(), served(False)) == ([BROWSER, ANN], [BROWSER])  # each has its own lifetime
    site.hear(Stat(1, "/f", ANN), Relayed(1, 403, ()), 101)
    assert served() == [BROWSER]
    site.fetch(101, NEW, asked=BOB, version=b"new", fresh=30)
    site.hear(Get(1, "/f", 0, due=500), found(b"new", fresh=30), 101)  # a guess is nobody's
    assert served() == served(False) == [BOB]


def test_a_guess_gives_a_file_to_nobody_but_spares_its_reader_the_hashes(site):
    for part, chunk in enumerate(OLD):
        guess = Get(1, "/f", part, b"old" if part else b"", due=500)
        site.hear(guess, found(fresh=30)._replace(digest=digest_of(chunk)), 100)
    assert site.read() is None
    site.hear(Stat(1, "/f", ANN), found(), 100)
    assert [site.read(), site.read(asked=ANN)] == [None, OLD]


def test_one_askers_confirmation_does_not_prolong_anothers_stale_use(site):
    site.fetch(asked=ANN)
    site.hear(Stat(1, "/f", BOB), found(), 1000)  # Ann's key may have been withdrawn long ago
    assert [site.read(1001, asked=one) for one in (ANN, BOB)] == [None, OLD]


def test_each_variant_goes_to_its_own_readers(site):
    vary, german = (("Vary", "Accept-Language"),), (("Accept-Language", "de"),)
    site.tell(pushed=True, pinned=True, headers=vary, stale=0, fresh=30)
    site.fetch(101, NEW, asked=german, version=b"de", headers=vary, stale=0, fresh=30)
    askers = BROWSER, german, (("accept-language", "fr"),), german + ANN
    assert [site.read(102, "/f", one, away=False) for one in askers] == [OLD, NEW, None, None]
    assert [site.read(1000, "/f", one) for one in askers] == [OLD, None, None, None]


def test_a_pin_lasts_as_long_as_the_outage_and_the_server_allow(site):
    site.tell(pushed=True, pinned=True)
    site.tell("/brief", pushed=True, pinned=True)
    site.hear(Stat(1, "/brief"), found(pinned=500), 100)
    assert [site.read(now) for now in (0, 1e9)] == [OLD, OLD]
    assert [site.read(now, "/brief") for now in (600, 601)] == [OLD, None]
    site.catalogue.pin(Patterns(["/f"]), False)
    assert [site.read(now) for now in (160, 161)] == [OLD, None]


def test_a_sealed_record_tells_nothing_but_to_one_who_knows_its_name(site):
    record = site.record("/s3cret/f", secret=True, headers=(("Link", "</s3cret/g>"),))
    assert b"s3cret" not in write_bulletin(0, [record])
    site.catalogue.learn(record, site.catalogue.moment(100))
    site.catalogue.learn(record._replace(key=key_of("/other")), site.catalogue.moment(100))
    assert site.read(name="/other") is None
    assert site.answers.give(Stat(1, "/s3cret/f"), 100, True).headers[0] == ("Link", "</s3cret/g>")


LATER = {
    "purge": (lambda site: site.catalogue.forget(Patterns(["/f"])), None),
    "purge of another": (lambda site: site.catalogue.forget(Patterns(["/g"])), OLD),
    "unpin": (lambda site: site.catalogue.pin(Patterns(["/f"]), False), None),
    "outdating": (lambda site: site.catalogue.outdate(b"old"), None),
    "doubt": (lambda site: site.catalogue.doubt_all(), None),
    "answer": (lambda site: site.fetch(990, NEW, version=b"new"), NEW),
}


@pytest.mark.parametrize("secret", [False, True])
def test_what_has_overtaken_a_record_prevails(secret):
    for name, (event, expected) in LATER.items():
        site = Site()
        vouched = site.catalogue.moment(100)
        event(site)
        site.catalogue.learn(site.record(secret=secret, pushed=True, pinned=True), vouched)
        assert site.read(1000) == expected, name
        site.tell(now=1000, secret=secret)
        assert site.read(1000) == OLD, name


def test_a_sealed_record_that_has_missed_too_many_orders_is_dropped(site, monkeypatch):
    monkeypatch.setattr(catalogues, "MAX_ORDERS", 2)
    site.tell(secret=True)
    site.catalogue.forget(Patterns(["/f"]))
    site.tell("/g", secret=True)
    for name in ("/x", "/y"):
        site.catalogue.forget(Patterns([name]))
    assert [site.read(), site.read(name="/g")] == [None, OLD]


def test_a_pushed_folder_has_an_index_of_what_can_be_served(site):
    for name in ("week1/a", "week1/b/c", "week10/d"):
        site.tell(name, pushed=True)
    site.tell("week1/lacking", chunks=[b"zzzz", *OLD[1:]], pushed=True)
    site.fetch(name="week1/read")
    site.fetch(name="other/read")

    def index(folder, away=True):
        listing = site.answers.give(Browse(1, folder, ""), 101, away)
        return listing and listing.entries

    assert index("week1") == (("a", 10), ("b/", 0), ("read", 10))
    assert index("") == (("other/", 0), ("week1/", 0), ("week10/", 0))
    assert [index("other"), index("week1", away=False)] == [None, None]


def test_a_damaged_chunk_is_not_handed_on(site):
    site.fetch()
    site.store.drop([2])
    site.store.put(2, digest_of(OLD[1])[:8], b"bbbx")
    assert site.answers.give(Get(1, "/f", 1, b"old"), 101, True) is None
    assert site.answers.give(STAT, 101, True) is None


def test_records_without_chunks_give_way_first_and_pins_last(monkeypatch):
    monkeypatch.setattr(table, "MAX_BYTES", 4000)  # three of these files, at 1,148 bytes each
    site = Site()
    site.tell("/p", pushed=True, pinned=True)
    site.tell("/a")
    site.tell("/x", chunks=[b"xxxx", b"yyyy", b"zz"])
    site.tell("/b")
    assert sorted(entry.name for _, entry in site.catalogue.table) == ["/a", "/b", "/p"]
    site.read(name="/a")
    site.tell("/c")
    assert sorted(entry.name for _, entry in site.catalogue.table) == ["/a", "/c", "/p"]


@pytest.mark.parametrize("news", ["outdated", "refused"])
def test_a_pin_that_is_being_replaced_serves_for_outages_until_the_next_is_whole(site, news):
    site.store.drop([4])
    site.tell(pushed=True, pinned=True, fresh=60)
    if news == "refused":
        site.hear(Get(1, "/f", 1, b"old"), Refused(1, Reason.CHANGED, ""), 100)
    else:
        site.catalogue.outdate(b"old", replaced=True)
    site.tell(chunks=NEW, version=b"between", pushed=True, pinned=True)
    site.catalogue.outdate(b"between", replaced=True)
    site.fetch(chunks=NEW, version=b"new")
    assert (site.read(away=False), site.read(10**6)) == (None, OLD)
    site.store.put(4, digest_of(NEW[1])[:8], NEW[1])
    assert site.read(10**6) == NEW
