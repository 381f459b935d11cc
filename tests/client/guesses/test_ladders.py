"""Which segments a player could have had at another bit rate, and what is guessed from them."""

from xorcast_client.guesses.guesser import Guesser, parse_manifest
from xorcast_client.guesses.span import Rung, Span
from xorcast_client.link.ledger import Ledger
from xorcast_client.link.requests import Step
from xorcast_client.reading.core import Reading

MASTER = """#EXTM3U
#EXT-X-MEDIA:TYPE=AUDIO,GROUP-ID="a",NAME="en",URI="sound/list.m3u8"
#EXT-X-STREAM-INF:BANDWIDTH=1000,AUDIO="a"
low/list.m3u8
#EXT-X-STREAM-INF:BANDWIDTH=3000,AUDIO="a"
high/list.m3u8
"""
MPD = """<MPD mediaPresentationDuration="PT40S"><Period>
<SegmentTemplate duration="4" startNumber="0" media="$RepresentationID$-$Number$"/>
<AdaptationSet><Representation id="sound"/></AdaptationSet>
<AdaptationSet><Representation id="low"/><Representation id="high"/></AdaptationSet>
</Period></MPD>"""


def playlist(first=0):
    head = f'#EXTM3U\n#EXT-X-TARGETDURATION:2\n#EXT-X-MEDIA-SEQUENCE:{first}\n#EXT-X-MAP:URI="i"\n'
    return head + "".join(f"#EXTINF:2,\n{number}\n" for number in range(first, first + 20))


def knowing(texts):
    guesser = Guesser()
    for name, text in texts.items():
        guesser.learn(name, parse_manifest(name, text.encode()))
    return guesser


def title(master=MASTER, first=0):
    lists = {f"{folder}/list.m3u8": playlist(first) for folder in ("low", "high", "sound")}
    return knowing({"all.m3u8": master} | lists)


def test_the_variants_of_a_master_playlist_are_one_ladder():
    rungs = [title().rung(Span(name)) for name in ("low/3", "high/3", "high/19", "low/i")]
    assert rungs == [Rung("all.m3u8", *times) for times in ((6, 2), (6, 2), (38, 2), (0, 0))]
    assert title().rung(Span("sound/3")) is None
    assert title(MASTER.replace("high", "low")).rung(Span("low/3")) is None


def test_a_live_segment_keeps_its_time_while_the_list_slides():
    assert {title(first=first).rung(Span("low/110")).time for first in (100, 105)} == {220}


def test_a_dash_set_with_several_representations_is_a_ladder():
    rungs = [knowing({"a.mpd": MPD}).rung(Span(name)) for name in ("low-2", "high-2", "sound-2")]
    assert rungs == [Rung("a.mpd#2", 8, 4), Rung("a.mpd#2", 8, 4), None]


def standing_after(*names):
    """The open guesses after each request, 2 s apart."""
    reading, standing, seen = Reading(title(), Ledger()), set(), []
    reading.welcomed(1000, looks_ahead=True)
    for now, name in enumerate(names):
        reading.asked(Span(name), 2 * now).close()
        for step, ticket in reading.advance(2 * now):
            (standing.add if step is Step.ASK else standing.discard)(ticket)
        seen.append(" ".join(sorted(ticket.asked.name for ticket in standing)))
    return seen


def test_guesses_follow_a_change_of_rendition_and_grow_while_the_player_stays():
    # After n moves, the k-th guess is fetched while ((n + 1) ÷ (n + 2))ᵏ ≥ 0.4.
    seen = standing_after("low/0", "low/1", "high/i", "high/2", "high/3")
    assert seen == ["low/1", "low/2 low/3", "low/2 low/3", "high/3", "high/4 high/5"]


def test_a_return_to_a_rendition_withdraws_the_guesses_in_the_other():
    assert standing_after("low/0", "high/1", "low/2") == ["low/1", "high/2", "low/3 low/4"]
