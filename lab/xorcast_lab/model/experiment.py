"""A workload and a scheme with nothing left to choose, ready to be simulated or run."""

from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from typing import Literal

from xorcast.chunks import count_chunks
from xorcast.errors import UserError
from xorcast.limits import LARGE_CHUNK_SIZE, MAX_LISTED
from xorcast.placement.choose import choose_placement
from xorcast.placement.layout import Placement
from xorcast.policy.directory import Directory
from xorcast.policy.schemes import SCHEMES
from xorcast.units import format_size
from xorcast_lab.model.settings import Settings
from xorcast_lab.model.workload import Workload

TunedOn = Literal["other-seed", "same-requests"]  # which requests chose N′


@dataclass(frozen=True)
class Experiment:
    settings: Settings
    workload: Workload
    list_size: Fraction  # the paper's N′; never less than the memory
    tuned_on: TunedOn | None = None

    @classmethod
    def of(
        cls, settings: Settings, workload: Workload, list_size: int, tuned_on: TunedOn | None = None
    ) -> "Experiment":
        least = _exact(settings.memory, workload.file_size)
        return cls(settings, workload, max(Fraction(list_size), least), tuned_on)

    @cached_property
    def memory(self) -> Fraction:
        return _exact(self.settings.memory, self.workload.file_size)

    @property
    def share(self) -> Fraction:
        return self.memory / self.list_size if self.memory else self.memory

    @property
    def cache_size(self) -> int:
        return int(self.memory * self.workload.file_size)

    @property
    def capacity(self) -> int:
        return int(self.list_size * self.workload.file_size)

    @cached_property
    def chunk_size(self) -> int:
        """Unless it is set: files of one size are cut into equal chunks of at most 1 MiB."""
        if self.settings.chunk_size:
            return self.settings.chunk_size
        largest = max(1, int(self.workload.sizes.max()))
        if self.workload.sizes.min() == largest:
            return -(-largest // count_chunks(largest, LARGE_CHUNK_SIZE))
        return min(largest, LARGE_CHUNK_SIZE)

    @cached_property
    def placement(self) -> Placement:
        settings = self.settings
        return choose_placement(
            settings.placement,
            settings.clients,
            self.share,
            self.chunk_size,
            settings.seed,
            settings.max_packets,
        )

    @cached_property
    def longest_list(self) -> Fraction | None:
        """The N′ at which files of the usual mix fill a cache list; None if all fit in one."""
        sizes = self.workload.sizes
        chunks = int((-(-sizes // self.chunk_size)).sum())
        if chunks <= MAX_LISTED:
            return None
        return Fraction(MAX_LISTED * int(sizes.sum()), chunks * self.workload.file_size)

    @property
    def list_fits(self) -> bool:
        return self.longest_list is None or self.list_size <= self.longest_list

    def check_list(self, remedy: str) -> None:
        """The directory would cut a longer list short, and N′ would be untrue."""
        if not self.list_fits:
            raise UserError(
                f"a cache list holds at most {MAX_LISTED:,} chunks, which is "
                f"{int(self.longest_list or 0):,} files in chunks of {format_size(self.chunk_size)}"
                f", not {round(self.list_size):,}: {remedy}"
            )

    def check_files(self) -> None:
        largest = int(self.workload.sizes.max())
        if (chunks := count_chunks(largest, self.chunk_size)) > MAX_LISTED:
            raise UserError(
                f"a file has at most {MAX_LISTED:,} chunks, and one of {format_size(largest)} "
                f"would have {chunks:,}: raise --chunk-size, or use smaller files"
            )

    def directory(self) -> Directory:
        memory = self.memory * self.workload.file_size
        return Directory(SCHEMES[self.settings.scheme], self.placement, memory)

    def as_json(self) -> dict[str, object]:
        """The settings, with every choice filled in."""
        workload, size = self.workload, self.list_size
        return self.settings.as_json() | {
            "files": workload.popular,
            "file_size": workload.file_size,
            "slots": workload.slots,
            "list_size": int(size) if size.denominator == 1 else float(size),
            "alpha": float(size / workload.popular),
            "tuned_on": self.tuned_on,
            "share": float(self.share),
            "cache_size": self.cache_size,
            "chunk_size": self.chunk_size,
            "layers": [
                {"family": shape.family, "parameters": shape.parameters, "packets": shape.packets}
                | {"width": width}
                for shape, width, _, _ in self.placement.cut(self.chunk_size)
            ],
        }


def _exact(memory: float, file_size: int) -> Fraction:
    """What the float stands for: whole bytes if it was made from them, or else a plain fraction."""
    if file_size and (size := round(memory * file_size)) / file_size == memory:
        return Fraction(size, file_size)
    return Fraction(memory).limit_denominator(10_000)
