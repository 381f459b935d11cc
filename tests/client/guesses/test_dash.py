import pytest

from xorcast_client.guesses.guesser import Guesser, parse_manifest
from xorcast_client.guesses.span import Span

ONE = '<Representation id="v" bandwidth="8000"/>'
LIVE = 'type="dynamic" availabilityStartTime="2001-09-09T03:46:40+02:00"'
BEGAN = 10**9


def mpd(inside, attributes='mediaPresentationDuration="PT7S"'):
    return f'<MPD xmlns="urn:mpeg:dash:schema:mpd:2011" {attributes}>{inside}</MPD>'


def period(inside, attributes=""):
    group = f'<AdaptationSet contentType="video">{inside}{ONE}</AdaptationSet>'
    return f"<Period {attributes}>{group}</Period>"


def timeline(entries, media="$Time$"):
    inside = f"<SegmentTimeline>{entries}</SegmentTimeline>"
    return f'<SegmentTemplate initialization="i" media="{media}">{inside}</SegmentTemplate>'


def after(text, *span, limit=5, clock=0):
    manifest = parse_manifest("t/m.mpd", text.encode())
    assert manifest
    guesser = Guesser()
    guesser.learn("t/m.mpd", manifest)
    following = guesser.guess(Span(*span), limit, now=clock).following
    return [(s.name if s == Span(s.name) else tuple(s), seconds) for s, seconds in following]


@pytest.mark.parametrize("start", ["", '\ufeff<?xml version="1.0"?>\r\n'])
def test_numbers_with_inherited_templates_and_bases(start):
    text = start + mpd("""
      <BaseURL>//example.com/</BaseURL><BaseURL>../media/</BaseURL>
      <Period>
        <SegmentTemplate timescale="10" duration="20" initialization="$RepresentationID$.mp4"
                         media="$RepresentationID$-$Bandwidth%05d$-$$$Number%03d$0.m4s"/>
        <AdaptationSet><Representation id="v" bandwidth="900"/></AdaptationSet>
        <AdaptationSet><BaseURL>en/</BaseURL><Representation id="a" bandwidth="64">
          <SegmentTemplate startNumber="0" duration="30" media="$Number$.m4s"/>
        </Representation></AdaptationSet>
      </Period>""")
    video = "media/v-00900-$00{}0.m4s".format
    assert after(text, video(2)) == [(video(3), 2), (video(4), 4)]
    assert after(text, "media/en/a.mp4") == [(f"media/en/{n}.m4s", 3 * n) for n in range(3)]
    assert after(text, "media/en/01.m4s") == []


def test_times_with_open_repeats_and_a_gap():
    entries = '<S t="0" d="2" r="-1"/><S t="4" d="1"/><S t="10" d="3" r="-1"/>'
    text = mpd(period(timeline(entries), 'duration="P0Y0M0DT0H0M15S"'))
    assert after(text, "t/0") == [("t/2", 2), ("t/4", 4), ("t/10", 10), ("t/13", 13)]
    assert after(text, "t/1") == []


@pytest.mark.parametrize("repeats", [-1, 10**18])
def test_a_live_stream_with_huge_repeats(repeats):
    text = mpd(period(timeline(f'<S d="2" r="{repeats}"/>', "$Number$_$Time$")), LIVE)
    following = after(text, "t/1000000001_2000000000", clock=BEGAN + 2000000005)
    assert following == [("t/1000000002_2000000002", 2)]
    assert after(text, "t/i", clock=BEGAN + 100) == []


@pytest.mark.parametrize(("seconds", "last"), [(-50, 1), (13.9, 1), (14, 2), (17.9, 3), (18, 4)])
def test_a_live_segment_is_guessed_once_it_is_complete(seconds, last):
    """By ISO/IEC 23009-1, number n is complete 10 + 2n seconds after the start."""
    template = """<SegmentTemplate timescale="10" duration="20" presentationTimeOffset="70"
        availabilityTimeOffset="1.9" media="$Number$"/>"""
    text = mpd(period(template, 'start="PT10S"'), LIVE)
    names = [name for name, _ in after(text, "t/1", clock=BEGAN + seconds)]
    assert names == [f"t/{number}" for number in range(2, last + 1)]


