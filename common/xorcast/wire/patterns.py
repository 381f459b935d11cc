"""The files that a purge or an unpin is about. Origin and gateway must agree on them.

One file has many spellings, and a purge must miss none. So names are compared in Unicode's composed
form, and targets with their percent-escapes undone and their slashes merged. A target stands for
itself with any further parameters, such as a signature that the origin ignores.
"""

import re
import unicodedata
from bisect import bisect_right
from collections.abc import Iterable
from urllib.parse import unquote

from xorcast.wire.http import is_target


class Patterns:
    """`name in patterns` takes a time that hardly grows with their number."""

    def __init__(self, names: Iterable[str] = (), prefixes: Iterable[str] = ()) -> None:
        self.names, self.prefixes = tuple(names), tuple(prefixes)
        self._queries: dict[str, list[set[str]]] = {}  # by path
        for path, query in map(_plain, self.names):
            self._queries.setdefault(path, []).append(_parameters(query))
        # None begins with another, so only the last one before a name can begin that.
        self._starts: list[str] = []
        for start in sorted("".join(_plain(prefix)) for prefix in self.prefixes):
            if not (self._starts and start.startswith(self._starts[-1])):
                self._starts.append(start)

    def __contains__(self, name: object) -> bool:
        if not isinstance(name, str):
            return False
        path, query = _plain(name)
        if any(needed <= _parameters(query) for needed in self._queries.get(path, ())):
            return True
        place = bisect_right(self._starts, path + query)
        return bool(place) and (path + query).startswith(self._starts[place - 1])

    def ranges(self) -> list[tuple[bytes, bytes]]:
        """The first and last keys of stretches that have every name in it, and perhaps others."""
        starts = {_encoded(start.partition("?")[0]) for start in self._starts}
        return [(key, key) for key in map(_encoded, self._queries)] + [
            (key, key + b"\xff") for key in sorted(starts)
        ]


def key_of(name: str) -> bytes:
    """What all spellings of a file have in common, for an index."""
    return _encoded(_plain(name)[0])


def _encoded(path: str) -> bytes:
    return path.encode(errors="surrogatepass")


def _plain(name: str) -> tuple[str, str]:
    """The path, and the query with its question mark."""
    query = ""
    if is_target(name):
        path, mark, query = name.partition("?")
        name, query = re.sub("//+", "/", unquote(path, errors="surrogateescape")), mark + query
    return unicodedata.normalize("NFC", name), query


def _parameters(query: str) -> set[str]:
    return {unquote(pair, errors="surrogateescape") for pair in query[1:].split("&") if pair}
