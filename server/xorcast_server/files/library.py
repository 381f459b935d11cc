"""Where the origin's files come from. Every call may block on a disk."""

import contextlib
import hashlib
import os
import stat
import time
from collections.abc import Iterator, Sequence
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple, Protocol

from xorcast.errors import ChangedError, FolderError, NotFoundError, UnavailableError, UserError
from xorcast.wire.caching import FOREVER, NO_LIFE, Life
from xorcast.wire.http import Headers
from xorcast_server.files.paths import Inode, Secrets, check, inode_of, missing, opened

# File times tick coarsely. Until they have moved on, a second write would go unnoticed.
_SETTLING_NS = 20_000_000
_TAIL_SIZE = 4096
_LOOKS = 4
ANY_VERSION = b""


class FileInfo(NamedTuple):
    size: int
    modified: int  # seconds since 1970
    version: bytes  # differs between any two files, and between two contents of one
    stale: int = 0  # seconds for which clients may serve it while the origin is away
    headers: Headers = ()  # a web server's
    life: Life = NO_LIFE
    public: bool = False  # any site's plain request for this name would be given the same


class Mark(NamedTuple):
    """What a file was like, to tell later whether it has only grown or got new attributes."""

    inode: Inode
    written: int  # nanoseconds since 1970
    tail: bytes  # a hash of its last bytes


class Library(Protocol):
    def info(self, name: str) -> FileInfo: ...

    def marked(self, name: str) -> tuple[FileInfo, Mark | None]:
        """Without a mark, any new version ends the downloads of this one."""

    def successor(self, name: str, size: int, mark: Mark) -> FileInfo:
        """The file as it is now, if its first `size` bytes seem untouched; or ChangedError."""

    def read(self, name: str, version: bytes, start: int, length: int) -> bytes:
        """Bytes of exactly that version, or ChangedError. A library may refuse ANY_VERSION."""

    def entries(self, name: str) -> list[tuple[str, int]]:
        """A folder's names and sizes, sorted. A folder's name ends in a slash."""


class Folder:
    """The regular files below a folder. Links are followed only as far as they stay inside.

    Their names begin with `place`, which is the path of its mount without the first slash.
    """

    def __init__(
        self,
        root: Path,
        hidden: Sequence[Path] = (),
        stale: int = 0,
        fresh_for: float = 0,
        place: str = "",
    ) -> None:
        self.root = checked_root(root)
        self._secrets = Secrets(hidden)
        self._stale, self._life, self._place = stale, Life(int(min(fresh_for, FOREVER))), place

    def info(self, name: str) -> FileInfo:
        with self._open(name) as descriptor:
            return _info(name, os.fstat(descriptor))._replace(stale=self._stale, life=self._life)

    def marked(self, name: str) -> tuple[FileInfo, Mark | None]:
        with self._open(name) as descriptor:
            for _ in range(_LOOKS):
                info = _info(name, status := os.fstat(descriptor))
                mark = Mark(inode_of(status), status.st_mtime_ns, _tail(descriptor, info.size))
                if _info(name, os.fstat(descriptor)) == info:
                    return info, mark
        return info, None

    def successor(self, name: str, size: int, mark: Mark) -> FileInfo:
        with self._open(name) as descriptor:
            for _ in range(_LOOKS):
                info = _info(name, status := os.fstat(descriptor))
                if inode_of(status) != mark.inode or _tail(descriptor, size) != mark.tail:
                    break
                if info.size > size or (info.size, status.st_mtime_ns) == (size, mark.written):
                    return info
                time.sleep(_SETTLING_NS / 4e9)  # an append sets the time before the size
        raise ChangedError(f"{name!r} has changed")

    def read(self, name: str, version: bytes, start: int, length: int) -> bytes:
        with contextlib.suppress(NotFoundError, FolderError), self._open(name) as descriptor:
            status = os.fstat(descriptor)
            if version in (_info(name, status).version, ANY_VERSION):
                if version and 0 <= (age := time.time_ns() - status.st_ctime_ns) < _SETTLING_NS:
                    time.sleep((_SETTLING_NS - age) / 1e9)
                data = os.pread(descriptor, length, start)
                after = _info(name, os.fstat(descriptor))
                if len(data) == length and version in (after.version, ANY_VERSION):
                    return data
        raise ChangedError(f"{name!r} changed while it was being read")

    def entries(self, name: str) -> list[tuple[str, int]]:
        found, hidden = [], self._secrets.inodes()
        with (
            opened(self.root, name[len(self._place) :], hidden) as descriptor,
            os.scandir(descriptor) as children,
        ):
            for child in children:
                with contextlib.suppress(OSError, NotFoundError, UnavailableError):
                    check(path := f"{name}/{child.name}" if name else child.name)
                    if not (child.is_dir() or child.is_file()) or inode_of(child.stat()) in hidden:
                        continue
                    if child.is_symlink():
                        self._inode(path)  # it may lead outside
                    size = 0 if child.is_dir() else child.stat().st_size
                    found.append((child.name + "/" * child.is_dir(), size))
        return sorted(found)

    def walk(self) -> Iterator[tuple[str, int]]:
        """Every file's name and size. A folder that links lead to is visited once."""
        folders, seen = [self._place], set()
        while folders:
            folder = folders.pop()
            with contextlib.suppress(NotFoundError, UnavailableError):
                if (inode := self._inode(folder[:-1])) in seen:
                    continue
                seen.add(inode)
                entries = self.entries(folder[:-1])
                yield from ((folder + name, size) for name, size in entries if name[-1] != "/")
                folders += [folder + name for name, _ in reversed(entries) if name[-1] == "/"]

    def _inode(self, name: str) -> Inode:
        with self._open(name) as descriptor:
            return inode_of(os.fstat(descriptor))

    def _open(self, name: str) -> contextlib.AbstractContextManager[int]:
        return opened(self.root, name[len(self._place) :], self._secrets.inodes())


def checked_root(root: Path) -> Path:
    """Absolute. UserError unless it is a folder that we may read."""
    try:
        mode = root.stat().st_mode
    except FileNotFoundError:
        raise UserError(f"{str(root)!r} does not exist") from None
    except OSError as error:
        raise UserError(f"cannot read {str(root)!r}: {error.strerror}") from None
    if not stat.S_ISDIR(mode):
        raise UserError(f"{str(root)!r} is not a folder")
    if not os.access(root, os.R_OK | os.X_OK):
        raise UserError(f"no permission to read {str(root)!r}")
    return root.absolute()


def _tail(descriptor: int, size: int) -> bytes:
    length = min(size, _TAIL_SIZE)
    return hashlib.sha256(os.pread(descriptor, length, size - length)).digest()[:16]


def _info(name: str, status: os.stat_result) -> FileInfo:
    if stat.S_ISDIR(status.st_mode):
        raise FolderError(f"{name!r} is a folder")
    if not stat.S_ISREG(status.st_mode):
        raise missing(name)
    version = _version(name, status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns)
    return FileInfo(status.st_size, max(0, int(status.st_mtime)), version)


@lru_cache(maxsize=256)
def _version(*identity: object) -> bytes:
    return hashlib.sha256(ascii(identity).encode()).digest()[:12]