def test_a_live_manifest_gives_nothing_that_is_unlisted_or_has_no_time():
    listed = period(timeline('<S d="2" r="1"/>'))
    later = period('<SegmentTemplate duration="2" initialization="j" media="b$Number$"/>', "{}")
    for start, rest in [("", []), ('start="PT101S"', []), ('start="PT99S"', [("t/j", 99)])]:
        text = mpd(listed + later.format(start), LIVE)
        assert after(text, "t/0", clock=BEGAN + 100) == [("t/2", 2), *rest]
    assert after(mpd(listed, 'type="dynamic"'), "t/0", clock=BEGAN) == []
    growing = mpd(period('<BaseURL>f</BaseURL><SegmentBase indexRange="0-99"/>'), LIVE)
    assert after(growing, "t/f", 1000, 3000, clock=BEGAN + 100) == []


def test_periods_carry_on_video_with_video():
    def group(kind, name, bandwidth):
        return f"""<AdaptationSet mimeType="{kind}/mp4">
          <SegmentTemplate duration="2" initialization="{name}" media="{name}$Number$"/>
          <Representation id="{name}" bandwidth="{bandwidth}"/></AdaptationSet>"""

    first = group("video", "v", 100) + group("audio", "a", 10)
    second = group("audio", "b", 100) + group("video", "x", 900) + group("video", "w", 120)
    text = mpd(f'<Period>{first}</Period><Period start="PT4S">{second}</Period>')
    assert after(text, "t/v1") == [("t/v2", 2), ("t/w", 4), ("t/w1", 4), ("t/w2", 6)]
    assert after(text, "t/a2") == [("t/b", 2), ("t/b1", 2), ("t/b2", 4)]


def test_a_list_of_ranges():
    inside = """<BaseURL>f</BaseURL><SegmentList duration="3"><Initialization range="0-99"/>
      <SegmentURL mediaRange="100-499"/><SegmentURL mediaRange="500-999"/><SegmentURL media="g"/>
      </SegmentList>"""
    expected = [(("t/f", 100, 500), 0), (("t/f", 500, 1000), 3), ("t/g", 6)]
    assert after(mpd(period(inside)), "t/f", 0, 100) == expected


def test_an_indexed_file():
    inside = """<BaseURL>f</BaseURL>
      <SegmentBase indexRange="800-999"><Initialization range="0-799"/></SegmentBase>"""
    text = mpd(period(inside))
    expected = [(("t/f", 3000, 5000), 2), (("t/f", 5000, 7000), 4)]
    assert after(text, "t/f", 1000, 3000, limit=2) == expected
    for asked in [(0, 800), (800, 1000), (0, 1000), (1000, None)]:
        assert after(text, "t/f", *asked) == []
    at_the_end = text.replace("800-999", "4000-4500")
    assert after(at_the_end, "t/f", 1000, 3000) == [(("t/f", 3000, 4000), 2)]


def test_a_base_elsewhere_takes_all_below_it():
    inside = period(timeline('<S d="1" r="5"/>', "/t/$Number$"))
    assert after(mpd(inside), "t/1")
    assert not after(mpd(f"<BaseURL>https://example.com/</BaseURL>{inside}"), "t/1")


def test_unusable_manifests():
    shared = f"<SegmentList>{'<SegmentURL/>' * 1000}</SegmentList>"
    for text in (
        "<html/>",
        "<MPD>",
        '<!DOCTYPE MPD [<!ENTITY a "b">]><MPD>&a;</MPD>',
        "<!DOCTYPE MPD><MPD/>",
        mpd("<a>" * 40 + "</a>" * 40),
        mpd(period(timeline('<S d="0"/>'))),
        mpd(period(timeline('<S d="1"/>') + ONE * 1024)),
        mpd(period(shared + ONE * 1000)),
    ):
        assert parse_manifest("m.mpd", text.encode()) is None
