"""The two kinds of library, as a service starts and tends them. Nothing above tells them apart."""

import contextlib
import os
from collections.abc import AsyncIterator, Coroutine
from pathlib import Path
from typing import Protocol

from xorcast.errors import UserError
from xorcast_io.folders import default_folder
from xorcast_server.core.origin import Origin
from xorcast_server.driver import Driver
from xorcast_server.files.catalog import Catalog
from xorcast_server.files.library import Folder, checked_root
from xorcast_server.files.supply import Supply
from xorcast_server.files.upstream.library import opened
from xorcast_server.files.upstream.options import UpstreamOptions
from xorcast_server.settings import INLINE_SIZE, ServeSettings
from xorcast_server.upkeep.library_size import FIRST_MEASURING, follow_library, measure_library
from xorcast_server.upkeep.prefetch import FolderListing, Prefetcher
from xorcast_server.upkeep.state import State
from xorcast_server.upkeep.url_list import follow_list, read_list

Chores = list[Coroutine[None, None, None]]

_STATE_HOME = "XDG_STATE_HOME", ".local/state"


class Mount(Protocol):
    """A library whose settings have been checked."""

    state_dir: Path

    def size(self) -> int:
        """As far as it can be told at the start."""

    def opened(
        self, origin: Origin, state: State
    ) -> contextlib.AbstractAsyncContextManager[Supply]: ...

    def chores(self, driver: Driver) -> Chores: ...


def mount(settings: ServeSettings) -> Mount:
    library = settings.folder
    if isinstance(library, UpstreamOptions):
        return _WebServer(library, settings)
    return _Folder(checked_root(library), settings)


class _Folder:
    def __init__(self, root: Path, settings: ServeSettings) -> None:
        self.state_dir = settings.state_dir or _default_state_dir(root)
        if root.resolve().is_relative_to(os.path.realpath(self.state_dir)):
            raise UserError("--state-dir cannot be the folder that is served, or one above it")
        secrets = filter(None, (settings.tls_key or settings.tls_cert, *settings.hidden))
        self._folder = Folder(root, [self.state_dir, *secrets], int(settings.max_stale))
        self._settings = settings

    def size(self) -> int:
        return measure_library(self._folder, FIRST_MEASURING)

    @contextlib.asynccontextmanager
    async def opened(self, origin: Origin, state: State) -> AsyncIterator[Supply]:
        known = [entry.source for entry in origin.directory.entries.values()]
        sizes = origin.regime.layout.chunk_size, INLINE_SIZE
        yield Catalog(
            self._folder, *sizes, known, state.renewed, state.save_renewed, self._settings.fresh_for
        )

    def chores(self, driver: Driver) -> Chores:
        settings, folder = self._settings, self._folder
        chores = (
            [follow_library(driver.origin, folder, settings)] if settings.follows_library else []
        )
        if settings.prefetch:
            chores.append(Prefetcher(driver, FolderListing(folder)).run())
        return chores


class _WebServer:
    def __init__(self, options: UpstreamOptions, settings: ServeSettings) -> None:
        self.state_dir = settings.state_dir or default_folder(*_STATE_HOME, str(options.url))
        self._options, self._settings = options, settings
        self._listed = []
        if settings.prefetch_list:
            self._listed = read_list(settings.prefetch_list, options.url)
        elif settings.prefetch:
            raise UserError(
                "a web server's files cannot be listed, so --prefetch needs --prefetch-list: "
                "a file with one URL or path on each line"
            )
        elif settings.follows_library:
            raise UserError("a web server has no known size, so coded-lrs needs --share")

    def size(self) -> int:
        return 0

    def opened(
        self, origin: Origin, state: State
    ) -> contextlib.AbstractAsyncContextManager[Supply]:
        spool = self._options.spool_dir or self.state_dir / "spool"
        sizes = origin.regime.layout.chunk_size, INLINE_SIZE
        return opened(self._options, spool, *sizes, self._settings.max_stale)

    def chores(self, driver: Driver) -> Chores:
        lists = self._listed, self._options.url
        return [follow_list(driver, *lists, self._settings)] if self._listed else []


def _default_state_dir(root: Path) -> Path:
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
