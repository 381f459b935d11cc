"""What the reader wrote reaches the server, and what the server said reaches the reader."""

import gzip
from fractions import Fraction

import pytest

from cluster import CHUNK, eventually
from untidy import date, noise
from xorcast.errors import NotFoundError, UnavailableError
from xorcast_client import Client
from xorcast_client.guesses.guesser import Guesser, parse_manifest
from xorcast_client.guesses.span import Span

FRESH = {"Cache-Control": "max-age=600"}


async def test_targets_arrive_as_they_were_written(proxy):
    targets = ["/g%2B%2B_1%3a2.deb", "/g++", "/@scope%2fname", "/a//b;c", "/%E9%25", "/", "/d/"]
    targets += ["/q?a=1", "/q?a=2&b=%2f+%7E", "/x/-/x.tgz", "/q?to=../.."]
    for target in targets:
        proxy.put(target, target.encode(), FRESH)
        assert (await proxy.get(target)).body == target.encode()
    assert [request.target for request in proxy.server.requests] == [f"/pub{t}" for t in targets]


async def test_ignored_parameters_are_sent_but_name_nothing(unstarted):
    proxy = await unstarted.start(ignore_param=("sig", "exp"))
    page = proxy.put("/f", headers=FRESH)
    for query in ("v=1&sig=a&exp=1", "sig=b&v=1", "v=1&CMCD=bl%3D100", "v=2&sig=a&CMCD=x"):
        assert (await proxy.get(f"/f?{query}")).body == page.body
    asked = [request.target for request in proxy.server.requests]
    assert asked == ["/pub/f?v=1&sig=a&exp=1", "/pub/f?v=2&sig=a"]
    await proxy.configure()  # without the flag, what was signed is no longer for all
    proxy.put("/f", b"", status=403)
    assert (await proxy.get("/f?v=1")).status == 403


async def test_headers_pass_and_an_archive_stays_packed(proxy):
    passed = FRESH | {
        "Content-Type": "application/x-tar",
        "Content-Encoding": "gzip",
        "Content-Disposition": 'attachment; filename="café.tar.gz"',
        "ETag": '"abc"',
        "Last-Modified": date(-100),
    }
    dropped = {"Connection": "X-Hop", "X-Hop": "1", "Access-Control-Allow-Origin": "*"}
    page = proxy.put("/a.tar.gz", gzip.compress(noise(2 * CHUNK)), passed | dropped)
    for method, body in (("HEAD", b""), ("GET", page.body)):
        got = await proxy.get("/a.tar.gz", method=method)
        assert (got.body, got.headers["Content-Length"]) == (body, str(len(page.body)))
        given = {name: got.headers[name].encode(errors="surrogateescape") for name in passed}
        assert given == {name: value.encode("latin-1") for name, value in passed.items()}
        assert not {"X-Hop", "Access-Control-Allow-Origin"} & got.headers.keys()


async def test_the_servers_cache_status_stays_before_ours(unstarted):
    proxy = await unstarted.start(settings={"share": Fraction(1)})
    proxy.put("/shared", headers=FRESH | {"Cache-Status": "cdn; hit"})
    proxy.put("/own", headers={"Cache-Control": "private", "Cache-Status": "cdn; hit"})
    for path, ours in ("/shared", "fwd=miss"), ("/shared", "hit"), ("/own", "fwd=bypass"):
        got = await proxy.get(path)
        assert got.headers.getall("Cache-Status") == ["cdn; hit", f"xorcast; {ours}"]


async def test_conditions_go_by_the_servers_validators(proxy):
    proxy.put("/strong", headers=FRESH | {"ETag": '"a"', "Last-Modified": (then := date(-100))})
    proxy.put("/weak", headers=FRESH | {"ETag": 'W/"a"'})
    for path, headers, status in [
        ("/strong", {"If_None_Match": '"a"'}, 304),
        ("/strong", {"If_Modified_Since": then}, 304),
        ("/strong", {"If_Match": '"b"'}, 412),
        ("/weak", {"If_Match": 'W/"a"'}, 412),
        ("/strong", {"Range": "bytes=1-", "If_Range": '"a"'}, 206),
        ("/strong", {"Range": "bytes=1-", "If_Range": then}, 206),
        ("/strong", {"Range": "bytes=1-", "If_Range": '"b"'}, 200),
        ("/weak", {"If_None_Match": 'W/"a"'}, 304),
        ("/weak", {"If_Modified_Since": then}, 200),
        ("/weak", {"Range": "bytes=1-", "If_Range": 'W/"a"'}, 200),
    ]:
        assert (await proxy.get(path, **headers)).status == status, (path, headers)


