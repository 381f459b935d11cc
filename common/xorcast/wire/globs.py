"""The paths that a rule is about. Origin and gateway must agree on them.

A pattern is a shell's glob whose `*` also matches slashes, or a regular expression if it begins
with `^`. Either must match the whole path, which has its percent-escapes undone and no query.
"""

import fnmatch
import re
from collections.abc import Sequence
from functools import lru_cache
from urllib.parse import unquote

from xorcast.errors import UserError
from xorcast.wire.http import Headers, path_of

MAX_PATTERNS = 64  # of one rule
MAX_PATTERN_SIZE = 512


def check(rule: str, patterns: Sequence[str]) -> None:
    if len(patterns) > MAX_PATTERNS or any(len(one) > MAX_PATTERN_SIZE for one in patterns):
        raise UserError(f"{rule} takes {MAX_PATTERNS} patterns of {MAX_PATTERN_SIZE} characters")
    for pattern in patterns:
        if not pattern.startswith(("/", "*", "^")):
            raise UserError(f"{rule}: the pattern {pattern!r} must begin with /, * or ^")
        if not _compiled(pattern):
            raise UserError(f"{rule}: {pattern!r} is no regular expression")


def matches(patterns: Sequence[str], target: str) -> bool:
    path = unquote(path_of(target)) if patterns else ""
    return any((one := _compiled(pattern)) and one.fullmatch(path) for pattern in patterns)


def apart_from(headers: Headers, names: Sequence[str]) -> Headers:
    """`names` are in lower case, and one that ends in `*` stands for all that begin so."""
    starts = tuple(name[:-1] for name in names if name.endswith("*"))
    return tuple(
        pair
        for pair in headers
        if not ((key := pair[0].lower()) in names or key.startswith(starts))
    )


@lru_cache(maxsize=4096)
def _compiled(pattern: str) -> re.Pattern[str] | None:
    try:
        return re.compile(pattern if pattern.startswith("^") else fnmatch.translate(pattern))
    except (re.error, OverflowError, RecursionError):
        return None
