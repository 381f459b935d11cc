"""--prefetch-list: the files of a web server that stand in for a folder's."""

import asyncio
import logging
import re
from collections.abc import AsyncIterator, Container, Sequence
from pathlib import Path

from xorcast.errors import NotFoundError, UserError, XorcastError
from xorcast.text import decode
from xorcast.wire.http import escaped
from xorcast_server.driver import Driver
from xorcast_server.files.supply import Relayed, refused
from xorcast_server.files.upstream.site import Prefix, checked_target, is_url
from xorcast_server.settings import INLINE_SIZE, ServeSettings
from xorcast_server.upkeep.prefetch import MAX_FILES, prefetch

log = logging.getLogger("xorcast.origin")

MAX_LIST_SIZE = 64 << 20  # bytes
_AT_ONCE = 4
_RETRY_TIME = 10.0


def read_list(path: Path, prefix: Prefix) -> list[str]:
    """Targets. A line is a URL below the prefix, or the rest of one; `#` begins a comment."""
    where = f"--prefetch-list {str(path)!r}"
    try:
        with path.open("rb") as file:
            data = file.read(MAX_LIST_SIZE + 1)
        if len(data) > MAX_LIST_SIZE:
            raise UserError(f"{where} is over {MAX_LIST_SIZE >> 20} MiB")
        text = decode(data)
    except OSError as error:
        raise UserError(f"cannot read {where}: {error.strerror}") from None
    except UnicodeError:
        raise UserError(f"{where} is not UTF-8") from None
    targets: dict[str, None] = {}
    for number, line in enumerate(re.split(r"\r\n|\r|\n", text), 1):
        if not (line := line.partition("#")[0].strip()):
            continue
        target = prefix.target_of(line) if is_url(line) else "/" + escaped(line.removeprefix("/"))
        try:
            targets[checked_target(target or "..")] = None
        except NotFoundError:
            raise UserError(f"line {number} of {where} is not below {prefix}") from None
    if not 0 < len(targets) <= MAX_FILES:
        raise UserError(f"{where} must name from 1 to {MAX_FILES:,} files")
    return list(targets)


async def follow_list(driver: Driver, targets: Sequence[str], settings: ServeSettings) -> None:
    """Until cancelled. The files' sizes give the first share, and then they are prefetched."""
    while not (sizes := await _measure(driver, targets)):
        await asyncio.sleep(_RETRY_TIME)
    if settings.follows_library:
        total = sum(size for size in sizes.values() if size > INLINE_SIZE)
        driver.origin.measured(settings.fixed_share(driver.origin.directory.aim.seats, total))

    async def files(done: Container[bytes]) -> AsyncIterator[tuple[str, int, bytes]]:
        for target, size in sizes.items():
            if size > INLINE_SIZE and target.encode() not in done:
                yield target, size, target.encode()
                await asyncio.sleep(0)

    if settings.prefetch:
        await prefetch(driver, files)


async def _measure(driver: Driver, targets: Sequence[str]) -> dict[str, int]:
    sizes, waiting, problems = dict[str, int](), iter(targets), list[str]()

    async def work() -> None:
        for target in waiting:
            try:
                if isinstance(info := await driver.catalog.info(target), Relayed):
                    raise refused(info)
                sizes[target] = info.size
            except XorcastError as error:
                problems[1:] = [f"{target.partition('?')[0][:200]!r}: {error}"]
            await asyncio.sleep(0)

    await asyncio.gather(*(work() for _ in range(_AT_ONCE)))
    if problems:
        missing = len(targets) - len(sizes)
        log.warning(
            "cannot prefetch %d of %d files, such as %s", missing, len(targets), problems[0]
        )
    return {target: sizes[target] for target in targets if target in sizes}
