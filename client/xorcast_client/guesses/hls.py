"""Reads an HLS playlist (RFC 8216) into one track. A master playlist gives its variants."""

import re
import sys
from collections.abc import Collection
from math import inf
from typing import Any

from xorcast.wire.http import path_of
from xorcast_client.guesses.listed import ListedTrack
from xorcast_client.guesses.manifest import (
    SEGMENT_MEMORY,
    TRACK_MEMORY,
    Budget,
    Live,
    Manifest,
    Segment,
    UnusableError,
)
from xorcast_client.guesses.span import STEP_SECONDS, Span
from xorcast_client.guesses.uris import MAX_URI_LENGTH, folder_of, resolve_file

MAX_LINES = 200_000
MAX_VARIANTS = 256
MAX_SEGMENT_SECONDS = 86_400  # a longer duration counts as unknown

# The parser sees no other tags. It raises on flaws that do not concern us, as in a date, and it
# takes quadratic time over keys.
_TAGS = {
    "#EXTINF",
    "#EXT-X-BYTERANGE",
    "#EXT-X-ENDLIST",
    "#EXT-X-GAP",
    "#EXT-X-MAP",
    "#EXT-X-PLAYLIST-TYPE",
}
_LINE_ENDS = re.compile("[\n\r\v\f\x1c-\x1e\x85\u2028\u2029]+")  # those of str.splitlines()
# Servers number segments from 0 or from 1, so a higher first number shows that some have left.
_HAS_SLID = re.compile(r"^#EXT-X-MEDIA-SEQUENCE: *0*([2-9]|[1-9][0-9])", re.MULTILINE)
_SEQUENCE = re.compile(r"^#EXT-X-MEDIA-SEQUENCE: *([0-9]{1,10})\b", re.MULTILINE)
_TARGET = re.compile(r"^#EXT-X-TARGETDURATION: *([0-9]{1,4})\b", re.MULTILINE)
_BYTE_RANGE = re.compile(r"([0-9]{1,18})(?:@([0-9]{1,18}))?")


def parse_hls(name: str, body: bytes) -> Manifest:
    import m3u8

    # m3u8.parse() only reads its argument; it is m3u8.load() that fetches.
    playlist = m3u8.parse(_relevant(text := body.decode(errors="surrogateescape")))
    budget = Budget()
    budget.spend(TRACK_MEMORY)
    # A segment keeps about the same time while the list slides, and in the other renditions.
    first, step = (int(m[1]) if (m := tag.search(text)) else 0 for tag in (_SEQUENCE, _TARGET))
    init, segments = _segments(name, playlist["segments"], first * step, budget)
    tracks = [ListedTrack(segments, init)] if segments else []
    for track in tracks:
        track.step = step
    ended = playlist["is_endlist"] or playlist["playlist_type"] == "vod"
    master = b"#EXT-X-STREAM-INF" in body
    slides = not playlist["playlist_type"] and _HAS_SLID.search(text)
    window = _window(playlist["segments"]) if slides else inf
    live = None if ended or master else Live(folder_of(name), window=window)
    variants = _variants(name, text, budget) if master else ()
    return Manifest("hls", tracks, {}, live=live, memory=budget.spent, variants=variants)


def _variants(base: str, text: str, budget: Budget) -> Collection[str]:
    """The paths of the playlists that a player chooses between. One alone is no choice."""
    names, announced = set[str](), False
    for line in map(str.strip, _LINE_ENDS.split(text)):
        if line.startswith("#"):
            announced |= line.startswith("#EXT-X-STREAM-INF")
        elif line and announced and len(names) < MAX_VARIANTS:
            announced = False
            if name := resolve_file(base, line):
                budget.spend(SEGMENT_MEMORY + sys.getsizeof(name))
                names.add(name)
    return set(map(path_of, names)) if len(names) > 1 else ()


def _relevant(text: str) -> str:
    lines = [line.strip() for line in _LINE_ENDS.split(text, MAX_LINES)]
    if not lines[0].startswith("#EXTM3U") or len(lines) > MAX_LINES:
        raise UnusableError("no playlist, or too long a one")
    kept = [line for line in lines if line[:1] != "#" or line.partition(":")[0] in _TAGS]
    if any(len(line) > MAX_URI_LENGTH for line in kept):
        raise UnusableError("too long a line")
    return "\n".join(kept)


def _window(entries: list[dict[str, Any]]) -> float:
    """The playlist's duration, and one segment more."""
    seconds: list[float] = [entry.get("duration", inf) for entry in entries]
    known = seconds and all(0 < one <= MAX_SEGMENT_SECONDS for one in seconds)
    return sum(seconds) + max(seconds) if known else inf


def _segments(
    base: str, entries: list[dict[str, Any]], time: float, budget: Budget
) -> tuple[Segment | None, list[Segment]]:
    """The first init section; and the segments, with each later init section in its place."""
    init = previous = None
    section: Any = None
    segments: list[Segment] = []
    for entry in entries:
        if "uri" not in entry:  # the playlist was cut short
            break
        span = previous = _span(base, entry["uri"], entry.get("byterange"), previous, budget)
        if span and not entry["gap_tag"]:
            if entry.get("init_section") != section:
                section = entry["init_section"]
                header = _span(base, section.get("uri", ""), section.get("byterange"), None, budget)
                if header and segments:
                    segments.append(Segment(header, time))
                elif header:
                    init = Segment(header, time)
            segments.append(Segment(span, time))
        seconds = entry.get("duration", STEP_SECONDS)
        time += seconds if 0 <= seconds <= MAX_SEGMENT_SECONDS else STEP_SECONDS
    return init, segments


def _span(
    base: str, uri: str, byte_range: str | None, previous: Span | None, budget: Budget
) -> Span | None:
    # "{$" opens a variable, which only the player can fill in.
    name = resolve_file(base, uri) if uri and "{$" not in uri.partition("?")[0] else None
    budget.spend(SEGMENT_MEMORY + sys.getsizeof(name or base))
    if name is None:
        return None
    if byte_range is None:
        return Span(name)
    match = _BYTE_RANGE.fullmatch(byte_range.strip())
    if not match:
        raise UnusableError("a malformed byte range")
    if match[2]:
        start = int(match[2])
    else:
        start = (previous.stop or 0) if previous and previous.name == name else 0
    return Span(name, start, start + int(match[1])) if int(match[1]) else None
