"""What a service would save if clients asked together, and the settings that save most."""

import shlex
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Any

import numpy as np

from xorcast.errors import UserError
from xorcast.limits import MAX_CHUNK_SIZE
from xorcast_lab.model.distances import InTurn, Reuse, lru_misses
from xorcast_lab.model.experiment import Experiment
from xorcast_lab.model.settings import DEFAULT_FILES, MAX_MEMORY, Settings
from xorcast_lab.model.simulator import simulate
from xorcast_lab.model.tuning import best_list_size, estimate
from xorcast_lab.model.workload import Workload
from xorcast_server.settings import INLINE_SIZE, MAX_SHARE_DENOMINATOR

WORTHWHILE = 0.05  # of the bytes; a smaller saving is lost in headers and waiting
_CHUNK_SIZES = (256 << 10, 1 << 20, 2 << 20, MAX_CHUNK_SIZE)
_SMALLEST_CHUNK = 16 << 10


@dataclass(frozen=True)
class Forecast:
    """Bytes are payload after the warm-up."""

    experiment: Experiment
    requested: int
    lru: int
    uncoded: float  # whole files, learnt by overhearing
    together: float  # as recommended, when clients ask at the same time
    apart: float  # as recommended, when no two requests ever meet in a slot
    pooled: int  # one LRU cache behind the link, as large as all the clients' together
    tiny: int  # in files that a service does not cache
    adaptive: bool = False  # `together` is the adaptive scheme's, and the share the one it chose

    @property
    def coding_helps(self) -> bool:
        return self.together < (1 - WORTHWHILE) * min(self.uncoded, self.lru)

    @property
    def obstacle(self) -> str:
        """Why coding does not help, if it does not."""
        if self.experiment.settings.clients == 1:
            return "one client has nobody to share a transmission with"
        if self.tiny > self.requested / 2:
            return f"most bytes are in files of at most {INLINE_SIZE} bytes"
        if not self.experiment.cache_size:
            return "there is no cache"
        if self.uncoded > (1 - WORTHWHILE) * self.requested:
            return "files are hardly asked for twice within the caches' reach"
        return "whole files in the caches already catch the repeats"

    @property
    def verdict(self) -> str:
        most = 1 - WORTHWHILE
        if self.coding_helps:
            saving = f"xorcast would send {self.together / self.lru:.0%} of LRU's bytes"
            if most * self.apart > self.lru:
                return f"{saving} while clients ask together, but more than LRU when they do not."
            return f"{saving} while clients ask together."
        reason = self.obstacle
        if self.together < most * self.lru:
            saved = 1 - self.together / self.lru
            return f"Coding would not help: {reason}. Overhearing alone saves {saved:.0%} on LRU."
        return f"Coding would not help: {reason}. An ordinary cache does as well."

    @property
    def command(self) -> str:
        experiment = self.experiment
        share = None if self.adaptive else experiment.share
        return serve_command(experiment, share=share, chunk_size=experiment.chunk_size)

    def as_json(self) -> dict[str, Any]:
        return as_report(self.experiment, self.sizes) | {
            "coding_helps": self.coding_helps,
            "verdict": self.verdict,
            "command": self.command,
        }

    @property
    def sizes(self) -> dict[str, int]:
        return {
            "requested": self.requested,
            "lru": self.lru,
            "pooled": self.pooled,
            "uncoded_lrs": round(self.uncoded),
            "xorcast": round(self.together),
            "xorcast_together": round(self.together),
            "xorcast_apart": round(self.apart),
        }


def as_report(experiment: Experiment, sizes: dict[str, int]) -> dict[str, Any]:
    slots = experiment.workload.slots - experiment.settings.warmup
    unit = max(1, slots * experiment.workload.file_size)
    return {
        "format": 1,
        "settings": experiment.as_json(),
        "bytes_after_warmup": sizes,
        "rate": {name: size / unit for name, size in sizes.items()},
    }


def serve_command(
    experiment: Experiment,
    share: Fraction | None = None,
    chunk_size: int | None = None,
    link_rate: float | None = None,
) -> str:
    flags = {
        "clients": experiment.settings.clients,
        "cache-size": _exact_size(experiment.cache_size),
        "share": None if share is None else share.limit_denominator(MAX_SHARE_DENOMINATOR),
        "chunk-size": chunk_size and _exact_size(chunk_size),
        "link-rate": link_rate and f"{link_rate / 1e6:.6f}".rstrip("0").rstrip(".") + "mbit",
    }
    words = (f"--{flag} {value}" for flag, value in flags.items() if value is not None)
    return f"xorcast serve {shlex.quote(str(experiment.settings.library or 'DIR'))} " + " ".join(
        words
    )


