"""What gives a mount's keys their meaning. Rows of the index count only within their scope.

A mount keeps its scope while it has one of the URLs that it had at the last start, so mirrors can
come and go. With other URLs it gets a new one, and nothing of the former server is served again.
A release before mounts noted no URLs, and made its scope of the one that it had.
"""

import contextlib
import os

from xorcast.errors import UnavailableError
from xorcast.wire.mounts import Mount
from xorcast_server.files.upstream.index import Index
from xorcast_server.files.upstream.index_file import IndexFile


def index_of(file: IndexFile, mount: Mount, rules: str) -> Index:
    """`rules` names whatever else a key's meaning depends on."""

    def under(name: str) -> Index:
        return Index(file, f"{name} {rules}", mount.prefix)

    noted = file.fact(fact := f"mount {mount.prefix}")
    name, *former = noted.decode(errors="replace").split(" ") if isinstance(noted, bytes) else [""]
    if not former and mount.prefix == "/":
        name = next((url for url in mount.urls if under(url).has_latest()), mount.urls[0])
    elif not mount.continues(Mount(mount.prefix, tuple(former))):
        name = os.urandom(8).hex()
    with contextlib.suppress(UnavailableError):  # then the next start makes a new one
        file.state(fact, " ".join([name, *mount.urls]).encode())
    return under(name)
