"""Reads a DASH manifest (ISO/IEC 23009-1): its periods, and which track carries on which."""

from collections.abc import Iterator
from datetime import UTC, datetime, timedelta
from math import inf
from typing import NamedTuple

from xorcast_client.guesses.elements import Element, parse_xml
from xorcast_client.guesses.manifest import Budget, Live, Manifest, Track, UnusableError
from xorcast_client.guesses.representation import Period, TrackMaker
from xorcast_client.guesses.timeline import integer
from xorcast_client.guesses.uris import folder_of, resolve

MAX_TRACKS = 1024  # representations, over all periods
MAX_PERIODS = 1024
MAX_DURATION_LENGTH = 64  # characters


class _Rendition(NamedTuple):
    track: Track
    kind: str  # "video", "audio", "text", ...; empty if it is not said
    language: str
    id: str
    bandwidth: int


def parse_dash(name: str, body: bytes) -> Manifest:
    mpd = parse_xml(body).first("MPD")
    if mpd is None:
        raise UnusableError("no MPD")
    budget = Budget()
    base = _base(folder_of(name), mpd)  # no segment is the MPD itself
    tracks: list[Track] = []
    sequels: dict[Track, Track] = {}
    earlier: list[_Rendition] = []
    for element, period in _periods(mpd):
        renditions = []
        for rendition in _renditions(base, element, period, budget):
            renditions.append(rendition)
            tracks.append(rendition.track)
            if len(tracks) > MAX_TRACKS:
                raise UnusableError("too many representations")
        sequels |= {old.track: new for old in earlier if (new := _sequel(old, renditions))}
        earlier = renditions
    live = None
    if mpd.attributes.get("type", "").strip() == "dynamic":
        began, published = _moment(mpd, "availabilityStartTime"), _moment(mpd, "publishTime")
        live = Live(folder_of(name), inf if began is None else began, published, _window(mpd, body))
    return Manifest("dash", tracks, sequels, live=live, memory=budget.spent)


def _window(mpd: Element, body: bytes) -> float:
    """Endless where an inner element has a depth of its own, which may be greater."""
    try:
        depth = _seconds(mpd, "timeShiftBufferDepth") or 0.0
    except (ValueError, OverflowError):  # the rest is still good for guesses
        return inf
    return depth if depth > 0 and body.count(b"timeShiftBufferDepth") == 1 else inf


def _periods(mpd: Element) -> Iterator[tuple[Element, Period]]:
    elements = mpd.all("Period")
    if len(elements) > MAX_PERIODS:
        raise UnusableError("too many periods")
    starts = [_seconds(element, "start") for element in elements]
    ends = [*starts[1:], _seconds(mpd, "mediaPresentationDuration")]
    time = delay = 0.0
    for element, start, end in zip(elements, starts, ends, strict=False):
        time, delay = (time, delay) if start is None else (start, 0.0)
        duration = _seconds(element, "duration")
        if duration is None and end is not None:
            duration = max(end - time, 0.0)
        yield element, Period(time, duration, delay)
        delay = inf if duration is None else delay
        time += duration or 0.0


def _renditions(
    base: str | None, element: Element, period: Period, budget: Budget
) -> Iterator[_Rendition]:
    maker = TrackMaker(period, budget)
    base = _base(base, element)
    for number, group in enumerate(element.all("AdaptationSet"), 1):
        group_base = _base(base, group)
        shared = group.attributes
        representations = group.all("Representation")
        for representation in representations:
            own = representation.attributes
            track = maker.make(_base(group_base, representation), (representation, group, element))
            if track:
                track.ladder = f"#{number}" if len(representations) > 1 else ""
                kind = (
                    shared.get("contentType") or own.get("mimeType") or shared.get("mimeType", "")
                )
                yield _Rendition(
                    track,
                    kind[:32].partition("/")[0],
                    shared.get("lang", "")[:32],
                    own.get("id", ""),
                    integer(own.get("bandwidth"), 0),
                )


def _sequel(old: _Rendition, renditions: list[_Rendition]) -> Track | None:
    """A player keeps to its kind of media; and, if it can, to its language and its bit rate."""
    best = min(
        (new for new in renditions if new.kind == old.kind and (new.kind or new.id == old.id)),
        key=lambda new: (
            new.language != old.language,
            abs(new.bandwidth - old.bandwidth),
            new.id != old.id,
        ),
        default=None,
    )
    return best.track if best else None


def _base(base: str | None, element: Element) -> str | None:
    """Several BaseURLs are alternatives. A reader that comes to us uses one in the library."""
    alternatives = element.all("BaseURL")
    if not alternatives:
        return base
    names = (resolve(base, alternative.text) for alternative in alternatives)
    return next((name for name in names if name is not None), None)


def _moment(element: Element, attribute: str) -> float | None:
    """Seconds since 1970. A time without a zone is in UTC."""
    try:
        moment = datetime.fromisoformat(element.attributes.get(attribute, "").strip())
    except ValueError:
        return None
    return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()


def _seconds(element: Element, attribute: str) -> float | None:
    import isodate

    text = element.attributes.get(attribute, "").strip()
    if not text:
        return None
    if len(text) > MAX_DURATION_LENGTH:
        raise UnusableError("too long a duration")
    duration = isodate.parse_duration(text)
    if not isinstance(duration, timedelta):  # years and months have no fixed length
        duration = duration.tdelta + timedelta(float(365 * duration.years + 30 * duration.months))
    return float(duration.total_seconds())
