"""What a manifest names, worked out by hand from RFC 8216 and ISO/IEC 23009-1; and --list."""

import pytest

from xorcast.errors import NotFoundError, UserError
from xorcast.wire.mounts import Map, Mount
from xorcast_cli.admin import read_list
from xorcast_cli.titles import Document, expand
from xorcast_server.web.admin.paths import name_of

END = "#EXT-X-ENDLIST"
HLS = {
    "t/master.m3u8": """#EXTM3U
#EXT-X-DEFINE:NAME="v",VALUE="r2"
#EXT-X-SESSION-DATA:DATA-ID="x",URI="about.json"
#EXT-X-SESSION-KEY:METHOD=SAMPLE-AES,URI="skd://licence"
#EXT-X-MEDIA:TYPE=SUBTITLES,GROUP-ID="s",NAME="a,URI=b",URI="subs/list"
#EXT-X-MEDIA:TYPE=CLOSED-CAPTIONS,GROUP-ID="c",NAME="c",INSTREAM-ID="CC1"
#EXT-X-I-FRAME-STREAM-INF:BANDWIDTH=1,URI="frames.m3u8"
#EXT-X-STREAM-INF:BANDWIDTH=2,CODECS="avc1,mp4a"
low%20res/index.m3u8
#EXT-X-STREAM-INF:BANDWIDTH=3
master.m3u8
""",
    "t/subs/list": f"#EXTM3U\r\n#EXT-X-TARGETDURATION:9\r\n#EXTINF:9,\r\n100%25.vtt\r\n{END}",
    "t/frames.m3u8": f"#EXTM3U\n#EXTINF:1,\n#EXT-X-BYTERANGE:9@0\n/all.ts\n/all.ts\n{END}",
    "t/low res/index.m3u8": f"""\ufeff#EXTM3U
#EXT-X-DEFINE:IMPORT="v"
#EXT-X-MAP:URI="init.mp4"
#EXT-X-KEY:METHOD=AES-128,URI="../../keys/1.key?user=x"
#EXTINF:2,
{{$v}}-1.m4s
#EXT-X-GAP
#EXTINF:2,
gap.m4s
#EXT-X-KEY:METHOD=AES-128,URI="data:text/plain;base64,AAAA"
#EXTINF:2,
https://ads.example/a.ts?key=secret
{END}
""",
}
MPD = """<MPD mediaPresentationDuration="PT5S"><Period>
<AdaptationSet><SegmentTemplate duration="2" initialization="$RepresentationID$.mp4"
  media="$RepresentationID$-$Number%02d$.m4s"/>
  <Representation id="lo"/><Representation id="hi"/></AdaptationSet>
<AdaptationSet><Representation id="a"><SegmentList duration="3"><Initialization sourceURL="a.mp4"/>
  <SegmentURL media="a1.m4s"/><SegmentURL media="a2.m4s"/></SegmentList></Representation>
</AdaptationSet>
<AdaptationSet><Representation id="en"><BaseURL>en.vtt</BaseURL></Representation>
  <Representation id="fr"><BaseURL>https://other.example/fr.vtt</BaseURL></Representation>
</AdaptationSet></Period></MPD>"""


def reader(files, url=""):
    async def read(path):
        if (name := name_of(path, Map.single(bool(url), url))) not in files:
            raise NotFoundError(f"no {path}")
        return Document(name, Map.single(False, url), files[name].encode())

    return read


async def test_a_master_playlist_brings_every_rendition_key_and_subtitle():
    titles = await expand(["t/master.m3u8", "/plain.pdf"], reader(HLS))
    assert {name_of(path, Map.single(False)) for path in titles.paths} == {
        *HLS,
        *("plain.pdf", "t/about.json", "t/subs/100%.vtt", "all.ts", "keys/1.key"),
        *("t/low res/init.mp4", "t/low res/r2-1.m4s"),
    }
    assert list(titles.elsewhere) == ["skd://licence", "https://ads.example/a.ts"]


