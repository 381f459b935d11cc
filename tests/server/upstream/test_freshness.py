"""The expected values are RFC 9111's."""

import asyncio
from fractions import Fraction

import pytest

from cluster import eventually
from untidy import Page, date, noise
from xorcast_server.files.upstream.controls import birth
from xorcast_server.files.upstream.rules import Policy, Stored
from xorcast_server.files.upstream.site import Prefix

NOW = 1_767_225_600  # the Date below
DATE, LATER = "Thu, 01 Jan 2026 00:00:00 GMT", "Thu, 01 Jan 2026 00:01:00 GMT"
OLD = {"Last-Modified": "Wed, 31 Dec 2025 23:00:00 GMT"}
LIVE = b"#EXTM3U\n#EXT-X-TARGETDURATION:2\n#EXTINF:2,\na.ts\n"


def stored(headers):
    lines = (("Date", DATE), *headers.items())
    return Stored(b"", "/", "/", (), "", False, 1, lines, NOW, True, False, False)


def control(text):
    return {"Cache-Control": text}


@pytest.mark.parametrize(
    ("headers", "plain", "with_flag"),
    [
        (control("max-age=5"), 5, 5),
        (control('public,MAX-AGE="5", max-age=9'), 5, 5),
        (control("max-age=5, s-maxage=7"), 7, 7),
        (control("max-age=5, no-cache"), 0, 0),
        (control("max-age=-5") | OLD, 0, 0),
        (control("max-age=" + "9" * 5000), 2**31, 2**31),
        (control("max-age=5") | {"Expires": LATER}, 5, 5),
        ({"Expires": LATER}, 60, 60),
        ({"Expires": "Thursday, 01-Jan-26 00:01:00 GMT"}, 60, 60),
        ({"Expires": "0"} | OLD, 0, 0),
        ({"Pragma": "no-cache"} | OLD, 0, 0),
        (OLD, 360, 42),
        ({"Last-Modified": "Thu, 01 Jan 2015 00:00:00 GMT"}, 86_400, 42),
        ({}, 0, 42),
    ],
)
def test_lifetimes(headers, plain, with_flag):
    policies = Policy(None, False, 0), Policy(42, False, 0), Policy(42, True, 0)
    assert [policy.lifetime(stored(headers)) for policy in policies] == [plain, with_flag, 42]


@pytest.mark.parametrize(
    ("age", "delay", "expected"), [("", 0, 0), ("30", 0, 30), ("30, 5", 0, 30), ("x", 100, 99)]
)
def test_the_age_is_the_greater_of_what_age_and_date_say(age, delay, expected):
    now = NOW + delay
    assert now - birth((("Date", DATE), ("Age", age)), now, now) == expected


async def test_the_server_is_asked_again_just_when_it_must_be(proxy):
    fresh, vod = control("max-age=600"), LIVE + b"#EXT-X-ENDLIST\n"
    for number, (suffix, body, headers, asked, again) in enumerate(
        [
            ("", b"a", fresh, {}, False),
            ("", b"a", fresh | {"Age": "601"}, {}, True),
            ("", b"a", {"Expires": date(600)}, {}, False),
            ("", b"a", {"Last-Modified": date(-6000), "ETag": None}, {}, False),
            ("", b"a", control("no-cache") | {"Last-Modified": date(-9), "ETag": None}, {}, True),
            ("", b"a", fresh, {"Cache_Control": "max-age=0"}, True),
            ("", b"a", fresh, {"Pragma": "no-cache"}, True),
            (".m3u8", LIVE, fresh, {}, True),
            ("", LIVE, fresh | {"Content-Type": "application/x-mpegURL"}, {}, True),
            (".m3u8", vod, fresh, {}, False),
            (".mpd", b'<MPD type="dynamic"></MPD>', fresh, {}, True),
            (".mpd", b'<MPD type="static"></MPD>', fresh, {}, False),
        ]
    ):
        proxy.put(path := f"/{chr(97 + number)}{suffix}", body, headers)
        before, sent = len(proxy.server.requests), proxy.server.sent
        assert [(await proxy.get(path, **asked)).body for _ in range(2)] == [body] * 2
        assert len(proxy.server.requests) - before == 1 + again, number
        assert proxy.server.sent - sent == len(body)  # the second answer was a 304


async def test_a_304_renews_and_a_change_replaces(proxy):
    page = proxy.put("/f", headers=control("max-age=0") | {"X-Note": "1"})
    await proxy.get("/f")
    page.body = noise(100_000, 1)
    assert (await proxy.get("/f")).body == page.body
    page.headers = control("max-age=600") | {"X-Note": "2", "Age": "100"}
    for _ in range(2):
        got = await proxy.get("/f")
        assert (got.body, got.headers["X-Note"]) == (page.body, "2")
        assert 100 <= int(got.headers["Age"]) < 160
    assert len(proxy.server.requests) == 3


async def test_without_validators_the_same_bytes_keep_their_version(proxy):
    page = proxy.put("/f", headers=control("no-cache") | {"ETag": None})
    tags = [(await proxy.get("/f")).headers["ETag"] for _ in range(2)]
    page.body = page.body[:-1] + b"!"
    got = await proxy.get("/f")
    assert got.body == page.body and tags[0] == tags[1] != got.headers["ETag"]


@pytest.mark.parametrize("outage", ["503", "dead"])
async def test_stale_content_is_served_in_an_outage_where_that_is_allowed(proxy, outage):
    cases = {
        "/a": (control("max-age=0"), True),
        "/b": (control("max-age=0, stale-if-error=600"), True),
        "/c": (control("max-age=0, stale-if-error=5") | {"Age": "9"}, False),
        "/d": (control("max-age=0") | {"Age": "90000"}, False),
        "/e": (control("max-age=0, must-revalidate"), False),
        "/f": (control("s-maxage=0"), False),
        "/g": (control("no-cache"), False),
        "/h.m3u8": (control("max-age=600"), False),
    }
    for path, (headers, _) in cases.items():
        proxy.put(path, LIVE, headers)
        await proxy.get(path)
        proxy.put(path, b"busy", status=503)
    if outage == "dead":
        await proxy.server.stop()
    failure = 502 if outage == "dead" else 503
    statuses = {path: (await proxy.get(path)).status for path in cases}
    assert statuses == {path: 200 if allowed else failure for path, (_, allowed) in cases.items()}
    assert proxy.status["stale_responses"] == 2


async def test_a_file_that_is_gone_is_not_served_stale_later(proxy):
    proxy.put("/f", headers=control("max-age=0"))
    await proxy.get("/f")
    proxy.put("/f", b"gone", status=410)
    assert (await proxy.get("/f"))[::2] == (410, b"gone")
    await proxy.server.stop()
    assert (await proxy.get("/f")).status == 502


async def test_each_variant_is_kept_apart(proxy):
    headers = control("max-age=600") | {"Vary": "accept-encoding,ACCEPT"}
    proxy.put("/f", choose=lambda request: Page(request.headers["accept"].encode() * 999, headers))
    for kind in ("text/html", "application/json") * 2:
        got = await proxy.get("/f", Accept=kind, User_Agent=str(len(proxy.server.requests)))
        assert got.body == kind.encode() * 999
    assert [r.headers["accept-encoding"] for r in proxy.server.requests] == ["identity"] * 2


async def test_an_older_file_in_its_place_is_a_change(proxy):
    proxy.put("/f", b"new", control("no-cache") | {"ETag": None, "Last-Modified": date(-9)})
    await proxy.get("/f")
    older = {"ETag": None, "Last-Modified": date(-999)}
    pages = Page(b"old", older), Page(b"", older, 304)
    proxy.put("/f", choose=lambda request: pages["if-modified-since" in request.headers])
    assert (await proxy.get("/f")).body == b"old"


async def test_a_redirect_to_another_query_is_another_file(unstarted):
    mirror = await unstarted.another_server()
    proxy = await unstarted.start(allow_redirect=(Prefix.parse(mirror.url),))
    for name in "ab":
        mirror.pages[f"/get?{name}"] = Page(name.encode(), OLD | {"ETag": None})
        proxy.put("/latest", b"", {"Location": f"{mirror.url}/get?{name}", "Vary": "Accept"}, 302)
        got = await proxy.get("/latest")
        assert (got.body, got.headers["Vary"]) == (name.encode(), "Accept")


async def test_of_responses_that_were_fetched_side_by_side_none_comes_back(proxy):
    busy = [Page(b"", status=404)]
    page = Page(b"a", control("max-age=600"))
    proxy.put("/f", choose=lambda _: busy.pop() if busy else page)
    upstream = proxy.cluster.driver.catalog
    failed, *_ = await asyncio.gather(*map(upstream.info, ["/f"] * 3))
    failed.body.close()
    page.status = 404
    assert (await proxy.get("/f", Cache_Control="no-cache")).status == 404
    assert (await proxy.get("/f")).status == 404