def long_enough(settings: Settings) -> Settings:
    """A model whose length was left open gets enough slots for private caches to settle."""
    if settings.slots or settings.trace:
        return settings
    files = settings.files or DEFAULT_FILES
    return replace(settings, slots=min(max(3000, 10 * files), 3_000_000 // settings.clients))


def forecast(settings: Settings, workload: Workload, cache_size: int | None = None) -> Forecast:
    """Everything comes from stack distances, so the time does not grow with the files' sizes."""
    if cache_size is not None:
        if (memory := cache_size / max(1, workload.file_size)) > MAX_MEMORY:
            raise UserError(f"--cache-size must be at most {MAX_MEMORY:,} times the file size")
        settings = replace(settings, memory=memory)
    if settings.scheme == "adaptive":
        return _adapted(forecast(replace(settings, scheme="coded-lrs"), workload))
    warmup = settings.warmup
    measured = workload.sizes[workload.files[workload.starts[warmup] :]]
    tiny = int(measured.sum(where=measured <= INLINE_SIZE))
    cached = replace(workload, sizes=np.where(workload.sizes > INLINE_SIZE, workload.sizes, 0))
    reuse = Reuse(cached, warmup)

    def best_for(chunk_size: int) -> tuple[float, Experiment]:
        trial = replace(settings, chunk_size=chunk_size)
        size = best_list_size(trial, cached, reuse) if settings.memory and reuse.requested else 0
        if (longest := Experiment.of(trial, cached, 0).longest_list) is not None:
            size = min(size, int(longest))
        experiment = Experiment.of(trial, cached, size, "same-requests")
        return estimate(experiment, reuse), experiment

    largest = max(_SMALLEST_CHUNK, int(workload.sizes.max()))
    sizes = sorted({min(size, largest) for size in _CHUNK_SIZES})
    together, experiment = best_for(sizes[0])
    for size in sizes[1:]:
        # Larger chunks delay the first byte, so they have to earn their place.
        cost, larger = best_for(size)
        if cost < 0.98 * together or not experiment.list_fits:
            together, experiment = cost, larger
    experiment.check_list("a service could not fill so large a cache")
    whole = Experiment.of(experiment.settings, cached, 0, "same-requests")
    uncoded = estimate(whole, reuse)
    if together > (1 - WORTHWHILE) * uncoded:
        together, experiment = uncoded, whole
    # Alone, the second asker of a file finds what the first has left in the caches.
    alone = InTurn(cached, warmup)
    return Forecast(
        experiment,
        int(measured.sum()),
        lru_misses(workload, warmup, experiment.cache_size),
        uncoded + tiny,
        together + tiny,
        reuse.requested - float(experiment.share) * alone.hit_bytes(experiment.capacity) + tiny,
        int(measured.sum())
        - (InTurn(workload, warmup) if tiny else alone).hit_bytes(
            settings.clients * experiment.cache_size
        ),
        tiny,
    )


def _adapted(fixed: Forecast) -> Forecast:
    """Stack distances cannot tell what a gate does, so the scheme is simulated."""
    settings, workload = (
        replace(fixed.experiment.settings, scheme="adaptive"),
        fixed.experiment.workload,
    )
    result = simulate(Experiment.of(settings, workload, 0))
    share = result.aims[-1][1].share if result.aims else 1
    alone = InTurn(workload, settings.warmup)  # for lone requests it keeps whole chunks
    return replace(
        fixed,
        experiment=Experiment.of(settings, workload, int(settings.memory / share)),
        together=float(result.payload[settings.warmup :].sum()) + fixed.tiny,
        apart=fixed.requested - alone.hit_bytes(fixed.experiment.cache_size),
        adaptive=True,
    )


def _exact_size(size: int) -> str:
    for unit, power in (("GiB", 30), ("MiB", 20), ("KiB", 10)):
        if size and size % (1 << power) == 0:
            return f"{size >> power}{unit}"
    return str(size)
