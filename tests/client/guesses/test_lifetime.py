"""How long a live segment may still be asked for: twice the window and a segment."""

import pytest

from xorcast_client.guesses.guesser import Guesser, parse_manifest

# As ffmpeg writes them, with -hls_list_size 3 and with -window_size 5.
HLS = """#EXTM3U
#EXT-X-VERSION:7
#EXT-X-TARGETDURATION:4
#EXT-X-MEDIA-SEQUENCE:12
#EXT-X-MAP:URI="init.mp4"
#EXTINF:4.000000,
s12.m4s
#EXTINF:3.200000,
s13.m4s
#EXTINF:4.000000,
s14.m4s
"""
MPD = """<?xml version="1.0" encoding="utf-8"?>
<MPD xmlns="urn:mpeg:dash:schema:mpd:2011" profiles="urn:mpeg:dash:profile:isoff-live:2011"
  type="dynamic" minimumUpdatePeriod="PT2S" availabilityStartTime="2026-01-01T00:00:00.000Z"
  timeShiftBufferDepth="PT10.0S" maxSegmentDuration="PT2.0S" minBufferTime="PT4.0S">
  <Period id="0" start="PT0.0S"><AdaptationSet id="0" contentType="video">
    <Representation id="0" mimeType="video/mp4" bandwidth="200000">
      <SegmentTemplate timescale="12800" initialization="init.mp4" media="s$Number$.m4s"
        startNumber="12"><SegmentTimeline><S t="281600" d="25600" r="4" /></SegmentTimeline>
      </SegmentTemplate>
    </Representation>
  </AdaptationSet></Period>
</MPD>"""


def knowing(*texts):
    guesser = Guesser()
    for number, text in enumerate(texts):
        name = f"t/{number}.{'mpd' if '<MPD' in text else 'm3u8'}"
        manifest = parse_manifest(name, text.encode())
        assert manifest
        guesser.learn(name, manifest)
    return guesser


@pytest.mark.parametrize(
    ("text", "seconds"), [(HLS, 31), (HLS.replace("\n", "\r\n"), 31), (MPD, 24)]
)
def test_only_the_segments_of_a_sliding_window_have_one(text, seconds):
    """2 × (11.2 + 4) rounded up, and 2 × (10 + 2)."""
    names = ("t/s12.m4s", "t/s14.m4s", "t/init.mp4", "t/s99.m4s", "u/s12.m4s")
    assert list(map(knowing(text).lifetime, names)) == [seconds, seconds, 0, 0, 0]


@pytest.mark.parametrize(
    "text",
    [
        HLS + "#EXT-X-ENDLIST",
        HLS + "#EXT-X-PLAYLIST-TYPE:EVENT",
        HLS + "#EXT-X-PLAYLIST-TYPE:VOD",
        HLS.replace("SEQUENCE:12", "SEQUENCE:0"),
        HLS.replace("SEQUENCE:12", "SEQUENCE:1"),
        HLS.replace("SEQUENCE:12", "SEQUENCE:soon"),
        HLS.replace("3.200000", "nan"),
        HLS.replace("3.200000", "50000"),
        HLS.replace("s13.m4s", "#EXT-X-BYTERANGE:900@100\ns13.m4s"),
        MPD.replace("dynamic", "static"),
        MPD.replace('timeShiftBufferDepth="PT10.0S"', ""),
        MPD.replace("PT10.0S", "soon"),
        MPD.replace("PT10.0S", "-PT1S"),
        MPD.replace("PT10.0S", "P1D"),
        MPD.replace("timescale=", 'timeShiftBufferDepth="PT1H" timescale='),
    ],
)
def test_no_limit_is_claimed_in_doubt(text):
    assert knowing(text).lifetime("t/s13.m4s") == 0


def test_the_manifest_that_offers_it_longest_decides():
    recording = HLS + "#EXT-X-PLAYLIST-TYPE:EVENT"
    for texts, seconds in [((HLS, MPD), 31), ((MPD, HLS), 31), ((recording, HLS), 0)]:
        assert knowing(*texts).lifetime("t/s13.m4s") == seconds
