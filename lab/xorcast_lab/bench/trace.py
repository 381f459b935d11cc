"""Time and memory to read, tune and simulate a long trace."""

import resource
import sys
import time
from pathlib import Path
from typing import Any

import numpy as np

from xorcast_lab.bench.report import Report, Setup
from xorcast_lab.harness.processes import Children
from xorcast_lab.harness.scratch import scratch_folder
from xorcast_lab.harness.workers.pipe import say
from xorcast_lab.model.settings import Settings
from xorcast_lab.model.simulator import simulate
from xorcast_lab.model.tuning import prepare
from xorcast_lab.traces.replay import ASSIGNMENTS

ROWS = (1_000_000, 10_000_000)
_QUICK_ROWS = (5_000, 50_000)
_FILES, _USERS, _EXPONENT = 100_000, 500_000, 1.0
_CLIENTS, _MEMORY = 30, 1000
_BATCH = 100_000  # rows; a child's peak memory starts at its parent's
_ROW_SIZE = 40  # bytes, at most
_TIMES = ("read_seconds", "tune_seconds", "simulate_seconds", "seconds")


async def measure(setup: Setup) -> Report:
    small, large = _QUICK_ROWS if setup.quick else ROWS
    runs = {rows: await measure_rows(rows, setup) for rows in (small, large)}
    report = Report({"runs": runs})
    title = (
        f"{_FILES:,} files by Zipf's law, {_USERS:,} users, {_CLIENTS} clients, M={_MEMORY}, "
        "coded LRS. Seconds are CPU time."
    )
    table = report.table(title, "rows, --assign", "read", "tune", "simulate", "in all", "peak, MB")
    for rows in runs:
        for assign, run in runs[rows].items():
            peak = round(run["peak_memory_bytes"] / 1e6)
            table.add(f"{rows:,}, {assign}", *(run[key] for key in _TIMES), peak)
    for assign, run in () if setup.quick else runs[large].items():
        growth = run["seconds"] / runs[small][assign]["seconds"] * small / large
        report.at_most(f"{assign}: seconds", run["seconds"], 120)
        report.at_most(f"{assign}: peak memory, GB", run["peak_memory_bytes"] / 1e9, 2)
        report.at_most(f"{assign}: time for a row, long ÷ short trace", growth, 1.25)
    return report


async def measure_rows(rows: int, setup: Setup) -> dict[str, dict[str, Any]]:
    """Each assignment has a process of its own, so that the peak memory is its own."""
    runs = {}
    async with scratch_folder(rows * _ROW_SIZE) as folder, Children() as children:
        path = folder / "zipf.csv"
        with setup.progress(f"{rows:,} rows", 1 + len(ASSIGNMENTS), "steps") as step:
            write_zipf(path, rows)
            step(1)
            for assign in ASSIGNMENTS:
                child = await children.start_module(
                    "the simulator", [], __name__, str(path), assign
                )
                runs[assign] = await child.hear()
                step(1)
    return runs


def write_zipf(path: Path, rows: int) -> None:
    """Ten requests a second, up to a minute out of order."""
    rng = np.random.default_rng(1)
    shares = np.cumsum(np.arange(1, _FILES + 1) ** -_EXPONENT)
    with path.open("w") as file:
        file.write("time,client,file\n")
        for first in range(0, rows, _BATCH):
            count = min(_BATCH, rows - first)
            times = 1_700_000_000 + (first + np.arange(count)) // 10 + rng.integers(60, size=count)
            users = rng.integers(_USERS, size=count)
            files = np.searchsorted(shares, rng.random(count) * shares[-1])
            columns = (times.tolist(), users.tolist(), files.tolist())
            file.writelines(map("{},u{},/files/{}\n".format, *columns))


def _work(path: str, assign: str) -> None:
    """What `xorcast simulate --trace` does."""
    settings = Settings(clients=_CLIENTS, memory=_MEMORY, trace=Path(path), assign=assign)
    workload = settings.workload()
    read = time.process_time()
    experiment = prepare(settings, workload)
    tuned = time.process_time()
    result = simulate(experiment).as_json()
    done = time.process_time()
    unit = 1 if sys.platform == "darwin" else 1024
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit
    say(
        read_seconds=read,
        tune_seconds=tuned - read,
        simulate_seconds=done - tuned,
        seconds=done,
        peak_memory_bytes=peak,
        result=result,
    )


if __name__ == "__main__":
    _work(*sys.argv[1:])
