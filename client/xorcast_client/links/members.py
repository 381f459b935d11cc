"""The links of JSON indexes, found by their place in the document.

Nothing is built of the values, and no single match runs far: a parser would take many times the
body's size, and would hold the interpreter's lock until it was done.
"""

import json
import re
from collections.abc import Iterator, Mapping

from xorcast_client.links.edits import MAX_PART, Edit, UnusableError, check_steps, text_of
from xorcast_client.links.linker import MAX_LINK_LENGTH, Linker

# By key, what to look for inside it. An empty one is a link, and `_ANY` fits each member or item.
_Shape = Mapping[bytes, "_Shape"]
_ANY = b"*"
_VERSION: _Shape = {b"dist": {b"tarball": {}}}
_NPM: _Shape = {b"versions": {_ANY: _VERSION}, **_VERSION}
_SIMPLE: _Shape = {b"files": {_ANY: {b"url": {}}}}  # PEP 691

_TEXT = rb'[^"\\]*+(?:\\.[^"\\]*+)*+'
_MEMBER = re.compile(
    rb'[\s,]*+(?:"(%s)"\s*+:\s*+)?(?:"(%s)"|([][{}])|[^][{}",\s]++)' % (_TEXT, _TEXT), re.DOTALL
)
_TO_BRACKET = re.compile(rb'(?:[^][{}"]++|"%s"){0,4096}+([][{}])?' % _TEXT, re.DOTALL)
_START = re.compile(rb"(?:\xef\xbb\xbf)?\s*+\{")
_HEAD = re.compile(rb"[^?#]*+")


def npm(body: bytes, linker: Linker) -> Iterator[Edit]:
    """Of a package, in full or abbreviated, or of one version. No signature covers the URL."""
    return _edits(body, _NPM, linker)


def simple_json(body: bytes, linker: Linker) -> Iterator[Edit]:
    return _edits(body, _SIMPLE, linker)


def _edits(body: bytes, shape: _Shape, linker: Linker) -> Iterator[Edit]:
    for start, stop in _links(body, shape):
        if (head := _HEAD.match(body, start, stop)) and head.end() - start <= MAX_LINK_LENGTH:
            written = text_of(head[0])
            if escapes := "\\" in written:
                try:
                    written = json.loads(f'"{written}"')
                except ValueError:
                    continue
            if (link := linker.link(written)) != written:
                yield Edit(start, head.end(), json.dumps(link, ensure_ascii=escapes)[1:-1])


def _links(body: bytes, shape: _Shape) -> Iterator[tuple[int, int]]:
    if not (found := _START.match(body, 0, MAX_PART)):
        return
    shapes, passed, steps = [shape], 0, 0  # `passed` counts the open brackets that hold no link
    while shapes:
        check_steps(steps := steps + 1)
        at = found.end()
        found = (_TO_BRACKET if passed else _MEMBER).match(body, at, at + MAX_PART)
        if not found or found.end() == at:
            raise UnusableError("it is no JSON, or has too long a string")
        if passed:
            passed += 0 if not found[1] else 1 if found[1] in b"[{" else -1
            continue
        inner = shapes[-1].get(found[1], shapes[-1].get(_ANY))
        if not (bracket := found[3]):
            if inner == {} and found.start(2) >= 0:
                yield found.span(2)
        elif bracket in b"]}":
            shapes.pop()
        elif inner:
            shapes.append(inner)
        else:
            passed = 1
