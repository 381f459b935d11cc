"""The memory and the disk that a trace may take."""

import contextlib
import os
import re
import shutil
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path

from xorcast.units import format_size
from xorcast_lab.traces.text import Text

STANDARD_INPUT = Path("-")
MAX_PIPED = 64 << 30
_BLOCK = 1 << 20
_EARLY = 16  # blocks, after which a stream must have shown its format
_GROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def free_memory() -> int:
    """Linux kills a process that takes more, so that no MemoryError would tell of it."""
    limits = [sys.maxsize]
    with contextlib.suppress(AttributeError, OSError, ValueError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with contextlib.suppress(OSError):
        found = re.findall(r"MemAvailable: *(\d+)", Path("/proc/meminfo").read_text())
        limits += [int(size) << 10 for size in found]
    for path in _GROUP_LIMITS:
        with contextlib.suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text()))
    return min(limits)


def is_stream(path: Path) -> bool:
    with contextlib.suppress(OSError):
        return path == STANDARD_INPUT or path.is_fifo()
    return False


@contextlib.contextmanager
def copied(
    path: Path, check: Callable[[Text], object], progress: Callable[[int], object]
) -> Iterator[Text]:
    """A pipe's content as a file, since a value in doubt has its column read again.

    `check` sees the start of a long one, and may refuse it.
    """
    piped = path == STANDARD_INPUT
    text = Text(path, "standard input" if piped else repr(str(path)))
    if piped and (sys.stdin is None or sys.stdin.isatty()):
        raise text.error("is no pipe or file: send the log into it")
    with contextlib.ExitStack() as stack:
        try:
            copy = stack.enter_context(tempfile.NamedTemporaryFile(prefix="xorcast-"))
            stream = sys.stdin.buffer if piped else stack.enter_context(path.open("rb"))
            text = Text(Path(copy.name), text.label)
            limit, blocks = min(MAX_PIPED, shutil.disk_usage(copy.name).free // 2), 0
            while block := stream.read(_BLOCK):
                if copy.tell() + len(block) > limit:
                    raise text.error(
                        f"is longer than the {format_size(limit)} that a temporary copy may take: "
                        "send it compressed, or name a file"
                    )
                copy.write(block)
                copy.flush()
                progress(len(block))
                if (blocks := blocks + 1) == _EARLY:
                    check(text)
        except OSError as error:
            raise text.error(f"cannot be copied to a temporary file: {error.strerror}") from None
        yield text
