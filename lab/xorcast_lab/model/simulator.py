"""The origin's directory on a workload, with no bytes moved."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from xorcast.chunks import NOWHERE, Chunk, Want, digest_of
from xorcast.coding.cost import payload_size
from xorcast.coding.routing import ideal_size
from xorcast.coding.slot import Route
from xorcast.policy.holdings import Delivery
from xorcast_lab.model.experiment import Experiment
from xorcast_lab.model.result import Result
from xorcast_lab.model.workload import Workload

_SURELY_DISTINCT = 8  # bytes; shorter synthetic chunks may be equal, and equal chunks are one


class Chunker(dict[int, list[Chunk]]):
    """Each file's chunks. Real files are hashed; synthetic ones need only a name."""

    def __init__(self, workload: Workload, chunk_size: int) -> None:
        self._workload = workload
        self.chunk_size = chunk_size
        self._library = workload.library()

    def __missing__(self, file: int) -> list[Chunk]:
        name, size = self._workload.name(file), int(self._workload.sizes[file])
        chunks = self[file] = []
        for start in range(0, size, self.chunk_size):
            length = min(self.chunk_size, size - start)
            if self._workload.folder or length < _SURELY_DISTINCT:
                version = self._library.info(name).version
                digest = digest_of(self._library.read(name, version, start, length))
            else:
                digest = b"%d+%d" % (file, start)
            chunks.append(Chunk(digest, length))
        return chunks


def simulate(
    experiment: Experiment,
    progress: Callable[[int], object] = lambda slots: None,
    chunker: Chunker | None = None,
) -> Result:
    workload, directory, placement = (
        experiment.workload,
        experiment.directory(),
        experiment.placement,
    )
    chunks = Chunker(workload, experiment.chunk_size) if chunker is None else chunker
    everyone = (1 << workload.clients) - 1
    result = Result(experiment, np.zeros(workload.slots), np.zeros(workload.slots), 0, 0)

    def deliver(deliveries: Sequence[Delivery]) -> int:
        return sum(payload_size(placement, slot.demands, slot.layouts) for _, slot in deliveries)

    for number, (askers, files) in enumerate(workload):
        if directory.scheme.foresight and experiment.cache_size and number in workload.changes:
            arrivals, leavers = workload.changes[number]
            directory.retire([chunk for file in leavers for chunk in chunks[file]], everyone)
            for chunk in (chunk for file in arrivals for chunk in chunks[file]):
                result.placement += deliver(
                    directory.place(NOWHERE._replace(chunk=chunk), everyone)
                )
        payload, ideal = 0, 0.0
        for requests in _turns(askers, [chunks[file] for file in files]):
            deliveries = directory.serve(requests, everyone)
            payload += deliver(deliveries)
            for _, slot in deliveries:
                ideal += ideal_size(placement, slot)
                result.misses += [demand.route for demand in slot.demands].count(Route.WHOLE)
        result.payload[number], result.ideal[number] = payload, ideal
        for reason in directory.take_reasons():
            result.aims.append((number, directory.aim, reason))
        directory.holdings.take_changes()  # a simulation stores nothing
        progress(1)
    result.moved = directory.moved
    return result


def _turns(askers: list[int], files: list[list[Chunk]]) -> Iterator[list[Want]]:
    """A slot of files takes a turn for each chunk of its longest."""
    for part in range(max(map(len, files))):
        yield [
            Want(asker, 0, chunks[part])
            for asker, chunks in zip(askers, files, strict=True)
            if part < len(chunks)
        ]
