import pytest

from xorcast_client.guesses import guesser as module
from xorcast_client.guesses.guesser import MAX_MANIFEST_SIZE, Guesser, parse_manifest
from xorcast_client.guesses.span import Span

VOD = """#EXTM3U
#EXT-X-MAP:URI="init.mp4"
#EXT-X-PROGRAM-DATE-TIME:yesterday
#EXTINF:4,
a.m4s?token=1
#EXTINF:2.5,
../b%20b.m4s
#EXT-X-GAP
#EXTINF:1,
gap.m4s
#EXTINF:1,
https://example.com/ad.m4s
#EXT-X-MAP:URI="/other.mp4",BYTERANGE="700@100"
#EXTINF:3,
c.m4s
#EXT-X-ENDLIST
"""
A, B, C = Span("t/a.m4s"), Span("b b.m4s"), Span("t/c.m4s")
OTHER = Span("other.mp4", 100, 800)


def knowing(text, encoding="utf-8"):
    guesser = Guesser()
    guesser.learn("t/v.m3u8", parse_manifest("t/v.m3u8", text.encode(encoding)))
    return guesser


def playlist(*names):
    return "#EXTM3U\n" + "".join(f"#EXTINF:2,\n{name}\n" for name in names)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("end", ["\n", "\r\n"])
def test_a_list_with_a_gap_a_stranger_and_a_changed_map(encoding, end):
    guesser = knowing(VOD.replace("\n", end), encoding)
    assert guesser.guess(A, 9) == ("hls", [(B, 4), (OTHER, 8.5), (C, 8.5)])
    assert guesser.guess(Span("t/init.mp4"), 2) == ("hls", [(A, 0), (B, 4)])
    assert guesser.guess(OTHER, 9) == ("hls", [(C, 0)])
    assert guesser.guess(C, 9) == guesser.guess(A, 0) == ("", [])
    assert guesser.guess(Span(A.name, 0, 2), 9) == ("", [])


def test_byte_ranges():
    entries = "".join(
        f"#EXTINF:2,\n#EXT-X-BYTERANGE:{r}\nf\n" for r in ("1000@500", "2000", "100", "300@9000")
    )
    guesser = knowing(f'#EXTM3U\n#EXT-X-MAP:URI="f",BYTERANGE="500"\n{entries}#EXT-X-ENDLIST')
    a, b, c, d = (Span("t/f", *r) for r in [(500, 1500), (1500, 3500), (3500, 3600), (9000, 9300)])
    assert guesser.guess(Span("t/f", 0, 500), 9).following == [(a, 0), (b, 2), (c, 4), (d, 6)]
    assert guesser.guess(Span("t/f", 500, 3500), 9).following == [(c, 4), (d, 6)]
    assert not guesser.guess(Span("t/f"), 9).following
    assert not guesser.guess(Span("t/f", 4000, 5000), 9).following


@pytest.mark.parametrize(
    ("text", "folder", "source"),
    [
        (playlist("s7.ts", "s8.ts"), "t", ""),
        (playlist("s7.ts", "s8.ts"), "other", "numbers"),
        (playlist("s7.ts", "s8.ts") + "#EXT-X-ENDLIST", "t", "numbers"),
        (playlist("http://gateway/t/s8.ts"), "t", ""),
        (playlist(), "t", ""),
        ("#EXTM3U\n#EXT-X-STREAM-INF:BANDWIDTH=1\nlow.m3u8", "t", "numbers"),
    ],
)
def test_no_numbers_are_counted_past_a_live_edge(text, folder, source):
    guesser = knowing(text)
    for number in (9, 10):
        guesser.observe(span := Span(f"{folder}/s{number}.ts"))
    assert guesser.guess(span, 9).source == source


def test_no_hint_is_followed_past_a_live_edge():
    hints = [Span("t/s3.ts"), Span("t/s4.ts"), Span("t/poster")]
    guesses = knowing(playlist("s1.ts", "s2.ts", "s3.ts")).guess(Span("t/s1.ts"), 9, hints)
    assert [guess.span.name for guess in guesses.following] == ["t/s3.ts", "t/poster"]


def test_a_live_list_slides_and_is_forgotten():
    guesser = knowing(playlist("1", "2").replace("\n", '\n#EXT-X-MAP:URI="i"\n', 1))
    guesser.observe(Span("t/1"))
    guesser.observe(Span("t/2"))
    assert guesser.guess(Span("t/i"), 9) == guesser.guess(Span("t/2"), 9) == ("", [])
    guesser.learn("t/v.m3u8", parse_manifest("t/v.m3u8", playlist("2", "3").encode()))
    assert guesser.guess(Span("t/2"), 9) == ("hls", [(Span("t/3"), 2)])
    guesser.learn("t/v.m3u8", None)
    assert guesser.guess(Span("t/2"), 9).source == "numbers"


def test_a_master_parses_and_guesses_nothing():
    text = "#EXTM3U\n" + "".join(f"#EXT-X-STREAM-INF:BANDWIDTH=1\n{n}.m3u8\n" for n in "12")
    assert parse_manifest("M.M3U8", text.encode())
    guesser = knowing(text)
    for name in ("t/1.m3u8", "t/2.m3u8"):
        guesser.observe(Span(name))
        assert guesser.guess(Span(name), 9) == ("", [])


def test_hints_win_unless_the_manifest_agrees():
    guesser = knowing(VOD)
    assert guesser.guess(A, 9, [B]) == guesser.guess(A, 9)
    assert guesser.guess(B, 9, [C]) == ("hls", [(OTHER, 4.5), (C, 4.5)])
    assert guesser.guess(A, 9, [C]) == ("hint", [(C, 1)])
    assert guesser.guess(Span("x"), 2, [Span("x"), A, B, C]) == ("hint", [(A, 1), (B, 2)])


@pytest.mark.parametrize(("limit", "value"), [("MAX_MANIFESTS", 2), ("MAX_MEMORY", 40_000)])
def test_the_least_recently_used_manifest_goes(monkeypatch, limit, value):
    monkeypatch.setattr(module, limit, value)
    guesser = Guesser()
    for title in "xyyz":
        name = f"{title}/v.m3u8"
        guesser.learn(name, parse_manifest(name, playlist("a", "b").encode()))
        guesser.observe(Span("x/a"))
    assert [guesser.guess(Span(f"{title}/a"), 1).source for title in "xyz"] == ["hls", "", "hls"]


def test_unusable_playlists():
    for text in ("", "<html>", "#EXTM3U\n#EXTINF:x,\na", playlist("a") + "#" * MAX_MANIFEST_SIZE):
        assert parse_manifest("v.m3u8", text.encode()) is None
    assert parse_manifest("x" * 900 + "/v.m3u8", playlist(*"a" * 25_000).encode()) is None
