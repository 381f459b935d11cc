"""The versions of pinned files that sites may go on serving in an outage, although outdated."""

from xorcast_server.core.pushes.model import File

_MOST_LATEST = 3  # of one file, beside the one that all sites had


class Versions:
    def __init__(self) -> None:
        self.revoked: list[bytes] = []  # no longer stand in; the herald empties it
        self._files: dict[bytes, File] = {}
        self._of: dict[File, list[bytes]] = {}  # the oldest first

    def stands_in(self, version: bytes) -> bool:
        return bool((file := self._files.get(version)) and file.pinned)

    def add(self, file: File) -> None:
        if file.version and file.version not in self._files:
            self._files[file.version] = file
            (versions := self._of.setdefault(file, [])).append(file.version)
            if len(versions) > 1 + _MOST_LATEST:
                self._drop([versions.pop(1)])

    def arrived(self, file: File) -> None:
        """Every site has its present version."""
        self._drop([one for one in self._of.get(file, ()) if one != file.version])
        self._of[file] = [one for one in self._of.get(file, ()) if one == file.version]

    def revoke(self, file: File) -> None:
        """The supply no longer gives the file, or it is pushed no more."""
        self._drop(self._of.pop(file, []))

    def _drop(self, versions: list[bytes]) -> None:
        for version in versions:
            del self._files[version]
        self.revoked += versions
