"""Where the state lies without --state-dir.

Each folder or URL has a place of its own, and so has a file of settings. The first of those places
that exists is taken, so the caches stay warm when mounts are added, moved or put in a file.
"""

import contextlib
import os
from pathlib import Path

from xorcast_io.folders import default_folder
from xorcast_server.files.mount_options import FolderOptions, Mounts

_STATE_HOME = "XDG_STATE_HOME", ".local/state"


def default_state_dir(mounts: Mounts, config: Path | None) -> Path:
    places = []
    for options in mounts.values():
        if isinstance(options, FolderOptions):
            places.append(_of_folder(options.root.absolute()))
        else:
            places += [default_folder(*_STATE_HOME, str(url)) for url in options.urls]
    found = next(filter(os.path.isdir, places), places[0])
    if not config:
        return found
    # The file's place is a link, so that the state outlasts the mount that it was found by.
    own = default_folder(*_STATE_HOME, f"config {config.absolute()}")
    if not os.path.isdir(own):
        with contextlib.suppress(OSError):
            own.unlink(missing_ok=True)
            own.parent.mkdir(parents=True, exist_ok=True)
            own.symlink_to(found.name)
    return own.resolve() if os.path.isdir(own) else found


def _of_folder(root: Path) -> Path:
    """By the library's name, which outlasts the swap of a link. It once went by the target."""
    named, former = (
        default_folder(*_STATE_HOME, os.fspath(path)) for path in (root, root.resolve())
    )
    if os.path.isdir(former) and not os.path.lexists(named):
        with contextlib.suppress(OSError):
            named.symlink_to(former.name)
    elif os.path.islink(named) and not os.path.exists(named):
        return named.resolve()
    return named
