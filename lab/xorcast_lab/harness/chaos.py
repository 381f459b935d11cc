"""Seeded faults against a deployment under load, and what its readers saw."""

import asyncio
import contextlib
import random
import signal
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import NamedTuple

from xorcast.errors import XorcastError
from xorcast_io import runtime
from xorcast_lab.harness import mishaps
from xorcast_lab.harness.daemons import Daemon
from xorcast_lab.harness.deployment import Deployment, deploy
from xorcast_lab.harness.mishaps import CHANGING, GROWING, ServedLibrary
from xorcast_lab.harness.reader import Fetch, Outcome, Reader, faults, read_all
from xorcast_lab.harness.scratch import scratch_folder, write_library
from xorcast_lab.harness.testbed import Testbed

SIGNALS = ("kill", "freeze", "restart")
DAMAGES = ("flip", "zero", "truncate", "delete")
HANG_TIME = 30.0  # seconds without a byte, beyond the longest outage
_RETRY_PAUSE = 0.1
_PROBATION = 330.0
_STATE = "damage the state of"


@dataclass(frozen=True)
class ChaosSettings:
    seed: int = 1
    gateways: int = 4
    files: int = 16
    # With a much shorter last chunk, the rate would depend on which chunks meet in a slot.
    file_size: int = 380 << 10
    chunk_size: int = 128 << 10  # a body of several chunks can be cut in the middle
    cycles: int = 1  # each has every kind of fault once
    gap: float = 0.7  # mean seconds between faults
    outages: tuple[float, ...] = (0.2, 1.0)  # seconds that a process stays dead or frozen
    passes: int = 2  # through the library by each reader, to measure a rate
    flags: tuple[str, ...] = ()
    mishaps: bool = False  # also the faults of mishaps.py, and damage to the state
    soaks: int = 0  # further cycles, in which no process ends and memory is watched


class Fault(NamedTuple):
    at: float
    kind: str
    gateway: int | None  # None for the origin
    outage: float
    seed: int


@dataclass
class ChaosResult:
    """Rates are bytes on the link for each byte served."""

    before: float = 0.0
    healing: float = 0.0  # the first pass after the faults, which finds the remaining damage
    after: float = 0.0
    done: Counter[str] = field(default_factory=Counter)  # faults that took effect
    fetches: list[Fetch] = field(default_factory=list)  # among the faults
    failures: list[str] = field(default_factory=list)
    aims: list[str] = field(default_factory=list)  # how chunks were kept, after each rate's pass
    memory: list[list[int]] = field(default_factory=list)  # of each process, after each soak


def schedule(settings: ChaosSettings, soak: bool = False) -> list[Fault]:
    rng, planned, at = random.Random(settings.seed), [], 0.0
    kinds = [(kind, True) for kind in SIGNALS] + [(kind, False) for kind in SIGNALS + DAMAGES]
    if settings.mishaps:
        kinds += [(kind, True) for kind in (_STATE, *mishaps.OF_LIBRARY, *mishaps.OF_PEERS)]
        kinds += [(kind, False) for kind in mishaps.OF_LINK]
    kinds = [kind for kind in kinds if not (soak and kind[0] in ("kill", "restart", _STATE))]
    for _ in range(1 if soak else settings.cycles):
        for kind, at_origin in rng.sample(kinds, len(kinds)):
            at += rng.uniform(0, 2 * settings.gap)
            gateway = None if at_origin else rng.randrange(settings.gateways)
            outage = rng.choice(settings.outages)
            planned.append(Fault(at, kind, gateway, outage, rng.getrandbits(32)))
    return planned


def damage(folder: Path, kind: str, rng: random.Random) -> int:
    """Harm half of the files, whatever they are for. Returns how many."""
    paths, harmed = sorted(path for path in folder.rglob("*") if path.is_file()), 0
    for path in rng.sample(paths, -(-len(paths) // 2)):
        with contextlib.suppress(FileNotFoundError), open(path, "r+b") as file:
            if not (data := file.read()):
                continue
            place = rng.randrange(len(data))
            if kind == "flip":
                file.seek(place)
                file.write(bytes([data[place] ^ 1 << rng.randrange(8)]))
            elif kind == "zero":
                file.seek(0)
                file.write(bytes(len(data)))
            elif kind == "truncate":
                file.truncate(place)
            else:
                path.unlink()
            harmed += 1
    return harmed


async def run_chaos(
    settings: ChaosSettings,
    testbed: Testbed | None = None,
    step: Callable[[int], object] = lambda _: None,
) -> ChaosResult:
    names, result = [f"{number}.bin" for number in range(settings.files)], ChaosResult()
    flags = [
        *(f"--clients={settings.gateways}", f"--chunk-size={settings.chunk_size}", "--prefetch"),
        *(f"--cache-size={settings.files * settings.file_size // 4}", *settings.flags),
    ]
    async with scratch_folder() as folder:
        library, extra = folder / "reference", (GROWING, CHANGING) * settings.mishaps
        write_library(library, dict.fromkeys([*names, *extra], settings.file_size), settings.seed)
        served = ServedLibrary(library, folder) if settings.mishaps else None
        path = served.link if served else library
        async with deploy(path, settings.gateways, flags, testbed) as deployment:

            async def rate(phase: str, passes: int) -> float:
                """The same requests each time."""
                rng = random.Random(settings.seed)
                sequences = [
                    [name for _ in range(passes) for name in rng.sample(names, len(names))]
                    for _ in deployment.gateways
                ]
                sent = await deployment.link_bytes()
                fetches = await read_all(deployment.endpoints, library, sequences)
                sent = await deployment.link_bytes() - sent
                result.failures += [f"{phase}: {fault}" for fault in faults(fetches)]
                status = await deployment.status()
                result.aims.append(f"{status['share']:.2f} + {status['own_part']:.2f}")
                return sent / max(1, sum(fetch.size for fetch in fetches))

            await deployment.settle()
            result.before = await rate("before the faults", settings.passes)
            storms = [schedule(settings)]
            storms += [schedule(replace(settings, seed=-n), True) for n in range(settings.soaks)]
            for number, storm in enumerate(storms):
                await _Storm(settings, deployment, library, served, result).run(storm, names, step)
                for daemon in deployment.daemons:
                    await daemon.ready()
                if number:
                    result.memory.append([daemon.memory() for daemon in deployment.daemons])
            seen = faults(result.fetches, allowed=(Outcome.UNAVAILABLE, Outcome.CUT))
            result.failures += [f"among the faults: {fault}" for fault in seen]
            if settings.mishaps:
                await _await_fanout(deployment)
            result.healing = await rate("just after the faults", 1)
            await deployment.settle(limit=60)
            result.after = await rate("after the faults", settings.passes)
            result.failures += deployment.crashes()
    return result


async def _await_fanout(deployment: Deployment) -> None:
    """A client that has often fallen back is probed again only after minutes."""
    deadline = runtime.now() + _PROBATION
    while runtime.now() < deadline:
        status = await deployment.status()
        if all(client["transport"] == status["transport"] for client in status["clients"]):
            return
        await asyncio.sleep(1)


@dataclass
class _Storm:
    settings: ChaosSettings
    deployment: Deployment
    library: Path
    served: ServedLibrary | None
    result: ChaosResult
    over: bool = False

    async def run(
        self, planned: list[Fault], names: list[str], step: Callable[[int], object]
    ) -> None:
        turns = {daemon: asyncio.Lock() for daemon in self.deployment.daemons}
        link = asyncio.Lock()

        async def strike(fault: Fault) -> None:
            await asyncio.sleep(fault.at)
            daemon = self.deployment.daemons[0 if fault.gateway is None else 1 + fault.gateway]
            if fault.kind in DAMAGES:  # whether its owner is running or not
                harmed = damage(daemon.folder, fault.kind, random.Random(fault.seed))
                self.result.done[f"{fault.kind} a cache file"] += harmed
            elif fault.kind in mishaps.WORDS:
                await self._befall(fault, link)
            else:
                async with turns[daemon]:
                    await self._interrupt(daemon, fault)
            step(1)

        # Each gateway has a reader of whole files and one of ranges.
        readers = [
            asyncio.create_task(self._read(gateway, names, ranged))
            for gateway in self.deployment.gateways
            for ranged in (False, True)
        ]
        if self.served:
            gateway = self.deployment.gateways[0]
            readers.append(asyncio.create_task(self._read_changing(gateway, self.served)))
        strikes = [asyncio.create_task(strike(fault)) for fault in planned]
        try:
            await asyncio.gather(*strikes)
            self.over = True
            await asyncio.gather(*readers)
        finally:
            await runtime.cancel(*strikes, *readers)

    async def _befall(self, fault: Fault, link: asyncio.Lock) -> None:
        if fault.kind in mishaps.OF_PEERS:
            await mishaps.pester(self.deployment, fault.kind, fault.outage)
        elif fault.kind in mishaps.OF_LIBRARY and self.served:
            await self.served.suffer(fault.kind, fault.outage)
        elif testbed := self.deployment.testbed:
            async with link:
                await mishaps.disturb(testbed, fault.kind, fault.gateway or 0, fault.outage)
        else:
            return
        self.result.done[mishaps.WORDS[fault.kind]] += 1

    async def _interrupt(self, daemon: Daemon, fault: Fault) -> None:
        if fault.kind == "freeze":
            daemon.send_signal(signal.SIGSTOP)
            await asyncio.sleep(fault.outage)
            daemon.send_signal(signal.SIGCONT)
        else:
            if fault.kind == "kill":
                await daemon.stop(signal.SIGKILL)
            elif code := await daemon.stop(signal.SIGTERM):
                self.result.failures.append(f"{daemon.name} exited with {code} on SIGTERM")
            if fault.kind == _STATE:
                mishaps.flip_a_bit(daemon.folder / "origin.sqlite", random.Random(fault.seed))
            await asyncio.sleep(fault.outage)
            await daemon.start()
            await daemon.ready()
        self.result.done[
            f"{fault.kind} {'the origin' if fault.gateway is None else 'a client'}"
        ] += 1

    async def _read(self, gateway: Daemon, names: list[str], ranged: bool) -> None:
        rng = random.Random(f"{self.settings.seed} {gateway.name} {ranged}")
        patience = HANG_TIME + max(self.settings.outages)
        with contextlib.closing(Reader(gateway.endpoint, patience)) as reader:
            while not self.over:
                part = range(*sorted(rng.sample(range(self.settings.file_size + 1), 2)))
                name = GROWING if ranged and self.served and rng.random() < 0.2 else None
                before = self.served.absences if self.served else 0
                fetch = await reader.fetch(
                    self.library, name or rng.choice(names), part if ranged else None
                )
                absent = self.served and (before % 2 or before != self.served.absences)
                if absent and fetch.detail == "status 404":
                    fetch = fetch._replace(outcome=Outcome.UNAVAILABLE)
                self.result.fetches.append(fetch)
                if fetch.outcome != Outcome.EXACT:
                    await asyncio.sleep(_RETRY_PAUSE)

    async def _read_changing(self, gateway: Daemon, served: ServedLibrary) -> None:
        """Either version will do, if it is whole."""
        with contextlib.closing(Reader(gateway.endpoint)) as reader:
            while not self.over:
                with contextlib.suppress(XorcastError):
                    began, body = runtime.now(), await reader.page(CHANGING)
                    outcome = Outcome.EXACT if body in served.versions else Outcome.WRONG
                    fetch = Fetch(CHANGING, outcome, len(body), runtime.now() - began)
                    self.result.fetches.append(fetch)
                await asyncio.sleep(_RETRY_PAUSE)
