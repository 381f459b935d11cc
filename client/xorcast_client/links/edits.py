"""Changes to a body, each of which replaces one link and leaves all other bytes."""

from collections.abc import Iterable
from typing import NamedTuple

MAX_STEPS = 4_000_000  # lines, tags or members that are looked at in one body
MAX_PART = 1 << 20  # bytes of one of those: a pattern holds the interpreter's lock while it reads
MAX_GROWTH = 64 << 20  # bytes


class UnusableError(ValueError):
    """The body is not of its format, or is over a limit. It passes as it is."""


class Edit(NamedTuple):
    start: int
    stop: int
    text: str


def text_of(raw: bytes) -> str:
    return raw.decode(errors="surrogateescape")


def check_steps(steps: int) -> None:
    if steps > MAX_STEPS:
        raise UnusableError(f"it has more than {MAX_STEPS:,} parts")


def applied(body: bytes, edits: Iterable[Edit]) -> bytes:
    """The edits come in order. With none, the result is `body` itself."""
    result, view, done = bytearray(), memoryview(body), 0
    for start, stop, text in edits:
        result += view[done:start]
        result += text.encode(errors="surrogateescape")
        if len(result) - (done := stop) > MAX_GROWTH:
            raise UnusableError(f"it would grow by more than {MAX_GROWTH:,} bytes")
    if not done:
        return body
    result += view[done:]
    return bytes(result)
