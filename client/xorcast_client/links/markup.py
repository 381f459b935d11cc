"""The links of a DASH manifest (ISO/IEC 23009-1, 5.6) and of a simple index in HTML (PEP 503).

Tags are only located, since a parser would not tell at which bytes an attribute stands.
"""

import html
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from xorcast_client.links.edits import MAX_PART, Edit, UnusableError, check_steps, text_of
from xorcast_client.links.linker import MAX_LINK_LENGTH, Base, Form, Linker

MAX_DEPTH = 32
MAX_ELEMENTS = 200_000  # of a manifest
MAX_ATTRIBUTES = 64  # that are looked at in one tag

# Whatever is left open runs to the end, so that no pattern reads anything twice.
_TAG = re.compile(
    rb"<(?:!--.*?(?:-->|\Z)|!\[CDATA\[.*?(?:\]\]>|\Z)"
    rb"|(?i:(script|style|textarea)[\s>].*?(?:</\1|\Z))"
    rb"""|(/?)([A-Za-z][^\s/>]*+)((?:[^>=]++|=\s*+(?:"[^"]*+"?|'[^']*+'?)?)*+)>?)""",
    re.DOTALL,
)
_ATTRIBUTE = re.compile(rb"""[\s/]*+([^\s/=]++)(?:\s*+=\s*+(?:"([^"]*+)"|'([^']*+)'|(\S*+)))?""")
_CONTENT = re.compile(rb"\s*+(?:<!\[CDATA\[([^]]*+)\]\]>|([^<]*+))")
_ENTITY = re.compile(r"&#?\w{1,16};")
_HEAD = re.compile(rb"\s*+((?:&#?\w{1,16};|[^?#&]++|&)*+)")
_DISTRIBUTION = re.compile(r"\.(?:whl|egg|zip|tgz|tbz|tar|tar\.(?:gz|bz2|xz|zst))$", re.IGNORECASE)

_SEGMENT_LINKS = {
    b"SegmentTemplate": (b"media", b"initialization", b"index", b"bitstreamSwitching"),
    b"SegmentURL": (b"media", b"index"),
    b"Initialization": (b"sourceURL",),
    b"RepresentationIndex": (b"sourceURL",),
    b"BitstreamSwitching": (b"sourceURL",),
}
_LEVELS = (b"MPD", b"Period", b"AdaptationSet", b"Representation", b"SubRepresentation")


class _Link(NamedTuple):
    start: int
    stop: int
    written: str
    literal: bool  # in a CDATA section

    def edits(self, link: str) -> Iterator[Edit]:
        if link != self.written:
            yield Edit(self.start, self.stop, link if self.literal else html.escape(link))


@dataclass
class _Level:
    """An element that may have BaseURLs, which count for all inside it."""

    above: "_Level | None"
    bases: list[_Link] = field(default_factory=list)
    segments: list[_Link] = field(default_factory=list)
    has_deeper_base: bool = False
    base: Base | None = None


def simple_html(body: bytes, linker: Linker) -> Iterator[Edit]:
    """Links to distributions. Any page may be an index, so no others are touched."""
    base, pending = linker.base, list[Edit]()
    for tag in _tags(body):
        name = tag[3].lower()
        if tag[2] or not (name == b"a" or (name == b"base" and base is linker.base)):
            continue
        link = next((link for key, link in _attributes(body, tag) if key.lower() == b"href"), None)
        if link and name == b"base":  # installers take it only as a whole URL
            replaced = linker.link(link.written, Form.WHOLE, noted=False)
            base, pending = linker.rebased(base, link.written, replaced), [*link.edits(replaced)]
        elif link and _DISTRIBUTION.search(link.written):
            yield from pending
            pending.clear()
            yield from link.edits(linker.link(link.written, base=base))


def dash(body: bytes, linker: Linker) -> Iterator[Edit]:
    levels, own = _outline(body)
    edits = [edit for link in own for edit in link.edits(linker.link(link.written))]
    for level in levels:
        above = (level.above and level.above.base) or linker.base
        choices = []
        for link in level.bases:
            replaced = linker.link(link.written, base=above)
            edits += link.edits(replaced)
            choices.append(linker.rebased(above, link.written, replaced))
        level.base = max(choices, key=lambda base: base.agrees, default=above)
        for link in level.segments:
            # A relative template that is inherited has another meaning below each deeper base.
            if link.written.startswith(("/", "http:", "https:")) or not level.has_deeper_base:
                edits += link.edits(linker.link(link.written, base=level.base))
    return iter(sorted(edits))


def _outline(body: bytes) -> tuple[list[_Level], list[_Link]]:
    """The levels, outer ones first, and the links that are relative to the manifest itself."""
    levels, own = [_Level(None)], list[_Link]()
    inside = [levels[0]]
    for count, tag in enumerate(_tags(body)):
        if count > MAX_ELEMENTS or len(inside) > MAX_DEPTH:
            raise UnusableError("it has too many elements, or is too deep")
        name, empty = tag[3].rpartition(b":")[2], tag[4].endswith(b"/")
        if name == b"Signature":
            raise UnusableError("it is signed")
        if tag[2]:
            if name in _LEVELS and len(inside) > 1:
                inside.pop()
            continue
        for key, link in _attributes(body, tag):
            if key in _SEGMENT_LINKS.get(name, ()):
                inside[-1].segments.append(link)
            elif key.endswith(b":href"):
                own.append(link)
        if empty:
            continue
        if name in _LEVELS:
            levels.append(_Level(inside[-1]))
            inside.append(levels[-1])
        elif name in (b"Location", b"PatchLocation"):
            own += _content(body, tag)
        elif name == b"BaseURL":
            inside[-1].bases += _content(body, tag)
            for level in inside[:-1]:
                level.has_deeper_base = True
    return levels, own


def _tags(body: bytes) -> Iterator[re.Match[bytes]]:
    at = steps = 0
    while (at := body.find(b"<", at)) >= 0:
        check_steps(steps := steps + 1)
        tag = _TAG.match(body, at, at + MAX_PART)
        if tag and tag.end() == at + MAX_PART:
            raise UnusableError("it has too long a tag")
        at = tag.end() if tag else at + 1
        if tag and tag[3]:
            yield tag


def _attributes(body: bytes, tag: re.Match[bytes]) -> Iterator[tuple[bytes, _Link]]:
    start, stop = tag.span(4)
    for _ in range(MAX_ATTRIBUTES):
        if not (found := _ATTRIBUTE.match(body, start, stop)):
            return
        start, value = found.end(), found.lastindex or 1
        if value > 1 and (link := _link(body, *found.span(value))):
            yield found[1], link


def _content(body: bytes, tag: re.Match[bytes]) -> list[_Link]:
    found = _CONTENT.match(body, tag.end(), tag.end() + MAX_PART)
    link = found and _link(body, *found.span(found.lastindex or 2), literal=found.lastindex == 1)
    return [link] if link else []


def _link(body: bytes, start: int, stop: int, literal: bool = False) -> _Link | None:
    if stop - start > 2 * MAX_LINK_LENGTH or not (head := _HEAD.match(body, start, stop)):
        return None
    raw = head[1].rstrip()
    written = text_of(raw)
    if "&" in written and not literal:
        written = _ENTITY.sub(lambda entity: html.unescape(entity[0]), written)
    return _Link(head.start(1), head.start(1) + len(raw), written, literal)
