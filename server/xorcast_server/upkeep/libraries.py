"""A library of any mounts, as a service starts and tends it. Nothing above tells them apart."""

import contextlib
import os
from collections.abc import AsyncIterator, Coroutine

from xorcast.errors import UserError
from xorcast_server.core.origin import Origin
from xorcast_server.driver import Driver
from xorcast_server.files.catalog import Catalog
from xorcast_server.files.folders import Folders
from xorcast_server.files.library import Folder, checked_root
from xorcast_server.files.mount_options import FolderOptions, map_of
from xorcast_server.files.mounted import Mounted
from xorcast_server.files.supply import Supply
from xorcast_server.files.upstream.opening import Shared, opened
from xorcast_server.files.upstream.options import UpstreamOptions
from xorcast_server.settings import INLINE_SIZE, ServeSettings
from xorcast_server.upkeep.library_size import FIRST_MEASURING, follow_library, measure_library
from xorcast_server.upkeep.prefetch import FolderListing, Prefetcher
from xorcast_server.upkeep.state import State
from xorcast_server.upkeep.state_dir import default_state_dir
from xorcast_server.upkeep.url_list import follow_list, read_list

Chores = list[Coroutine[None, None, None]]


class Library:
    """Its settings have been checked."""

    def __init__(self, settings: ServeSettings) -> None:
        mounts = settings.all_mounts
        self._settings, self._map = settings, map_of(mounts)
        self._servers = {at: one for at, one in mounts.items() if isinstance(one, UpstreamOptions)}
        local = {at: one for at, one in mounts.items() if isinstance(one, FolderOptions)}
        roots = [checked_root(one.root).resolve() for one in local.values()]
        self.state_dir = settings.state_dir or default_state_dir(mounts, settings.config)
        self._spool_dir = settings.spool_dir or self.state_dir / "spool"
        for flag, own in ("--state-dir", self.state_dir), ("--spool-dir", self._spool_dir):
            if any(root.is_relative_to(os.path.realpath(own)) for root in roots):
                raise UserError(f"{flag} cannot be the folder that is served, or one above it")
        secrets = settings.tls_key or settings.tls_cert, settings.config, *settings.hidden
        hidden = [self.state_dir, self._spool_dir, *filter(None, secrets)]
        folders = {
            prefix: Folder(root, hidden, int(settings.max_stale), fresh_for, prefix[1:])
            for prefix, (root, fresh_for) in local.items()
        }
        self._folders = Folders(self._map, folders)
        self._listed = []
        if settings.prefetch_list:
            self._listed = read_list(settings.prefetch_list, self._map)
        elif settings.prefetch and not folders:
            raise UserError(
                "a web server's files cannot be listed, so --prefetch needs --prefetch-list: "
                "a file with one URL or path on each line"
            )
        elif settings.follows_library and not folders:
            raise UserError("a web server has no known size, so coded-lrs needs --share")

    def size(self) -> int:
        """As far as it can be told at the start."""
        return 0 if self._listed else measure_library(self._folders, FIRST_MEASURING)

    @contextlib.asynccontextmanager
    async def opened(self, origin: Origin, state: State) -> AsyncIterator[Supply]:
        """A single mount at / is the supply itself."""
        settings, sizes = self._settings, (origin.regime.layout.chunk_size, INLINE_SIZE)
        sources = (entry.source for entry in origin.directory.entries.values())
        known = [source for source in sources if not self._map.is_web(source.name)]
        catalog = Catalog(
            self._folders, *sizes, known, state.renewed, state.save_renewed, state.shelf.at
        )
        shared = Shared(self._spool_dir, settings.spool_size, *sizes, settings.max_stale)
        async with contextlib.AsyncExitStack() as stack:
            servers = {}
            if self._servers:
                servers = await stack.enter_async_context(opened(self._servers, shared))
            supply: Supply = servers.get("/", catalog)
            yield supply if supply.map == self._map else Mounted(self._map, catalog, servers)

    def chores(self, driver: Driver) -> Chores:
        """A list names all that is prefetched. Without one, the folders' files are."""
        settings, folders = self._settings, self._folders
        if self._listed:
            return [follow_list(driver, self._listed, settings)]
        chores = (
            [follow_library(driver.origin, folders, settings)] if settings.follows_library else []
        )
        if settings.prefetch:
            chores.append(Prefetcher(driver, FolderListing(folders)).run())
        return chores
