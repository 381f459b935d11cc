"""A file's name as the status shows it, to anyone who has a client's token."""

import re
from functools import lru_cache

from xorcast.wire.http import DETOUR, is_target

_LENGTH = 120
_PARAMETERS = re.compile(r"[?;]")


@lru_cache(1024)
def shown(name: str) -> str:
    """Without a query or path parameters, which may be a reader's secret, and without the key that
    opens a redirect's server. Of a long path the end says most."""
    if is_target(name):
        if cut := _PARAMETERS.search(name):
            name = name[: cut.end()] + "…"
        if DETOUR in name:
            name = "…/" + name.rpartition(DETOUR)[2].partition("/")[2]
    return name if len(name) <= _LENGTH else "…" + name[1 - _LENGTH :]
