"""What the log says of a long list: that its disk is too small, and how long work is getting on."""

import asyncio
import logging
from pathlib import Path

from xorcast.policy.directory import Directory
from xorcast.units import format_size

log = logging.getLogger("xorcast.origin")

_INTERVAL = 10.0
_PACKAGE = 100_000  # bytes in a small chunk


def warn_if_out_of_reach(directory: Directory, cache_size: int, folder: Path) -> None:
    holdings, placement = directory.holdings, directory.placement
    chunks = directory.shelving.longest
    small = min(_PACKAGE, placement.chunk_size)
    if holdings.shelf and 0 < (reach := int(chunks * small * placement.share)) < cache_size:
        log.warning(
            "the disk of %r has room for a list of %s chunks, so at a share of %.1f%% files of %s "
            "fill only %s of --cache-size, and large files %s: give --state-dir more room, or "
            "for large files raise --chunk-size",
            str(folder),
            f"{chunks:,}",
            100 * placement.share,
            format_size(small),
            format_size(reach),
            format_size(min(cache_size, int(chunks * placement.chunk_size * placement.share))),
        )


async def tell_progress(directory: Directory) -> None:
    """Until cancelled."""
    shelving, told = directory.shelving, False
    while True:
        work = []
        if excess := shelving.excess:
            work.append(f"{format_size(excess)} have yet to leave each cache")
        if shelving.unshelved > shelving.working_set // 8:
            work.append(f"{shelving.unshelved:,} listed chunks have yet to move to the shelf")
        if work or told:
            log.info("%s", "; ".join(work) or "the list is in order")
        told = bool(work)
        await asyncio.sleep(_INTERVAL)
