"""Temporary folders that outlive no launcher, and libraries to put in them."""

import asyncio
import contextlib
import shutil
import tempfile
from collections.abc import AsyncIterator, Mapping
from pathlib import Path

from xorcast.errors import UserError
from xorcast.units import format_size
from xorcast_lab.harness.processes import Children
from xorcast_lab.model.synthetic import SyntheticLibrary, synthetic_name

# The pause lets the launcher's other children die first, so that none writes there again.
_SWEEPER = 'cat >/dev/null; sleep 1; rm -rf -- "$1"'
_PIECE = 4 << 20


@contextlib.asynccontextmanager
async def scratch_folder(needed: int = 0) -> AsyncIterator[Path]:
    """A child removes it if we are killed. `needed` is the free space to insist on."""
    parent = tempfile.gettempdir()
    if shutil.disk_usage(parent).free < needed:
        raise UserError(f"this needs {format_size(needed)} free in {parent!r}: set TMPDIR")
    async with Children() as children:
        folder = tempfile.mkdtemp(prefix="xorcast-")
        try:
            await children.start("the sweeper", ["sh", "-c", _SWEEPER, "sh", folder])
            yield Path(folder)
        finally:
            await asyncio.to_thread(shutil.rmtree, folder, ignore_errors=True)


def write_library(folder: Path, sizes: Mapping[str, int], seed: int = 1) -> None:
    """Incompressible files, no two alike."""
    source = SyntheticLibrary(seed)
    folder.mkdir(exist_ok=True)
    for number, (name, size) in enumerate(sizes.items()):
        key = source.info(synthetic_name(number, size)).version
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        with open(folder / name, "wb") as file:
            for start in range(0, size, _PIECE):
                file.write(source.read(name, key, start, min(_PIECE, size - start)))


def folder_size(folder: Path) -> int:
    """The lengths of its files, which may come and go meanwhile."""
    total = 0
    for path in folder.rglob("*"):
        with contextlib.suppress(FileNotFoundError):
            total += path.stat().st_size if path.is_file() else 0
    return total
