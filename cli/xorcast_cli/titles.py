"""From HLS and DASH manifests to the paths of all that they name.

The look-ahead's parsers give a DASH manifest's segments. They pass over all that no player asks for
in turn, so a playlist's other playlists, keys and data are looked for here.
"""

import codecs
import re
from collections import deque
from collections.abc import Awaitable, Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from xorcast.errors import NotFoundError, UnavailableError, UserError
from xorcast.limits import MAX_PATHS
from xorcast.text import decode
from xorcast.wire.mounts import Map
from xorcast_client.guesses.dash import parse_dash
from xorcast_client.guesses.elements import Element, parse_xml
from xorcast_client.guesses.guesser import is_manifest
from xorcast_client.guesses.uris import resolve_file
from xorcast_client.links.documents import followed
from xorcast_client.links.linker import Follower
from xorcast_server.web.admin.paths import path_of_name

MAX_MANIFESTS = 10_000
_PLAYLIST_TAGS = ("#EXT-X-MEDIA", "#EXT-X-I-FRAME-STREAM-INF", "#EXT-X-IMAGE-STREAM-INF")
_FILE_TAGS = (
    "#EXT-X-MAP",
    "#EXT-X-KEY",
    "#EXT-X-SESSION-KEY",
    "#EXT-X-SESSION-DATA",
    "#EXT-X-PART",
)
_ATTRIBUTE = re.compile(r'([A-Z0-9-]+)=(?:"([^"]*)"|([^,]*))')
_VARIABLE = re.compile(r"\{\$([\w-]+)\}")


class Document(NamedTuple):
    name: str  # in the library
    mounts: Map
    body: bytes


class _Link(NamedTuple):
    name: str | None  # None if it is not in the library
    written: str
    is_playlist: bool = False


@dataclass
class Titles:
    paths: dict[str, None] = field(default_factory=dict)
    elsewhere: dict[str, None] = field(default_factory=dict)  # what is named, but not ours


async def expand(
    paths: Sequence[str], read: Callable[[str], Awaitable[Document]], strict: bool = True
) -> Titles:
    """The given paths come first. Unless `strict`, a manifest may be gone or unusable."""
    titles, seen = Titles(dict.fromkeys(paths)), set[str]()
    waiting = deque((path, dict[str, str]()) for path in paths if is_manifest(f"/{path}"))
    while waiting:
        path, inherited = waiting.popleft()
        if path in seen:
            continue
        seen.add(path)
        if len(seen) > MAX_MANIFESTS:
            raise UserError(f"a command takes at most {MAX_MANIFESTS:,} manifests")
        variables: dict[str, str] = {}
        try:
            links = _links(path, await read(path), inherited, variables)
        except (NotFoundError, UserError, UnavailableError) as error:
            if not strict:
                continue
            raise (UserError(str(error)) if isinstance(error, NotFoundError) else error) from None
        for name, written, is_playlist in links:
            if name is None:
                titles.elsewhere[written.partition("?")[0][:200]] = None
                continue
            titles.paths[path_of_name(name)] = None
            if is_playlist:
                waiting.append((path_of_name(name), variables))
        if len(titles.paths) > MAX_PATHS:
            raise UserError(f"the manifests name more than {MAX_PATHS:,} files")
    return titles


def _links(
    path: str, document: Document, inherited: dict[str, str], variables: dict[str, str]
) -> list[_Link]:
    body = document.body.removeprefix(codecs.BOM_UTF8).lstrip()
    try:
        if document.name.partition("?")[0].lower().endswith(".mpd"):
            return list(
                _of_dash(document._replace(body=followed(document.mounts, document.name, body)))
            )
        return list(_of_hls(document, decode(body), inherited, variables))
    except Exception as error:  # the parsers do not say what they raise on bad input
        raise UserError(f"cannot use the manifest {path[:200]!r}: {str(error)[:200]!r}") from None


def _of_hls(
    document: Document, text: str, inherited: dict[str, str], variables: dict[str, str]
) -> Iterator[_Link]:
    """`variables` gets those that the playlist defines."""
    lines = [line.strip() for line in re.split("[\r\n]+", text.strip())]
    if "#EXT-X-TARGETDURATION" in text and not re.search(r"-ENDLIST|-PLAYLIST-TYPE: *VOD", text):
        raise ValueError("it is live, so its segments are yet to be made")
    if not (lines[0].startswith("#EXTM3U") or document.name.lower().endswith(".m3u")):
        raise ValueError("it does not begin with #EXTM3U")

    follower = Follower(document.mounts, document.name)

    def link(uri: str, is_playlist: bool) -> _Link:
        if unknown := set(_VARIABLE.findall(uri)) - variables.keys():
            raise ValueError(f"only a player can know its variable {min(unknown)}")
        uri = _VARIABLE.sub(lambda found: variables[found[1]], uri)
        return _Link(resolve_file(document.name, follower.with_query(uri)), uri, is_playlist)

    variant = gap = False
    for line in lines:
        tag, _, rest = line.partition(":")
        values = {key: quoted or bare for key, quoted, bare in _ATTRIBUTE.findall(rest[:16384])}
        if line and not line.startswith("#"):
            if not gap:
                yield link(line, variant)
            variant = gap = False
        elif tag == "#EXT-X-DEFINE":
            if "NAME" in values:
                variables[values["NAME"]] = values.get("VALUE", "")
            elif (imported := values.get("IMPORT", "")) in inherited:
                variables[imported] = inherited[imported]
        elif tag in _PLAYLIST_TAGS + _FILE_TAGS and values.get("GAP") != "YES":
            uri = values.get("URI")
            if uri and not uri.startswith("data:"):
                yield link(uri, tag in _PLAYLIST_TAGS)
        variant, gap = variant or tag == "#EXT-X-STREAM-INF", gap or tag == "#EXT-X-GAP"


def _of_dash(document: Document) -> Iterator[_Link]:
    manifest = parse_dash(document.name, document.body)
    if manifest.live:
        raise ValueError("it is live, so its segments are yet to be made")
    count = 0
    for track in manifest.tracks:
        if track.init:
            yield _Link(track.init.span.name, "")
        if not track.has_end:  # one file, with an index of its own
            yield _Link(track.prefix, "")
        for segment in track.segments():
            if (count := count + (not segment.span.start)) > MAX_PATHS:
                raise ValueError("it has too many segments, or does not say where it ends")
            yield _Link(segment.span.name, "")
    if missing := _count(parse_xml(document.body), "Representation") - len(manifest.tracks):
        yield _Link(None, f"{missing} of the representations of {path_of_name(document.name)}")


def _count(element: Element, tag: str) -> int:
    below = (child for children in element.children.values() for child in children)
    return len(element.all(tag)) + sum(_count(child, tag) for child in below)