async def test_a_dash_manifest_brings_every_representation():
    titles = await expand(["/t/a.mpd"], reader({"t/a.mpd": MPD}))
    video = [f"{r}{end}" for r in ("lo", "hi") for end in (".mp4", "-01.m4s", "-02.m4s", "-03.m4s")]
    names = ["a.mpd", *video, "a.mp4", "a1.m4s", "a2.m4s", "en.vtt"]
    assert list(titles.paths) == [f"/t/{name}" for name in names]
    assert list(titles.elsewhere) == ["1 of the representations of /t/a.mpd"]


async def test_at_a_web_server_queries_stay_and_its_own_urls_count():
    url = "https://tv.example/pub/"
    files = {"/a.m3u8?v=1": f"#EXTM3U\na%20b.ts?v=1\n{url}c.ts\nhttps://tv.example/d.ts\n{END}"}
    titles = await expand([f"{url}a.m3u8?v=1"], reader(files, url))
    assert list(titles.paths)[1:] == ["/a%20b.ts?v=1", "/c.ts"]
    assert list(titles.elsewhere) == ["https://tv.example/d.ts"]


async def test_links_are_followed_across_mounts():
    a, b = "https://tv.example/a/", "https://tv.example/b/"
    mounts = Map((Mount("/"), Mount("/x/", (a,)), Mount("/y/", (b, "http://m.example/"))))
    variant = "#EXTM3U\n#EXT-X-STREAM-INF:BANDWIDTH=1\n"
    files = {
        "t/m.m3u8": f'#EXTM3U\n#EXT-X-DEFINE:NAME="h",VALUE="{a}"\n{variant}{{$h}}v.m3u8?v=1\n',
        "/x/v.m3u8?v=1": f"#EXTM3U\n../b/1.ts\n/a/2.ts\nhttp://m.example/3.ts?s\n/t/4.ts\n{END}",
        "t/a.mpd": MPD.replace("<Period", f"<BaseURL>{b}</BaseURL><Period"),
    }

    async def read(path):
        return Document(name := name_of(path, mounts), mounts, files[name].encode())

    titles = await expand(["/t/m.m3u8"], read)
    assert list(titles.paths)[1:] == ["/x/v.m3u8?v=1", "/y/1.ts", "/x/2.ts", "/y/3.ts?s"]
    assert list(titles.elsewhere) == ["/t/4.ts"]
    assert {"/y/hi-03.m4s", "/y/a.mp4", "/y/en.vtt"} < {*(await expand(["/t/a.mpd"], read)).paths}


@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [
        ("a.m3u8", "#EXTM3U\n#EXT-X-TARGETDURATION:2\n#EXTINF:2,\n1.ts\n", "it is live"),
        ("a.m3u8", "<html>", "does not begin with #EXTM3U"),
        ("a.m3u8", f"#EXTM3U\n{{$user}}.ts\n{END}", "its variable user"),
        ("a.m3u8", "#EXTM3U\n#EXT-X-STREAM-INF:BANDWIDTH=1\ngone.m3u8", "no /gone.m3u8"),
        ("a.mpd", MPD.replace("<MPD", '<MPD type="dynamic"'), "it is live"),
        ("a.mpd", MPD.replace("mediaPresentationDuration", "x"), "does not say where it ends"),
        ("a.mpd", MPD[:-3], "cannot use the manifest 'a.mpd'"),
    ],
)
async def test_a_manifest_that_cannot_be_pushed_says_why(name, text, cause, monkeypatch):
    monkeypatch.setattr("xorcast_cli.titles.MAX_PATHS", 100)
    with pytest.raises(UserError, match=cause):
        await expand([name], reader({name: text}))
    assert name in (await expand([name], reader({name: text}), strict=False)).paths


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_list_is_read_as_editors_save_it(tmp_path, encoding):
    (path := tmp_path / "list").write_bytes(
        '# Monday\r\n\r\n /a b/ \r"/é, #1.mp4"\n/c\t\n'.encode(encoding)
    )
    assert read_list(path) == ["/a b/", "/é, #1.mp4", "/c"]


@pytest.mark.parametrize(
    ("data", "cause"),
    [(b"/a\n/b\t12", "line 2 of .* is not one path"), (b"/\xe9", "not UTF-8"), (b"#\n", "no path")],
)
def test_a_list_that_cannot_be_read_says_why(tmp_path, data, cause):
    (path := tmp_path / "list").write_bytes(data)
    with pytest.raises(UserError, match=cause):
        read_list(path)