async def test_other_statuses_pass_with_their_bodies(proxy):
    for status in (203, 204, 401, 403, 404, 429, 500):
        body = b"" if status == 204 else noise(200_000, status)
        proxy.put("/f", body, {"Retry-After": "7"}, status)
        got = await proxy.get("/f")
        assert (got.status, got.body, got.headers["Retry-After"]) == (status, body, "7")
        assert (await proxy.get("/f", method="HEAD")).status == status
    assert (await proxy.get("/f", method="POST")).status == 405


async def test_redirects_lead_back_through_the_gateway(proxy):
    base = proxy.server.url
    for given, expected, for_apt in [
        (f"{base}/pub/x/y%2fz?a=b", "../x/y%2fz?a=b", "/x/y%2fz?a=b"),
        ("/pub/a/b/", "../a/b/", "/a/b/"),
        ("c#d", "../a/c#d", "/a/c#d"),
        (f"{base}/pub//host/c", "..//host/c", "..//host/c"),
        ("../../other", f"{base}/other", f"{base}/other"),
    ]:
        proxy.put("/a/b", b"", {"Location": given}, 302)
        got = await proxy.get("/a/b"), await proxy.get("/a/b", User_Agent="Debian APT-HTTP/1.3")
        assert [(g.status, g.headers["Location"]) for g in got] == [(302, expected), (302, for_apt)]
    assert {request.target for request in proxy.server.requests} == {"/pub/a/b"}


async def test_a_playlists_segments_are_fetched_ahead_with_their_queries(proxy):
    lines = "".join(f"#EXTINF:1,\n{name}%2B.ts?t={n}\n" for n, name in enumerate("xkcd"))
    proxy.put("/v/l.m3u8", f"#EXTM3U\n#EXT-X-TARGETDURATION:1\n{lines}#EXT-X-ENDLIST\n".encode())
    pages = [proxy.put(f"/v/{c}%2B.ts?t={n}", noise(CHUNK, n), FRESH) for n, c in enumerate("xkcd")]
    await proxy.get("/v/k%2B.ts?t=1")
    await proxy.get("/v/l.m3u8?t=9")
    await proxy.get("/v/x%2B.ts?t=0")
    await eventually(lambda: proxy.cluster.origin.scheduler.ahead)
    assert (await proxy.get("/v/k%2B.ts?t=1")).body == pages[1].body
    targets = [request.target for request in proxy.server.requests]
    assert len(targets) == len(set(targets))


@pytest.mark.parametrize(
    ("template", "target"),
    [
        ("s$Number$.m4s?t=a/b&amp;u=%2f", "/v/s{}.m4s?t=a/b&u=%2f"),
        ("get?r=$RepresentationID$&amp;n=$Number%03d$", "/v/get?r=hd&n={:03}"),
    ],
)
def test_a_dash_template_keeps_its_query(template, target):
    name, guesser = "/v/m.mpd?key=x/y", Guesser()
    text = f"""<MPD mediaPresentationDuration="PT3S"><Period><AdaptationSet><Representation id="hd">
        <SegmentTemplate media="{template}" duration="1"/>
        </Representation></AdaptationSet></Period></MPD>"""
    guesser.learn(name, parse_manifest(name, text.encode()))
    following = guesser.guess(Span(target.format(1)), 9).following
    assert [guess.span.name for guess in following] == [target.format(2), target.format(3)]


async def test_the_python_client_takes_plain_names_and_targets(proxy):
    shared, own = proxy.put("/a%20b%25"), proxy.put("/p", headers={"Cache-Control": "private"})
    proxy.put("/moved", b"", {"Location": "p"}, 301)
    async with Client(proxy.cluster.service.url) as client:
        assert await client.fetch("a b%") == await client.fetch("/a%20b%25?x") == shared.body
        assert (
            b"".join([piece async for piece in client.stream("p", 5, 99_000)]) == own.body[5:99_000]
        )
        with pytest.raises(NotFoundError):
            await client.stat("missing")
        with pytest.raises(UnavailableError, match="status 301"):
            await client.fetch("moved")
