"""All the folders that are mounted, as one `Library`."""

from collections.abc import Iterator, Mapping
from functools import lru_cache

from xorcast.errors import NotFoundError
from xorcast.wire.http import is_target
from xorcast.wire.mounts import Map
from xorcast_server.files.library import FileInfo, Folder, Mark
from xorcast_server.files.paths import missing


class Folders:
    """What another mount hides is not there."""

    def __init__(self, library: Map, folders: Mapping[str, Folder]) -> None:
        self._map, self._folders = library, folders  # by prefix
        self._holder = lru_cache(maxsize=64)(self._find_holder)  # a new file is opened three times

    def info(self, name: str) -> FileInfo:
        return self._of(name).info(name)

    def marked(self, name: str) -> tuple[FileInfo, Mark | None]:
        return self._of(name).marked(name)

    def successor(self, name: str, size: int, mark: Mark) -> FileInfo:
        return self._of(name).successor(name, size, mark)

    def read(self, name: str, version: bytes, start: int, length: int) -> bytes:
        return self._of(name).read(name, version, start, length)

    def entries(self, name: str) -> list[tuple[str, int]]:
        """With the ways to other mounts, which need no folder on a disk."""
        points = self._map.points_in(f"{name}/" if name else "")
        try:
            found = dict(self._of(name).entries(name))
        except NotFoundError:
            if not points:
                raise
            found = {}
        for point in points:
            found.pop(point[:-1], None)
        return sorted((found | dict.fromkeys(points, 0)).items())

    def walk(self) -> Iterator[tuple[str, int]]:
        """Every file's name and size."""
        for folder in self._folders.values():
            yield from (file for file in folder.walk() if self._holder(file[0]) is folder)

    def _of(self, name: str) -> Folder:
        if not (folder := self._holder(name)):
            raise missing(name)
        return folder

    def _find_holder(self, name: str) -> Folder | None:
        """An earlier run may have listed a target where there is a folder now."""
        mount = None if is_target(name) else self._map.mount_of(f"{name}/" if name else "")
        return self._folders.get(mount.prefix) if mount else None
