"""What a user asks of an experiment, checked once for every command."""

import dataclasses
import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from xorcast.errors import UserError
from xorcast.limits import MAX_CHUNK_SIZE, MAX_LISTED, MAX_PACKETS, MAX_SEATS
from xorcast.placement.choose import PLACEMENTS
from xorcast.policy.schemes import SCHEMES
from xorcast_lab.model.workload import (
    DEFAULT_FILE_SIZE,
    MAX_FILE_SIZE,
    Workload,
    folder_model,
    paper_model,
)
from xorcast_lab.traces import Trace, read_trace
from xorcast_lab.traces.replay import ASSIGNMENTS, replay

DEFAULT_FILES = 40
DEFAULT_SLOTS = 300
MAX_MEMORY = 10**9
_TUNING = ("alpha", "list_size", "max_packets", "placement")


def parse_years(text: str) -> tuple[int, int]:
    """'2012-2013', '2012', or '2012-' for that year and later."""
    if not (match := re.fullmatch(r"(\d{4})(?:([-–])(\d{4})?)?", text.replace(" ", ""))):
        raise UserError(f"{text!r} is no range of years, like 2012-2013")
    return int(match[1]), int(match[3] or (9999 if match[2] else match[1]))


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
    trace: Path | None = None
    titles: Path | None = None
    released: tuple[int, int] | None = None  # the first and the last year
    year: int | None = None
    assign: str = "user"
    more_traces: tuple[Path, ...] = ()  # merged with `trace` by time
    fields: str | None = None
    log_format: str | None = None

    def __post_init__(self) -> None:
        for name, least, most in (
            ("clients", 1, MAX_SEATS),
            ("memory", 0, MAX_MEMORY),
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
        for name, known in (
            ("scheme", SCHEMES),
            ("placement", PLACEMENTS),
            ("assign", ASSIGNMENTS),
        ):
            if getattr(self, name) not in known:
                raise UserError(f"--{name} must be one of {', '.join(known)}")
        if self.alpha is not None and self.list_size is not None:
            raise UserError("give --alpha or --list-size, not both")
        if SCHEMES[self.scheme].adaptive:
            for name in _TUNING:
                if getattr(self, name) != getattr(Settings, name):
                    flag = name.replace("_", "-")
                    raise UserError(f"--scheme adaptive tunes itself, and takes no --{flag}")
        self._check_trace()

    def for_scheme(self, scheme: str) -> "Settings":
        """The same with another scheme, and without the flags that it does not take."""
        unset = {name: getattr(Settings, name) for name in _TUNING if SCHEMES[scheme].adaptive}
        return dataclasses.replace(self, scheme=scheme, **unset)

    def _check_trace(self) -> None:
        model = ("library", "files", "arrival")
        trace = ("titles", "released", "year", "assign", "more_traces", "fields", "log_format")
        for name in model if self.trace else trace:
            if getattr(self, name) != getattr(Settings, name):
                flag = name.replace("_", "-")
                raise UserError(f"--{flag} {'does not go with' if self.trace else 'needs'} --trace")
        if self.year is not None and not 1900 <= self.year <= 9998:
            raise UserError(f"--year must be from 1900 to 9998, not {self.year}")
        if self.released and self.released[0] > self.released[1]:
            raise UserError("--released takes the earlier year first")

    def _check_warmup(self, slots: int) -> None:
        if self.warmup >= slots:
            raise UserError(f"--warmup {self.warmup} leaves none of the {slots} slots to measure")

    def read_trace(self, progress: Callable[[int], object] = lambda size: None) -> Trace:
        """`progress` is told of the trace's bytes as they are read."""
        assert self.trace
        return read_trace(
            self.trace,
            self.titles,
            self.released,
            self.year,
            self.seed,
            progress,
            more=self.more_traces,
            fields=self.fields,
            log_format=self.log_format,
        )

    def workload(self, trace: Trace | None = None) -> Workload:
        """A trace that is already in memory is not read again."""
        if trace or self.trace:
            trace = trace or self.read_trace()
            made = replay(trace, self.clients, self.assign, self.slots, self.file_size, self.seed)
            self._check_warmup(made.slots)
            return made
        slots = self.slots or DEFAULT_SLOTS
        self._check_warmup(slots)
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
        } | {"more_traces": [str(path) for path in self.more_traces] or None}
