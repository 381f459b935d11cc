"""Logs as files, and the real command on them."""

import asyncio
import json
import resource
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from xorcast.errors import XorcastError
from xorcast_lab.harness.deployment import XORCAST

Row = tuple[float, int, str, int]  # seconds, client, name and size
_EPOCH = 1_700_000_000


def write_log(path: Path, rows: Iterable[Row]) -> None:
    with path.open("w") as file:
        file.write("time,client,file,size\n")
        file.writelines(
            f"{_EPOCH + at:.3f},c{who},/{name},{size}\n" for at, who, name, size in rows
        )


async def plan(path: Path, *flags: str) -> tuple[dict[str, Any], float]:
    """What it prints, and its CPU seconds."""
    command = (*XORCAST, "plan", "--json", f"--trace={path}")
    before, pipe = _cpu_seconds(), asyncio.subprocess.PIPE
    child = await asyncio.create_subprocess_exec(*command, *flags, stdout=pipe, stderr=pipe)
    try:
        printed, complaint = await child.communicate()
    finally:
        if child.returncode is None:
            child.kill()
            await child.wait()
    if child.returncode:
        raise XorcastError(f"xorcast plan failed: {complaint.decode(errors='replace')[-500:]}")
    return json.loads(printed), _cpu_seconds() - before


def _cpu_seconds() -> float:
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime
