"""URIs, hints and numbered names."""

import random
import subprocess
import sys
from itertools import islice

import pytest

from xorcast_client.guesses.guesser import Guesser
from xorcast_client.guesses.hints import MAX_HINTS, hints_of
from xorcast_client.guesses.numbered import NumberedNames
from xorcast_client.guesses.span import Span
from xorcast_client.guesses.uris import resolve_file


def test_uris_in_the_library():
    assert resolve_file("50%20/v.m3u8", "./x/../%C3%A9%2520?a=/#b") == "50%20/é%20"
    assert resolve_file("t/v.m3u8", "/u/-/a") == "u/-/a"


@pytest.mark.parametrize(
    "uri",
    [
        *("http://example.com/a", "//example.com/a", "data:a", "\\\\example.com/a", "../../a"),
        *("/../a", "a%2Fb", "%2e%2e/a", "a//b", "a%00", "%ff", "/-/status", "../%2D/status"),
        *("a/", "..", "a" * 1025),
    ],
)
def test_uris_outside_it(uri):
    assert resolve_file("t/v.m3u8", uri) is None


@pytest.mark.parametrize(
    ("cmcd", "expected"),
    [
        ('bl=100,nor="..%2Fu%2Fb%2520c",su', [("u/b c", 0, None)]),
        ('nor="b",nrr="10-19"', [("t/b", 10, 20)]),
        ('nrr="10-"', [("t/a", 10, None)]),
        ('nor=("b";r="0-99" "c,(d)%2520" "../../x"),v=2', [("t/b", 0, 100), Span("t/c,(d)%20")]),
        ('cid="x,nor=\\"b\\""', []),
        ('nor="b",nrr="-500"', []),
        ('nor="b",nrr="9-1"', []),
        ('nor="%2F%2Fexample.com%2Fb"', []),
        ('nor="b', []),
    ],
)
def test_cmcd(cmcd, expected):
    assert hints_of("t/a", {"CMCD-Request": cmcd}, {}) == expected
    assert hints_of("t/a", {}, {"CMCD": cmcd}) == expected


def test_links():
    links = '<b,c>; rel=prefetch, <d>; title="x;rel=prefetch", </e>; REL="next Prefetch"'
    assert hints_of("t/a", {"link": links}, {}) == [Span("t/b,c"), Span("e")]
    many = ",".join(f"<{n}>;rel=prefetch" for n in range(99))
    assert len(hints_of("a", {"Link": many}, {})) == MAX_HINTS


@pytest.mark.parametrize(
    ("asked", "expected"),
    [
        ("a1.ts", None),
        ("a1.ts a3.ts", None),
        ("a.mp3 a.mp4", None),
        ("a9 a010", None),
        ("a8.mp4 a9.mp4", "a10.mp4"),
        ("a9 a10", "a11"),
        ("a0098 a0099", "a0100"),
        ("a.001 a.002", "a.003"),
        ("720/7-v1.ts 720/8-v1.ts", "720/9-v1.ts"),
        ("s0-1 s1-1 s0-2 s1-2", "s1-3"),
        ("1-s0 1-s1 2-s0 2-s1 3-s0 3-s1", "4-s1"),
        ("a1 a50 b7 a2", "a3"),
    ],
)
def test_numbered_names(asked, expected):
    guesser = Guesser()
    for name in asked.split():
        guesser.observe(Span(name))
    guesses = guesser.guess(Span(name), 1)
    assert guesses == (("numbers", [(Span(expected), 1)]) if expected else ("", []))


def test_probes_do_not_count():
    guesser = Guesser()
    for span in (Span("1", 0, 2), Span("2"), Span("3", 0, 2)):
        guesser.observe(span)
        assert guesser.guess(span, 3) == ("", [])


def test_no_parser_is_loaded_before_a_manifest():
    code = (
        "import sys, xorcast_client.guesses.guesser;"
        "assert not {'m3u8', 'isodate', 'defusedxml', 'xml'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


def test_hints_of_noise_stay_in_the_library():
    pieces = ["nor=", "nrr=", "r=", ";rel=prefetch", "..", "%2F", "%ff", "1-5", *'""(),;<> \\/a-']
    chance = random.Random(1)
    for _ in range(3000):
        noise = "".join(chance.choices(pieces, k=chance.randint(1, 6)))
        headers = {"CMCD-Request": f'nor="{noise}"', "Link": f"<{noise}>;rel=prefetch,{noise}"}
        for hint in hints_of("t/a", headers, {}) + hints_of("t/a", {}, {"CMCD": f"nor=({noise}"}):
            assert not {"", ".", ".."} & set(hint.name.split("/"))
            assert not hint.name.startswith("-/") and hint.name.encode()


@pytest.mark.parametrize(("run", "between", "guessed"), [(1, 3, True), (1, 4, False), (4, 9, True)])
def test_a_neighbour_from_long_ago_is_no_counter_unless_it_ends_a_run(run, between, guessed):
    names = NumberedNames()
    for name in [*(f"a{9 - n}" for n in range(run, 0, -1)), *(f"b{3 * n}" for n in range(between))]:
        names.observe(Span(name))
    names.observe(Span("a9"))
    assert [g.span.name for g in islice(names.following(Span("a9")), 1)] == ["a10"] * guessed
