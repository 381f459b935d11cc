"""A file's lines, however it was compressed, encoded and ended."""

import bz2
import contextlib
import gzip
import io
import lzma
import re
import sys
import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import chain, islice
from pathlib import Path
from typing import Any

from xorcast.errors import UserError
from xorcast.text import marked_encoding

if sys.version_info >= (3, 14):
    from compression import zstd
else:
    from backports import zstd

MAX_IDLE = 1_200_000  # lines that hold no row; a spreadsheet may save 2²⁰ empty ones
MAX_LINE = 1 << 20  # characters
_BLOCK = 1 << 16
_HEAD = 200  # lines that a format is recognised by

_STRAY = re.compile("[\udc80-\udcff]")
_PACKED: dict[bytes, Callable[[Any], Any]] = {
    b"\x1f\x8b": gzip.open,
    **{b"BZh%d" % level: bz2.open for level in range(1, 10)},
    b"\x28\xb5\x2f\xfd": zstd.open,
    b"\x50\x2a\x4d\x18": zstd.open,  # pzstd opens with a skippable frame
    b"\xfd7zXZ": lzma.open,
}
_REFUSED = {
    b"PK\x03\x04": "is a zip archive or a workbook: unpack it, or save it as CSV",
    b"\xd0\xcf\x11\xe0": "is a workbook: save it as CSV",
    b"\x04\x22\x4d\x18": "is compressed with lz4: pipe it through lz4cat into --trace -",
    b"PAR1": "is a Parquet file: save it as CSV",
}
_DAMAGE = (OSError, EOFError, UnicodeError, zlib.error, lzma.LZMAError, zstd.ZstdError)


@dataclass(frozen=True)
class Text:
    """Can be read any number of times. Bytes that are no UTF-8 become lone surrogates."""

    path: Path
    label: str | None = None  # what to call it, where the path is a copy's

    @property
    def name(self) -> str:
        return self.label or repr(self.path.name)

    def lines(self, progress: Callable[[int], object] = lambda size: None) -> Iterator[str]:
        """`progress` is told of bytes as they lie on disk."""
        return chain.from_iterable(self._blocks(progress))

    def head(self) -> list[str]:
        return list(islice(self.lines(), _HEAD))

    def data(self, size: int, progress: Callable[[int], object]) -> Iterator[bytes]:
        """The unpacked bytes, `size` at a time."""
        with self._open() as (disk, stream):
            done = 0
            while block := stream.read(size):
                progress(disk.tell() - done)
                done = disk.tell()
                yield block

    def error(self, problem: str, line: int | None = None) -> UserError:
        where = self.label or repr(str(self.path))
        return UserError(f"{where}{f', line {line}:' if line else ''} {problem}")

    def check_idle(self, idle: int, lines: int) -> None:
        if idle > MAX_IDLE and idle > 0.99 * lines:
            raise self.error(
                f"has more than {MAX_IDLE:,} empty or unreadable lines and little else: remove them"
            )

    def _blocks(self, progress: Callable[[int], object]) -> Iterator[list[str]]:
        with self._open() as (disk, packed):
            encoding = _encoding(packed.peek(64)[:64])
            errors = "surrogateescape" if encoding == "utf-8" else None
            with io.TextIOWrapper(packed, encoding, errors) as stream:
                rest, done, count, empty = "", 0, 0, 0
                while block := stream.read(_BLOCK):
                    # Files that were joined carry their marks in the middle.
                    lines = (rest + block.replace("\ufeff", "").replace("\x1a", "")).split("\n")
                    if len(lines[0]) > MAX_LINE:
                        raise self.error(f"has more than {MAX_LINE:,} characters", count + 1)
                    rest, count = lines.pop(), count + len(lines)
                    self.check_idle(empty := empty + lines.count(""), count)
                    progress(disk.tell() - done)
                    done = disk.tell()
                    yield lines
                yield [rest] if rest else []

    @contextlib.contextmanager
    def _open(self) -> Iterator[tuple[io.BufferedReader, io.BufferedReader]]:
        """The file on disk, and its content."""
        try:
            if self.path.exists() and not self.path.is_file():
                raise self.error("is not a regular file")
            with self.path.open("rb") as disk:
                start, stream = disk.peek(8), disk
                for magic, problem in _REFUSED.items():
                    if start.startswith(magic):
                        raise self.error(problem)
                for magic, unpack in _PACKED.items():
                    if start.startswith(magic):
                        stream = unpack(disk)
                with stream:
                    yield disk, stream
        except _DAMAGE as error:
            reason = getattr(error, "strerror", None) or error
            raise self.error(f"cannot be read: {reason}") from None


def _encoding(start: bytes) -> str:
    if encoding := marked_encoding(start):
        return encoding
    even, odd = start[::2].count(0), start[1::2].count(0)
    if abs(even - odd) > len(start) / 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    return "utf-8"


def legible(name: str) -> str:
    """Stray bytes are shown as Windows-1252, and runs of them, from another script, as escapes."""
    if name.isascii() or not _STRAY.search(name):
        return name
    data = name.encode(errors="surrogateescape")
    if re.search(rb"[\x80-\xff]{4}", data):
        return data.decode("ascii", "backslashreplace")
    return _STRAY.sub(
        lambda stray: bytes([ord(stray[0]) & 0xFF]).decode("cp1252", "backslashreplace"), name
    )


def quote(value: str) -> str:
    return repr(legible(value)[:80])
