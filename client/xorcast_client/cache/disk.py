"""Shares on disk, one file each. Whatever happens to these files costs bandwidth and no more."""

import contextlib
import json
import logging
import os
import re
from collections.abc import Iterable
from pathlib import Path

from zlib_ng.zlib_ng import crc32

from xorcast.buffers import Bytes
from xorcast.errors import UserError
from xorcast_client.cache.store import Share, Store
from xorcast_io import blobs, runtime
from xorcast_io.folders import claim

log = logging.getLogger("xorcast.client")

FORMAT = 1
_MARKER = "xorcast-cache.json"
_OWNER = re.compile(r"shares-[0-9a-f]{16}")
_SHARE = re.compile(r"([1-9]\d{0,17})-([0-9a-f]{16})-([0-9a-f]{8})")  # id, tag and CRC-32
_INCOMING = "incoming"
_WARNING_INTERVAL = 600.0


class DiskStore(Store):
    """A share is renamed into place, and checked against its name's CRC before its first use."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._lock = claim(folder, "cache folder")
        self._home = ""
        self._loaded = ""  # the owner whose shares `load` has read, until the origin names one
        self._checked: set[int] = set()
        self._warned = False
        self._quiet_until = 0.0
        try:
            super().__init__(self._stored_identity())
        except UserError:
            os.close(self._lock)
            raise
        self._prepare()

    def change_identity(self) -> None:
        super().change_identity()
        self._prepare()

    def load(self) -> None:
        """A crash may leave the shares of two owners. Only the origin can tell which are ours."""
        homes = [home.name for home in blobs.scan(self._folder) if _OWNER.fullmatch(home.name)]
        if len(homes) == 1:
            self.adopt(owner := homes[0].removeprefix("shares-"))
            self._loaded = owner

    def adopt(self, owner: str, former: str = "") -> None:
        loaded, self._loaded = self._loaded, ""
        if owner[:16] == loaded:
            return
        self._home = os.path.join(self._folder, f"shares-{owner[:16]}")
        with contextlib.suppress(OSError):
            os.rename(os.path.join(self._folder, f"shares-{(former or owner)[:16]}"), self._home)
        self._prepare()
        self._checked, self._shares, self._size, self._ids = set(), {}, 0, {}
        self._losses += 1
        for home in blobs.scan(self._folder):
            if _OWNER.fullmatch(home.name) and home.is_dir(follow_symlinks=False):
                entries = blobs.scan(home.path)
                if home.path != self._home and (
                    n := sum(bool(_SHARE.fullmatch(e.name)) for e in entries)
                ):
                    text = (
                        "dropping %d shares of another seat or origin state; the cache fills anew"
                    )
                    log.warning(text, n)
                for entry in entries:
                    self._take_in(entry, home.path == self._home)
                with contextlib.suppress(OSError):
                    os.rmdir(home.path)  # only if it is empty

    def get(self, chunk: int) -> Bytes | None:
        if not (share := self.shares.get(chunk)):
            return None
        try:
            data = blobs.read(self._path(chunk, share), share.size)
        except OSError as error:
            self._note_damage(error.strerror)
            return None
        if len(data) < share.size or (chunk not in self._checked and crc32(data) != share.checksum):
            self._note_damage("a wrong checksum")
            return None
        self._checked.add(chunk)
        return data

    def put(self, chunk: int, tag: bytes, data: bytes, rank: int = 0, whole: bool = False) -> bool:
        share = Share(tag, len(data), crc32(data), whole, rank)
        place = self._path(chunk, share), data, f"{self._home}/{_INCOMING}"
        try:
            try:
                blobs.write(*place)
            except (FileNotFoundError, NotADirectoryError):
                self._prepare()
                os.mkdir(self._home)
                blobs.write(*place)
        except OSError as error:
            self._warn(error)
            return False
        self._index(chunk, share)
        self._checked.add(chunk)
        return True

    def damaged(self, chunks: Iterable[int]) -> list[int]:
        """Where one share is damaged others often are, so all are checked again before use."""
        self._checked.clear()
        self._prepare()
        return [chunk for chunk in chunks if self.get(chunk) is None]

    def close(self) -> None:
        os.close(self._lock)

    def _erase(self, chunk: int, share: Share) -> None:
        self._checked.discard(chunk)
        blobs.erase(self._path(chunk, share))

    def _path(self, chunk: int, share: Share) -> str:
        return f"{self._home}/{chunk}-{share.tag.hex()}-{share.checksum:08x}"

    def _take_in(self, entry: os.DirEntry[str], current: bool) -> None:
        """Index a share, or delete it. A file that we did not name is left alone."""
        match = _SHARE.fullmatch(entry.name)
        with contextlib.suppress(OSError):
            if match and current and entry.is_file() and int(match[1]) not in self.shares:
                share = Share(bytes.fromhex(match[2]), entry.stat().st_size, int(match[3], 16))
                self._index(int(match[1]), share)
            elif match or entry.name == _INCOMING:
                os.unlink(entry.path)

    def _stored_identity(self) -> bytes | None:
        try:
            marker = json.loads((self._folder / _MARKER).read_bytes())
            if marker["format"] > FORMAT:
                raise UserError(
                    f"the cache in {str(self._folder)!r} is in format {marker['format']}, "
                    "from a newer xorcast"
                )
            return bytes.fromhex(marker["identity"])[:32]
        except (OSError, ValueError, KeyError, TypeError):
            if any(_OWNER.fullmatch(entry.name) for entry in blobs.scan(self._folder)):
                log.warning(
                    "%r is damaged or lost; taking a new identity", str(self._folder / _MARKER)
                )
            return None

    def _prepare(self) -> None:
        """Write the marker, and bring the folder back if someone has deleted it."""
        try:
            if not self._folder.is_dir():
                lock, self._lock = self._lock, claim(self._folder, "cache folder")
                os.close(lock)
            marker = json.dumps({"format": FORMAT, "identity": self.identity.hex()})
            (self._folder / f"{_MARKER}.new").write_text(marker)
            os.replace(self._folder / f"{_MARKER}.new", self._folder / _MARKER)
        except (OSError, UserError) as error:
            self._warn(error)

    def _note_damage(self, cause: str | None) -> None:
        if (now := runtime.now()) >= self._quiet_until:
            self._quiet_until = now + _WARNING_INTERVAL
            text = "the cache in %r is damaged (%s); such shares are fetched again"
            log.warning(text, str(self._folder), cause)

    def _warn(self, error: Exception) -> None:
        if not self._warned:
            log.warning("cannot write to the cache (%s); serving on without new shares", error)
        self._warned = True
