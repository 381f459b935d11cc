"""Puts the web servers of a library together, over one spool and one index."""

import contextlib
import os
from collections.abc import AsyncIterator, Mapping
from pathlib import Path
from typing import NamedTuple

from xorcast.errors import UserError
from xorcast_io.folders import claim
from xorcast_server.files.upstream.connections import Connections, part_of_all
from xorcast_server.files.upstream.downloads import Downloads
from xorcast_server.files.upstream.index import Index
from xorcast_server.files.upstream.index_file import IndexFile
from xorcast_server.files.upstream.library import Upstream
from xorcast_server.files.upstream.mirrors import Site
from xorcast_server.files.upstream.options import UpstreamOptions
from xorcast_server.files.upstream.purging import Sweeper
from xorcast_server.files.upstream.requester import Requester
from xorcast_server.files.upstream.rules import Policy
from xorcast_server.files.upstream.scopes import index_of
from xorcast_server.files.upstream.spool import Spool

MIN_SPOOLED_CHUNKS = 16


class Shared(NamedTuple):
    """The settings that are the same for all mounts."""

    spool_dir: Path
    spool_size: int
    chunk_size: int
    inline_size: int
    max_stale: float


@contextlib.asynccontextmanager
async def opened(
    mounts: Mapping[str, UpstreamOptions], shared: Shared
) -> AsyncIterator[dict[str, Upstream]]:
    """Both are by prefix."""
    folder, spool_size, chunk_size, inline_size, max_stale = shared
    if spool_size < (least := MIN_SPOOLED_CHUNKS * chunk_size):
        raise UserError(f"--spool-size must hold {MIN_SPOOLED_CHUNKS} chunks: {least:,} bytes")
    async with contextlib.AsyncExitStack() as stack:
        stack.callback(os.close, claim(folder, "spool"))
        spool = Spool(folder, spool_size)
        stack.callback((file := IndexFile(folder / "index.sqlite", spool.give_way)).close)
        sites = {prefix: Site(prefix, options.urls) for prefix, options in mounts.items()}
        indexes: dict[str, Index] = {}
        for prefix, options in mounts.items():
            rules = " ".join([str(chunk_size), *sorted(set(options.ignore_param))])
            indexes[prefix] = index_of(file, sites[prefix].mount, rules)
        sweeper, servers = Sweeper(spool, list(indexes.values())), {}
        for prefix, options in mounts.items():
            connections = Connections(part_of_all(len(mounts)))
            requester = Requester(options, sites[prefix], file.secret, connections)
            stack.push_async_callback(requester.close)
            downloads = Downloads(requester, indexes[prefix], spool, chunk_size)
            stack.push_async_callback(downloads.close)
            policy = Policy(options.fresh_for, options.force_fresh, max_stale, options.rules)
            parts = requester, indexes[prefix], spool, sweeper, downloads
            servers[prefix] = Upstream(options, policy, *parts, inline_size)
            stack.push_async_callback(servers[prefix].close)
        yield servers
