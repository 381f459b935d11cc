"""Where the origin's files come from. Every call may block on a disk."""

import contextlib
import errno
import hashlib
import os
import stat
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple, Protocol

from xorcast.errors import ChangedError, FolderError, NotFoundError, UnavailableError, UserError
from xorcast.limits import MAX_NAME_SIZE

# File times tick coarsely. Until they have moved on, a second write would go unnoticed.
_SETTLING_NS = 20_000_000
_HIDDEN = {errno.ENOENT, errno.ENOTDIR, errno.ELOOP, errno.ENAMETOOLONG, errno.EACCES, errno.ENXIO}


class FileInfo(NamedTuple):
    size: int
    modified: int  # seconds since 1970
    version: bytes  # differs between any two files, and between two contents of one


class Library(Protocol):
    def info(self, name: str) -> FileInfo: ...

    def read(self, name: str, version: bytes, start: int, length: int) -> bytes:
        """Bytes of exactly that version, or ChangedError."""

    def entries(self, name: str) -> list[tuple[str, int]]:
        """A folder's names and sizes, sorted. A folder's name ends in a slash."""


class Folder:
    """The regular files below a folder. Links are followed only as far as they stay inside."""

    def __init__(self, root: Path, hidden: Sequence[Path] = ()) -> None:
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
        self.root = root.resolve()
        self._root = os.path.join(self.root, "")
        self._hidden = tuple(os.path.join(os.path.realpath(path), "") for path in hidden)

    def info(self, name: str) -> FileInfo:
        with self._open(name) as descriptor:
            return _info(name, os.fstat(descriptor))

    def read(self, name: str, version: bytes, start: int, length: int) -> bytes:
        try:
            with self._open(name) as descriptor:
                age = time.time_ns() - os.fstat(descriptor).st_ctime_ns
                if 0 <= age < _SETTLING_NS:
                    time.sleep((_SETTLING_NS - age) / 1e9)
                data = os.pread(descriptor, length, start)
                if len(data) == length and _info(name, os.fstat(descriptor)).version == version:
                    return data
        except (NotFoundError, FolderError):
            pass
        raise ChangedError(f"{name!r} changed while it was being read")

    def entries(self, name: str) -> list[tuple[str, int]]:
        found = []
        with self._open(name) as descriptor, os.scandir(descriptor) as children:
            real = self._resolve(name)
            for child in children:
                with contextlib.suppress(OSError, NotFoundError):
                    _check(f"{name}/{child.name}" if name else child.name)
                    if child.is_symlink():
                        self._resolve(os.path.join(name, child.name))
                    elif f"{real}{child.name}/".startswith(self._hidden):
                        continue
                    if child.is_dir():
                        found.append((child.name + "/", 0))
                    elif child.is_file():
                        found.append((child.name, child.stat().st_size))
        return sorted(found)

    def walk(self) -> Iterator[tuple[str, int]]:
        """Every file's name and size. A folder that links lead to is visited once."""
        folders, seen = [""], set()
        while folders:
            folder = folders.pop()
            with contextlib.suppress(NotFoundError, UnavailableError):
                if (real := self._resolve(folder[:-1])) in seen:
                    continue
                seen.add(real)
                entries = self.entries(folder[:-1])
                yield from ((folder + name, size) for name, size in entries if name[-1] != "/")
                folders += [folder + name for name, _ in reversed(entries) if name[-1] == "/"]

    def _resolve(self, name: str) -> str:
        """The real path with a slash at its end, if it may be served."""
        _check(name)
        real = os.path.join(os.path.realpath(self._root + name), "")
        if not real.startswith(self._root) or real.startswith(self._hidden):
            raise _missing(name)
        return real

    @contextlib.contextmanager
    def _open(self, name: str) -> Iterator[int]:
        """Opens the resolved path step by step, so that a link swapped in meanwhile fails."""
        descriptor = -1
        try:
            steps = self._resolve(name)[len(self._root) :].split("/")[:-1]
            descriptor = os.open(self._root, os.O_RDONLY | os.O_DIRECTORY)
            for step in steps:
                parent, flags = descriptor, os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK
                descriptor = os.open(step, flags, dir_fd=parent)
                os.close(parent)
            yield descriptor
        except OSError as error:
            if error.errno in _HIDDEN:
                raise _missing(name) from None
            raise UnavailableError(f"cannot read {name!r}: {error.strerror}") from None
        finally:
            if descriptor >= 0:
                os.close(descriptor)


def _missing(name: str) -> NotFoundError:
    return NotFoundError(f"no such file: {name[:200]!r}")


def _check(name: str) -> None:
    """A name is a relative path in UTF-8 with no empty or dot steps. The root's is empty."""
    try:
        size = len(name.encode())
    except UnicodeEncodeError:
        raise _missing(name) from None
    if name and (size > MAX_NAME_SIZE or "\0" in name or {"", ".", ".."} & set(name.split("/"))):
        raise _missing(name)


def _info(name: str, status: os.stat_result) -> FileInfo:
    if stat.S_ISDIR(status.st_mode):
        raise FolderError(f"{name!r} is a folder")
    if not stat.S_ISREG(status.st_mode):
        raise _missing(name)
    identity = (name, status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns)
    version = hashlib.sha256(ascii(identity).encode()).digest()[:12]
    return FileInfo(status.st_size, max(0, int(status.st_mtime)), version)
