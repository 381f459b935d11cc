"""Who asks for which file in which slot."""

import random
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from xorcast.errors import UserError
from xorcast_lab.model.synthetic import SyntheticLibrary, synthetic_name
from xorcast_server.files.library import Folder, Library

Integers = NDArray[np.int64]
Change = tuple[list[int], list[int]]  # files that become popular, and files that no longer are

MAX_REQUESTS = 200_000_000
MAX_FILE_SIZE = 1 << 40
DEFAULT_FILE_SIZE = 256 << 10


@dataclass(frozen=True)
class TraceSummary:
    """What became of a trace. Each of its rows is a request or is skipped."""

    format: str
    rows: int
    skipped: dict[str, int]  # rows, by cause
    first_unreadable: str | None  # a file and a line
    users: int  # 0 where the trace names none
    sized_files: int  # those whose size the trace gives
    first_time: int  # seconds since 1970
    last_time: int
    shuffled: bool  # within each day
    resolution: float  # of the times, in seconds; 0 where they are absent
    fields: dict[str, str]  # the field that each role was read from
    warnings: list[str]


@dataclass(frozen=True)
class Workload:
    """Requests in order. Within a slot they are ordered by client, and no client asks twice."""

    clients: int
    askers: NDArray[np.int32]
    files: NDArray[np.int32]
    starts: Integers  # the first request of each slot, and then the number of requests
    sizes: Integers  # of each file
    file_size: int  # the unit of rates and of memory
    popular: int  # the paper's N
    seed: int
    changes: dict[int, Change] = field(default_factory=dict)  # before a slot
    folder: Path | None = None
    names: Sequence[str] = ()  # of the folder's files
    trace: TraceSummary | None = None

    @property
    def slots(self) -> int:
        return len(self.starts) - 1

    def __iter__(self) -> Iterator[tuple[list[int], list[int]]]:
        """Each slot's clients and their files."""
        for first, last in pairwise(self.starts.tolist()):
            yield self.askers[first:last].tolist(), self.files[first:last].tolist()

    def slot_numbers(self) -> Integers:
        return np.repeat(np.arange(self.slots), np.diff(self.starts))

    def name(self, file: int) -> str:
        return self.names[file] if self.folder else synthetic_name(file, int(self.sizes[file]))

    def library(self) -> Library:
        return open_library(self.folder, self.seed)


def open_library(folder: Path | None, seed: int) -> Library:
    return Folder(folder) if folder else SyntheticLibrary(seed)


def paper_model(
    clients: int, files: int, arrival: float, slots: int, file_size: int, seed: int
) -> Workload:
    """N popular files, one of which a new one replaces with probability p before each slot."""
    if clients > files:
        raise UserError(
            f"the paper's model needs at least as many files as clients, not {files} for {clients}"
        )
    requests, changes, total = _draw(clients, files, None, arrival, slots, seed)
    return _lockstep(clients, requests, np.full(total, file_size), file_size, files, seed, changes)


def folder_model(
    folder: Path,
    clients: int,
    files: int | None,
    arrival: float,
    slots: int,
    file_size: int | None,
    seed: int,
) -> Workload:
    """The same model on real files. A file that is not popular now takes the leaver's place."""
    found = sorted(Folder(folder).walk())
    if not found:
        raise UserError(f"{str(folder)!r} holds no files")
    sizes = np.array([size for _, size in found], np.int64)
    popular = min(files or len(found), len(found))
    requests, changes, _ = _draw(clients, popular, len(found), arrival, slots, seed)
    unit = file_size or max(1, -(-int(sizes.sum()) // len(sizes)))
    workload = _lockstep(clients, requests, sizes, unit, popular, seed, changes)
    return replace(workload, folder=folder.resolve(), names=[name for name, _ in found])


def _draw(
    clients: int, popular: int, supply: int | None, arrival: float, slots: int, seed: int
) -> tuple[NDArray[np.int32], dict[int, Change], int]:
    """Requests as slots × clients, the changes, and how many files there are in all."""
    if slots * clients > MAX_REQUESTS:
        raise UserError(f"a workload has at most {MAX_REQUESTS:,} requests")
    rng = random.Random(seed)
    files = rng.sample(range(supply), supply) if supply else list(range(popular))
    current, resting, total = files[:popular], files[popular:], len(files)
    changes: dict[int, Change] = {0: (list(current), [])}
    requests = np.empty((slots, clients), np.int32)
    for slot in range(slots):
        if slot and rng.random() < arrival and (resting or not supply):
            place = rng.randrange(popular)
            leaver = current[place]
            if supply:
                other = rng.randrange(len(resting))
                current[place], resting[other] = resting[other], leaver
            else:
                current[place], total = total, total + 1
            changes[slot] = ([current[place]], [leaver])
        enough = clients <= popular
        requests[slot] = rng.sample(current, clients) if enough else rng.choices(current, k=clients)
    return requests, changes, total


def _lockstep(
    clients: int,
    requests: NDArray[np.int32],
    sizes: Integers,
    file_size: int,
    popular: int,
    seed: int,
    changes: dict[int, Change],
) -> Workload:
    askers = np.tile(np.arange(clients, dtype=np.int32), len(requests))
    starts = np.arange(len(requests) + 1) * clients
    return Workload(
        clients, askers, requests.ravel(), starts, sizes, file_size, popular, seed, changes
    )