async def test_a_gateway_keeps_to_the_same_rules_while_the_origin_is_down(unstarted, monkeypatch):
    monkeypatch.setattr("xorcast_client.files.outage.STALE_AFTER", 0)
    monkeypatch.setattr("xorcast_client.files.outage.OUTAGE_TIME", 0)
    proxy = await unstarted.start(settings={"share": Fraction(1)})
    fresh = control("max-age=600") | {"Content-Type": "a/b", "Age": "7"}
    refused = {
        "/checked": control("max-age=0, must-revalidate"),
        "/varied": control("max-age=0") | {"Vary": "Accept"},
        "/own": control("private"),
        "/live.m3u8": fresh,
        "/turned": control("max-age=0"),
    }
    for path, headers in (refused | {"/f?v=1": fresh}).items():
        page = proxy.put(path, noise(60_000, path), headers)
        await proxy.get(path)
    refused["/turned"] |= control("private")
    await proxy.get("/turned")
    await proxy.cluster.stop()
    await eventually(lambda: proxy.gateways[0].gateway.files.away)
    got = await proxy.get("/f?v=1")
    assert (got.body, got.headers["Content-Type"]) == (page.body, "a/b")
    assert int(got.headers["Age"]) >= 7 and "stale" in got.headers["Cache-Status"]
    others = [*map(proxy.get, [*refused, "/f?v=2"]), proxy.get("/f?v=1", Cookie="a=b")]
    assert [got.status for got in await asyncio.gather(*others)] == [503] * 7


@pytest.mark.parametrize(
    "text",
    [
        *("Thu, 01 Jan 2026 00:01:00 UTC", "Thu, 01 Jan 2026 00:01:00 +0000", "Thu, 01 Jan 2026"),
        *("Thu, 01 Jan 26 00:01:00 GMT", "Thu 01 Jan 2026 00:01:00 GMT", f"{LATER}, {LATER}"),
        *("Thu, 01-Jan-2026 00:01:00 GMT", "Thu, 01 Jan 2026 0:01:00 GMT", "2026-01-01T00:01:00Z"),
        *("Thu, 31 Feb 2026 00:01:00 GMT", "Thu,  01 Jan 2026 00:01:00 GMT", ""),
    ],
)
def test_an_invalid_expires_has_expired(text):
    assert Policy(42, False, 0).lifetime(stored({"Expires": text} | OLD)) == 0


@pytest.mark.parametrize(
    ("wish", "fresh"),
    [
        ("", [True, True, False, False]),
        ("min-fresh=20", [True, False, False, False]),
        ("max-stale=20", [True, True, True, False]),
        ("max-stale", [True, True, True, True]),
        ("max-stale, max-age=60", [True, True, False, False]),
    ],
)
def test_a_reader_may_ask_for_more_or_less_freshness(wish, fresh):
    response, asked = stored(control("max-age=60")), (("Cache-Control", wish),)
    ages = (30, 50, 70, 90)
    assert [Policy(None, False, 99).is_fresh(response, asked, NOW + age) for age in ages] == fresh


async def test_other_statuses_are_kept_only_for_an_explicit_lifetime(unstarted):
    proxy = await unstarted.start(fresh_for=600, force_fresh=True)
    for status, headers, kept in [
        *((status, control("max-age=600"), True) for status in (203, 204, 301, 302, 404, 410, 500)),
        *((status, control("max-age=600"), False) for status in (401, 403, 429)),
        (404, OLD, False),
        (410, control("no-cache"), False),
    ]:
        body, before = noise(70_000, status) * (status != 204), len(proxy.server.requests)
        proxy.put(path := f"/{before}x", body, headers, status)
        assert [(await proxy.get(path))[::2] for _ in range(2)] == [(status, body)] * 2
        assert len(proxy.server.requests) - before == 2 - kept, status


async def test_a_stale_response_is_served_while_it_is_revalidated_if_it_says_so(proxy):
    for path, age, second in (("/inside", "50", b"old"), ("/beyond", "200", b"new")):
        page = proxy.put(
            path, b"old", control("max-age=9, stale-while-revalidate=99") | {"Age": age}
        )
        await proxy.get(path)
        page.body, page.headers = b"new", control("max-age=600")
        assert (await proxy.get(path)).body == second
        await eventually(lambda: not proxy.cluster.driver.catalog._responses._renewing)
        assert (await proxy.get(path)).body == b"new"
    assert len(proxy.server.requests) == 4


async def test_only_the_server_says_that_a_precondition_fails(proxy):
    page = proxy.put("/f", b"old", control("max-age=600") | {"ETag": '"1"'})
    await proxy.get("/f")
    page.body, page.headers["ETag"] = b"new", '"2"'
    got = [(await proxy.get("/f", If_Match=f'"{tag}"'))[::2] for tag in "132"]
    assert got == [(200, b"old"), (412, b""), (200, b"new")]


async def test_only_if_cached_asks_no_server(proxy):
    page = proxy.put("/f", headers=control("max-age=600"))
    got = [await proxy.get("/f", Cache_Control=wish) for wish in ("only-if-cached", "x") * 2]
    assert [one.status for one in got] == [504, 200, 200, 200] and got[2].body == page.body
    assert len(proxy.server.requests) == 1
