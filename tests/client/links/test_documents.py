"""Each format's links change, and no other byte."""

import json
import random
import tracemalloc

import pytest

from xorcast.wire.mounts import Map, Mount
from xorcast_client.guesses.guesser import Guesser, parse_manifest
from xorcast_client.guesses.span import Span
from xorcast_client.links import documents, edits
from xorcast_client.links.documents import DASH, HLS, NPM, SIMPLE_HTML, SIMPLE_JSON
from xorcast_client.links.linker import Linker, View

MOUNTS = Map(
    (
        Mount("/"),
        Mount("/a/", ("https://a.example/pub/",)),
        Mount("/b/", ("https://b.example/",)),
        Mount("/c/", ("https://a.example/c/",)),
    )
)

# «OLD|NEW» is a link that changes.
SAMPLES = {
    HLS: """\ufeff#EXTM3U\r
# https://b.example/comment.ts URI="https://b.example/"
#EXT-X-KEY:METHOD=AES-128,X="URI=,",URI="«https://b.example|../../b»/k?a=b,c",IV=0x1
#EXT-X-KEY:METHOD=SAMPLE-AES,URI="skd://b.example/k"
#EXT-X-MAP:URI="«/pub|../../a»/init.mp4",BYTERANGE="1@0"
#EXT-X-MEDIA:NAME="https://b.example/",URI="«//b.example|../../b»/é.m3u8"
#EXT-X-CONTENT-STEERING:SERVER-URI="«https://b.example|../../b»/steer"
#EXTINF:1,URI="https://b.example/title"
  «https://b.example|../../b»/1.ts?Signature=a%2Fb/../c#t=1 \r
near.ts?u=https://b.example/
{$base}/../../x.ts
https://other.example/2.ts
«../../c|../../c»/same-by-chance.ts
«https://b.example|../../b»/\udcff{$n}.ts""",
    DASH: """<?xml version="1.0"?><!-- <BaseURL>https://b.example/</BaseURL> -->
<m:MPD xmlns:m="https://b.example/ns"><m:Location>«/pub|http://gw/a»/t/m.mpd?a&amp;b</m:Location>
<m:Period><m:BaseURL>
  «https://b.example|http://gw/b»/v/ </m:BaseURL><m:BaseURL>https://other.example/</m:BaseURL>
 <m:AdaptationSet><m:SegmentTemplate id="a>b" media='«/|http://gw/b/»$Number%05d$.m4s?a=1&amp;b=2'
   initialization="../init.mp4"/></m:AdaptationSet></m:Period>
<m:Period xlink:href="«https:&#x2F;&#47;b.example|http://gw/b»/a&amp;b.xml"/>
<m:Period><m:BaseURL><![CDATA[«https://a.example/pub|http://gw/a»/x&y/]]></m:BaseURL>
 <m:SegmentList><m:Initialization sourceURL="«https://b.example|http://gw/b»/i.mp4"/>
  <m:SegmentURL media="«../../ads|https://a.example/ads»/1.m4s" index="1.sidx"/></m:SegmentList>
</m:Period>
<m:Period><m:SegmentTemplate media="../../../$Number$.m4s"/>
 <m:Representation><m:BaseURL>x/y/</m:BaseURL></m:Representation></m:Period>
<m:Period><m:BaseURL>https://a.example/</m:BaseURL>
 <m:SegmentTemplate media="«pub|http://gw/a»/$Time$.m4s"/></m:Period>
<m:UTCTiming value="https://b.example/time"/></m:MPD>""",
    SIMPLE_HTML: """<!DOCTYPE html><!-- <a href="https://b.example/x.whl"> -->
<script>'<a href="https://b.example/x.whl">'</script><p>it's <a href="https://b.example/about">
<a data-requires-python=">=3.8" href="«https://b.example|../../b»/x-1+cpu.whl#sha256=ab"
 data-core-metadata="sha256=cd" data-href="https://b.example/x.whl">https://b.example/x.whl</a>
<A HREF = '«/pub|../../a»/x-1.tar.gz?a=1&copy=2&amp;b#md5=1'>x</A>
<a href=«//b.example|../../b»/x.zip data-yanked>x</a><a href="../x.whl">x</a>
<a href="https://other.example/x.whl">""",
    SIMPLE_JSON: r"""{"meta": {"url": "https://b.example/"}, "url": "https://b.example/",
"files" : [ {"hashes": {"url": "https://b.example/", "a": [[], "]}"]}, "size": 1e3,
  "yanked": "see \"url\": \"https://b.example/\" \\", "url" : "«https://b.example|../../b»/é.whl#a"},
 {"url": "«https:\/\/b.example\/\u00e9|../../b/\u00e9».whl?a=\u0026", "provenance": null},
 {"url": "x.whl"}, {"url": {"url": "https://b.example/"}}, {"url": 1}, {}]}""",
    NPM: """{"name":"dist","versions":{"1.0.0":{"dependencies":{"tarball":"https://b.example/d.tgz"},
"config":{"dist":{"tarball":"https://b.example/"}},"dist":{"signatures":[{"sig":"}"}],
"attestations":{"url":"https://a.example/pub/-/npm/v1/attestations/x@1.0.0"},
"tarball":"«https://a.example/pub|http://gw/a»/@s/x/-/x-1.0.0.tgz","integrity":"sha512-AA=="}},
"2.0.0":{"dist":{"tarball":"https://other.example/x.tgz"}}},"readme":"https://b.example/",
"dist":{"tarball":"«http://b.example|http://gw/b»/x.tgz"}}""",
}


