"""The links of an HLS playlist (RFC 8216, 4.1 and 4.2): URI lines, and attributes of tags."""

import re
from collections.abc import Iterator

from xorcast_client.links.edits import MAX_PART, Edit, UnusableError, check_steps, text_of
from xorcast_client.links.linker import Linker

_LINE = re.compile(rb"(?:\A\xef\xbb\xbf)?[ \t]*+([^\r\n]*+)[\r\n]*+")
_ATTRIBUTE = re.compile(rb'[ \t]*+([A-Z0-9-]++)=(?:"([^"]*+)"|[^,]*+)[ \t]*+,?')
_HEAD = re.compile(rb"[^?#]*+")
_LINKS = (b"URI", b"SERVER-URI", b"X-ASSET-URI", b"X-ASSET-LIST")


def hls(body: bytes, linker: Linker) -> Iterator[Edit]:
    for start, stop in _links(body):
        if head := _HEAD.match(body, start, stop):
            written = text_of(raw := head[0].rstrip())
            # What a variable holds, only the player knows.
            if not written.startswith("{$") and (link := linker.link(written)) != written:
                yield Edit(start, start + len(raw), link)


def _links(body: bytes) -> Iterator[tuple[int, int]]:
    at = steps = 0
    while at < len(body) and (line := _LINE.match(body, at, at + MAX_PART)):
        check_steps(steps := steps + 1)
        if line.end() == at + MAX_PART:
            raise UnusableError("it has too long a line")
        at = line.end()
        start, stop = line.span(1)
        if not body.startswith(b"#", start):
            yield start, stop
        elif body.startswith(b"#EXT-X-", start):
            start = body.find(b":", start, stop) + 1 or stop
            while found := _ATTRIBUTE.match(body, start, stop):
                check_steps(steps := steps + 1)
                if found[1] in _LINKS and found[2]:
                    yield found.span(2)
                start = found.end()
