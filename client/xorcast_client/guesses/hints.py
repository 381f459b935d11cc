"""What a player says that it will ask for next: CMCD (CTA-5004), and `Link: rel=prefetch`.

CMCD version 1 names one object, URL-encoded once more, and its range: `nor="a%2Fb",nrr="0-99"`.
Version 2 lists plain references, each with its range: `nor=("a/b";r="0-99" "a/c")`.
"""

import re
from collections.abc import Iterator, Mapping
from urllib.parse import unquote

from xorcast_client.guesses.span import Span, span_of
from xorcast_client.guesses.uris import resolve_file

MAX_HINTS = 16
MAX_HINT_LENGTH = 8192  # characters of a request's CMCD, and of its links; more are ignored

_CMCD_HEADERS = ("cmcd-object", "cmcd-request", "cmcd-session", "cmcd-status")

# An open quote or bracket runs to the end of the text, so that no pattern reads anything twice.
_QUOTED = r'"(?:[^"\\]|\\.?)*+"?'
_MEMBERS = re.compile(rf'(?:{_QUOTED}|<[^>]*+>?|[^,"<])++')
_PARAMETERS = re.compile(rf'(?:{_QUOTED}|[^;"])++')
_ITEMS = re.compile(rf'(?:{_QUOTED}|; *|[^\s()"])++')
_STRING = re.compile(r'"((?:[^"\\]|\\.)*+)"')


def hints_of(name: str, headers: Mapping[str, str], query: Mapping[str, str]) -> list[Span]:
    """The hints of a request for `name`, soonest first. The query's values are already decoded."""
    cmcd = [value for key, value in headers.items() if key.lower() in _CMCD_HEADERS]
    links = [value for key, value in headers.items() if key.lower() == "link"]
    spans = (
        *_from_cmcd(name, _members([query.get("CMCD", ""), *cmcd])),
        *_from_links(name, _members(links)),
    )
    return list(dict.fromkeys(span for span in spans if span))[:MAX_HINTS]


def _from_cmcd(name: str, members: list[str]) -> Iterator[Span | None]:
    data = _pairs(members)
    following, byte_range = data.get("nor"), data.get("nrr")
    if byte_range is not None:
        byte_range = _string(byte_range) or byte_range
    if following is None:
        if byte_range is not None:
            yield span_of(resolve_file(name, ""), byte_range)
        return
    listed = following.startswith("(")
    for item in _ITEMS.findall(following):
        first, *parameters = _PARAMETERS.findall(item) or [""]
        uri = _string(first)
        if uri is None:
            continue
        if not listed and data.get("v", "1") == "1":
            uri = unquote(uri, errors="surrogateescape")
        own = _pairs(parameters).get("r")
        wanted = (None if listed else byte_range) if own is None else _string(own) or own
        if uri or wanted:
            yield span_of(resolve_file(name, uri), wanted)


def _from_links(name: str, members: list[str]) -> Iterator[Span | None]:
    for member in members:
        target, _, parameters = member.strip().partition(">")
        relations = _pairs(_PARAMETERS.findall(parameters.lower())).get("rel", "")
        if target.startswith("<") and "prefetch" in relations.strip('"').split():
            yield span_of(resolve_file(name, target[1:]), None)


def _members(values: list[str]) -> list[str]:
    if sum(map(len, values)) > MAX_HINT_LENGTH:
        return []
    return [member for value in values for member in _MEMBERS.findall(value)]


def _pairs(members: list[str]) -> dict[str, str]:
    parts = (member.partition("=") for member in members)
    return {key.strip(): value.strip() for key, _, value in parts}


def _string(text: str) -> str | None:
    match = _STRING.fullmatch(text)
    return re.sub(r"\\(.)", r"\1", match[1]) if match else None
