"""Made-up logs that are too long for a full replay: the error of the short cuts, and their time."""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from xorcast_lab.bench.plan.forecasts import Row, plan, write_log
from xorcast_lab.bench.report import Report
from xorcast_lab.harness.scratch import scratch_folder

ERROR = 10  # per cent
_CLIENTS = 16
_DAY_ROWS = 30_000  # in which the load rises and falls
_ROW_SIZE = 60  # bytes, at most


def _downloads(files: int, skew: float, sizes: tuple[int, int], peak: float) -> Iterator[Row]:
    """Endless. The load swings between `peak` requests a second and a hundredth of that."""
    rng, now = np.random.default_rng(1), 0.0
    weights, size_of = np.arange(1, files + 1) ** -skew, rng.integers(*sizes, files)
    rates = peak * (0.55 + 0.45 * np.sin(np.linspace(0, 2 * np.pi, _DAY_ROWS))) ** 2
    while True:
        times = now + np.cumsum(rng.exponential(1 / rates))
        clients = rng.integers(_CLIENTS, size=_DAY_ROWS)
        asked, now = rng.choice(files, _DAY_ROWS, p=weights / weights.sum()), times[-1]
        names = (f"files/{file * 7919}.bin" for file in asked.tolist())
        yield from zip(
            times.tolist(), clients.tolist(), names, size_of[asked].tolist(), strict=True
        )


def _viewers(titles: int, segments: int) -> Iterator[Row]:
    """Endless, and in order for each client. Segments play for 2 s, and most leave early."""
    rng = np.random.default_rng(1)
    sizes, clocks = rng.integers(150_000, 350_000, (titles, segments)), np.zeros(_CLIENTS)
    while True:
        client, title = int(clocks.argmin()), int(rng.integers(titles))
        now = clocks[client] + rng.exponential(60)
        yield now, client, f"{title}/index.m3u8", 2000
        for number in range(int(rng.integers(20, segments))):
            now += 2 if number > 2 else 0.1
            yield now, client, f"{title}/segment{number}.ts", int(sizes[title, number])
        clocks[client] = now


class _Log(NamedTuple):
    rows: Callable[[], Iterator[Row]]
    length: int
    cache_size: str
    link_rate: str = "100mbit"


LOGS = {
    "large": _Log(partial(_downloads, 60, 0.5, (10**7, 5 * 10**7), 1.2), 1000, "450MB"),
    "sparse": _Log(partial(_downloads, 20_000, 0.9, (50_000, 250_000), 1), 130_000, "300MB"),
    "busy": _Log(partial(_downloads, 4000, 0.5, (100_000, 250_000), 250), 130_000, "160MB"),
    "viewers": _Log(partial(_viewers, 30, 150), 50_000, "280MB"),
}
_TIMED = _Log(partial(_downloads, 100_000, 0.9, (10**5, 10**8), 10), 10**6, "100GB", "1gbit")


async def _plans(log: _Log, *ways: list[str]) -> list[tuple[dict[str, Any], float]]:
    flags = [
        f"--clients={_CLIENTS}",
        f"--cache-size={log.cache_size}",
        f"--link-rate={log.link_rate}",
    ]
    async with scratch_folder(log.length * _ROW_SIZE) as folder:
        write_log(folder / "log.csv", islice(log.rows(), log.length))
        return [await plan(folder / "log.csv", *flags, *way) for way in ways]


async def measure_error(name: str, report: Report, quick: bool) -> dict[str, Any]:
    log, figures, sizes = LOGS[name]._replace(length=1000) if quick else LOGS[name], {}, []
    headings = "÷ LRU's", "bytes", "busiest hour", "95th percentile", "CPU seconds"
    table = report.table(f"sampled-{name}: {log.length:,} requests", *headings)
    plans = await _plans(log, [], ["--exact"])
    for way, (found, seconds) in zip(("default", "--exact"), plans, strict=True):
        sent, loads = found["bytes_after_warmup"], found["load"]
        peaks = {
            key: loads["xorcast"][key] / max(1, loads["lru"][key])
            for key in ("busiest_hour", "percentile_95")
        }
        figures[way] = {"bytes": sent, "seconds": seconds, "notes": found["notes"]} | peaks
        table.add(way, sent["xorcast"] / sent["lru"], *peaks.values(), seconds)
        sizes.append(sent["xorcast"])
    report.at_most(f"sampled-{name}: % off", 100 * abs(sizes[0] / sizes[1] - 1), ERROR)
    return figures


async def measure_time(report: Report, quick: bool) -> dict[str, Any]:
    counts, seconds = (100, 300) if quick else (10**6, 10**7), []
    log = _TIMED._replace(cache_size="1GB") if quick else _TIMED
    title = "rows: 100,000 files of up to 100 MB by Zipf's law, with the reading"
    table = report.table(title, "rows", "CPU seconds")
    for count in counts:
        ((_, taken),) = await _plans(log._replace(length=count), [])
        seconds.append(taken)
        table.add(f"{count:,}", taken)
    report.at_most("seconds for the shorter log", seconds[0], 60)
    report.at_most("the longer one's time ÷ that", seconds[1] / seconds[0], 12)
    return {"rows": counts, "seconds": seconds}