def versions(text):
    first, *rest = text.split("«")
    parts = [(*part.split("»")[0].split("|"), part.split("»")[1]) for part in rest]
    texts = (first + "".join(part[side] + part[2] for part in parts) for side in (0, 1))
    return [text.encode(errors="surrogateescape") for text in texts]


def rewritten(kind, body):
    linker = Linker(MOUNTS, "/a/t/doc", View("http://gw", depth=2), kind.form)
    return documents.rewritten(kind, body, linker)


@pytest.mark.parametrize("kind", SAMPLES, ids=lambda kind: kind.name)
def test_only_the_links_change(kind):
    old, new = versions(SAMPLES[kind])
    assert rewritten(kind, old).splitlines(True) == new.splitlines(True)


def test_a_pages_base_moves_only_if_it_is_an_index():
    base = '<base href="«https://b.example|http://gw/b»/p/">'
    old, new = versions(base + '<a href="x.whl"><a href="«/|http://gw/b/»y.whl">')
    assert rewritten(SIMPLE_HTML, old) == new
    page = versions(base + '<a href="about">')[0]
    assert rewritten(SIMPLE_HTML, page) is page


@pytest.mark.parametrize("kind", SAMPLES, ids=lambda kind: kind.name)
def test_a_damaged_body_raises_nothing_and_keeps_its_other_bytes(kind):
    draw, (old, _) = random.Random(1), versions(SAMPLES[kind])
    for _ in range(150):
        body = bytearray(old[: draw.randrange(len(old) // 2, 2 * len(old))])
        for _ in range(draw.randrange(6)):
            body[draw.randrange(len(body))] = draw.choice(b"\"'<>{}[]\\&#:/=\n\0\xff")
        new = rewritten(kind, bytes(body))
        assert [new.count(mark) for mark in b"\n{"] == [body.count(mark) for mark in b"\n{"]


def test_what_is_signed_broken_or_over_a_limit_stays(monkeypatch):
    mpd, npm = versions(SAMPLES[DASH])[0], versions(SAMPLES[NPM])[0]
    signed = mpd.replace(b"</m:MPD>", b"<ds:Signature></ds:Signature></m:MPD>")
    for kind, body in ((DASH, signed), (DASH, b"<Period>" * 40 + mpd), (NPM, npm[:-1])):
        assert rewritten(kind, body) is body
    long = b"x" * edits.MAX_PART
    for kind, body in (
        (NPM, b'{"a":"%s",%s' % (long, npm[1:])),
        (DASH, b"<!--%s-->%s" % (long, mpd)),
        (HLS, b"#%s\n/x" % long),
    ):
        assert rewritten(kind, body) is body
    monkeypatch.setattr("xorcast_client.links.linker.MAX_LINKS", 2)
    assert rewritten(HLS, body := b"/pub/x\n" * 3) is body
    monkeypatch.setattr(edits, "MAX_GROWTH", 10)
    assert rewritten(HLS, body := b"/x\n" * 2) is body
    monkeypatch.setattr(edits, "MAX_STEPS", 10)
    assert rewritten(NPM, npm) is npm


def test_a_large_body_takes_little_more_memory_than_its_result():
    version = {"files": [[], {}] * 40, "dist": {"tarball": "https://b.example/x.tgz"}}
    body = json.dumps({"versions": dict.fromkeys(range(200), version), "readme": "x" * 900_000})
    body = body.encode()
    tracemalloc.start()
    try:
        new, peak = rewritten(NPM, body), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert new == body.replace(b"https://b.example", b"http://gw/b")
    assert peak < 2.3 * len(body)


@pytest.mark.parametrize(
    ("name", "media", "kind"),
    [
        ("/a/live?x.mpd", "Application/X-MpegURL; charset=utf-8", HLS),
        ("t/a.M3U8", "", HLS),
        ("/a/m.mpd?a", "application/octet-stream", DASH),
        ("/a/x/", "text/html", SIMPLE_HTML),
        ("/a/x.html", "text/html", None),
        ("/a/x", "application/vnd.pypi.simple.v1+json", SIMPLE_JSON),
        ("/a/@s%2fx.js", "application/json", NPM),
        ("/a/x.json", "application/vnd.npm.install-v1+json", NPM),
        ("/a/repodata.json", "application/json", None),
        ("/a/search?q=1", "application/json", None),
        ("/a/v2/x/manifests/1", "application/vnd.oci.image.index.v1+json", None),
        ("/a/dists/InRelease", "text/plain", None),
    ],
)
def test_a_body_is_known_by_its_type_unless_a_digest_covers_it(name, media, kind):
    headers = (("Content-Type", media),)
    assert documents.kind_of(MOUNTS, name, headers) is kind
    assert not documents.kind_of(Map.single(False), name, headers)
    for covering in ("Repr-Digest", "Signature", "Docker-Content-Digest", "X-Repo-Commit"):
        assert not documents.kind_of(MOUNTS, name, (*headers, (covering, "1")))


def guesses(name, text, first):
    guesser, body = Guesser(), documents.followed(MOUNTS, name, text.encode())
    guesser.learn(name, parse_manifest(name, body))
    source, following = guesser.guess(Span(first), 3)
    return source, [guess.span.name for guess in following]


@pytest.mark.parametrize(
    ("name", "links", "names"),
    [
        (
            "/a/t/v.m3u8",
            ["/pub/z?s=1", "https://other.example/", "/b/not", "../../c/x", "y"],
            ["/a/z?s=1", "/c/x", "/a/t/y"],
        ),
        ("t/v.m3u8", ["/a/z?s=1", "../c/x", "/u/y?s=1"], ["/a/z?s=1", "/c/x", "u/y"]),
    ],
)
def test_the_look_ahead_follows_a_playlist_across_mounts(name, links, names):
    lines = "".join(f"#EXTINF:1,\n{link}\n" for link in ["https://b.example/first", *links])
    assert guesses(name, f"#EXTM3U\n{lines}#EXT-X-ENDLIST", "/b/first") == ("hls", names)


@pytest.mark.parametrize("name", ["/a/t/m.mpd", "t/m.mpd"])
@pytest.mark.parametrize(
    ("base", "start"), [("https://b.example/v/", ""), ("https://other.example/", "//b.example/v/")]
)
def test_the_look_ahead_follows_a_template_to_another_mount(name, base, start):
    text = f"""<MPD mediaPresentationDuration="PT3S"><BaseURL>{base}</BaseURL><Period>
    <AdaptationSet><SegmentTemplate duration="1" media="{start}$Number$.m4s?s=1&amp;t"/>
    <Representation id="1"/></AdaptationSet></Period></MPD>"""
    following = ["/b/v/2.m4s?s=1&t", "/b/v/3.m4s?s=1&t"]
    assert guesses(name, text, "/b/v/1.m4s?s=1&t") == ("dash", following)
