"""What an origin's mounts are set to, and the map that follows from it."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

from xorcast.errors import UserError
from xorcast.wire import records
from xorcast.wire.mounts import AT, MAX_MOUNTS, Map, Mount
from xorcast_server.files.upstream.options import UpstreamOptions
from xorcast_server.files.upstream.site import Hosts

MAX_PREFIX_SIZE = 256  # characters
MAX_MAP_SIZE = 256 << 10  # bytes, since it goes in one message
_STEP = re.compile(r"[A-Za-z0-9._~-]+")


class FolderOptions(NamedTuple):
    root: Path
    fresh_for: float = 0  # seconds


Mounts = Mapping[str, FolderOptions | UpstreamOptions]  # by prefix


def prefix_of(path: str) -> str:
    """With a slash at both ends."""
    if not path.startswith("/") or len(path) > MAX_PREFIX_SIZE:
        raise UserError(
            f"a mount's path begins with / and has at most {MAX_PREFIX_SIZE} characters, "
            f"unlike {path[:200]!r}"
        )
    steps = path.removesuffix("/").split("/")[1:]
    if not all(_STEP.fullmatch(step) and step.strip(".") for step in steps):
        raise UserError(f"a mount's path is made of letters, digits and . _ ~ -, unlike {path!r}")
    if steps[:1] == ["-"] or any(step.startswith(".xorcast") for step in steps):
        raise UserError(f"gateways keep the path {path!r} for themselves")
    return "".join(f"/{step}" for step in steps) + "/"


def map_of(mounts: Mounts) -> Map:
    """The allowed hosts are given as a mount at `AT`."""
    others = dict(mounts)
    allowed = others.pop(AT, None)
    if not mounts or len(others) > MAX_MOUNTS:
        raise UserError(f"an origin takes from 1 to {MAX_MOUNTS} mounts")
    library = Map(tuple(_told(prefix, options) for prefix, options in others.items()))
    if isinstance(allowed, UpstreamOptions) and isinstance(allowed.url, Hosts):
        library = library._replace(hosts=allowed.url.patterns)
    if len(records.pack(library)) > MAX_MAP_SIZE:
        raise UserError(f"the mounts' paths and URLs take over {MAX_MAP_SIZE >> 10} KiB in all")
    return library


def _told(prefix: str, options: FolderOptions | UpstreamOptions) -> Mount:
    """What gateways learn of a mount."""
    return Mount(prefix) if isinstance(options, FolderOptions) else options.told(prefix)
