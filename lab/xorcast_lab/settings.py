"""What a user asks of an experiment, checked once for every command."""

import dataclasses
from dataclasses import dataclass
from pathlib import Path

from xorcast.errors import UserError
from xorcast.layouts import PLACEMENTS
from xorcast.limits import MAX_CHUNK_SIZE, MAX_LISTED, MAX_PACKETS, MAX_SEATS
from xorcast.schemes import SCHEMES
from xorcast_lab.workload import Workload, folder_model, paper_model

DEFAULT_FILES = 40
DEFAULT_FILE_SIZE = 256 << 10
DEFAULT_SLOTS = 300
MAX_FILE_SIZE = 1 << 40


@dataclass(frozen=True)
class Settings:
    """None stands for "choose it"."""

    clients: int = 8
    memory: float = 10
    file_size: int | None = None
    slots: int | None = None
    warmup: int = 0
    seed: int = 1
    files: int | None = None
    arrival: float = 0.1
    library: Path | None = None
    scheme: str = "coded-lrs"
    placement: str = "structured"
    alpha: float | None = None
    list_size: int | None = None
    chunk_size: int | None = None
    max_packets: int | None = None

    def __post_init__(self) -> None:
        for name, least, most in (
            ("clients", 1, MAX_SEATS),
            ("memory", 0, 10**9),
            ("file_size", 0, MAX_FILE_SIZE),
            ("slots", 1, 10**8),
            ("warmup", 0, 10**8),
            ("seed", 0, 2**62),
            ("files", 1, MAX_LISTED),
            ("arrival", 0, 1),
            ("alpha", 0.001, 1000),
            ("list_size", 1, MAX_LISTED),
            ("chunk_size", 1, MAX_CHUNK_SIZE),
            ("max_packets", 1, MAX_PACKETS),
        ):
            value = getattr(self, name)
            if value is not None and not least <= value <= most:
                flag = name.replace("_", "-")
                raise UserError(f"--{flag} must be from {least:,} to {most:,}, not {value}")
        for name, known in (("scheme", SCHEMES), ("placement", PLACEMENTS)):
            if getattr(self, name) not in known:
                raise UserError(f"--{name} must be one of {', '.join(known)}")
        if self.alpha is not None and self.list_size is not None:
            raise UserError("give --alpha or --list-size, not both")

    def workload(self) -> Workload:
        slots = self.slots or DEFAULT_SLOTS
        if self.warmup >= slots:
            raise UserError(f"--warmup {self.warmup} leaves none of the {slots} slots to measure")
        if self.library:
            return folder_model(
                self.library,
                self.clients,
                self.files,
                self.arrival,
                slots,
                self.file_size,
                self.seed,
            )
        size = DEFAULT_FILE_SIZE if self.file_size is None else self.file_size
        files = self.files or DEFAULT_FILES
        return paper_model(self.clients, files, self.arrival, slots, size, self.seed)

    def as_json(self) -> dict[str, object]:
        return {
            name: str(value) if isinstance(value, Path) else value
            for name, value in dataclasses.asdict(self).items()
        }
