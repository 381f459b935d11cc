"""Folders that one process owns."""

import fcntl
import hashlib
import os
from pathlib import Path

from xorcast.errors import UserError


def claim(folder: Path, purpose: str, advice: str = "") -> int:
    """Make the folder and lock it until the returned descriptor closes or the process dies."""
    try:
        folder.mkdir(parents=True, exist_ok=True, mode=0o700)
        descriptor = os.open(folder, os.O_RDONLY | os.O_DIRECTORY)
    except OSError as error:
        reason = "it is a file" if os.path.isfile(folder) else error.strerror
        raise UserError(f"cannot use {str(folder)!r} as the {purpose}: {reason}") from None
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError:
        os.close(descriptor)
        raise UserError(f"another process is using the {purpose} {str(folder)!r}{advice}") from None
    return descriptor


def default_folder(variable: str, fallback: str, key: str) -> Path:
    """A folder of our own for `key`, under an XDG base directory."""
    base = os.environ.get(variable) or os.path.expanduser(f"~/{fallback}")
    return Path(base, "xorcast", hashlib.sha256(os.fsencode(key)).hexdigest()[:16])
