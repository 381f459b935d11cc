"""Files that are named by what they hold: a cache's shares and the spool's chunks.

One appears whole or not at all. Nothing is synced, so whoever reads one checks it against its name.
These calls are made for every chunk, and open() would make twice as many to the system.
"""

import contextlib
import os
from pathlib import Path


def read(path: str, most: int) -> bytes:
    descriptor = os.open(path, os.O_RDONLY | os.O_NONBLOCK)
    try:
        return os.read(descriptor, most)
    finally:
        os.close(descriptor)


def write(path: str, data: bytes, draft: str) -> None:
    """By way of `draft`, in the same folder. Raises OSError, and then leaves nothing behind."""
    rest = memoryview(data)
    descriptor = os.open(draft, os.O_WRONLY | os.O_CREAT | os.O_TRUNC, 0o666)
    try:
        while rest:
            rest = rest[os.write(descriptor, rest) :]
        os.replace(draft, path)
    except OSError:
        erase(draft)
        raise
    finally:
        os.close(descriptor)


def erase(path: str) -> None:
    with contextlib.suppress(OSError):
        os.unlink(path)


def scan(folder: str | Path) -> list[os.DirEntry[str]]:
    try:
        return list(os.scandir(folder))
    except OSError:
        return []
