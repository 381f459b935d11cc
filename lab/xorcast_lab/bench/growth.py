"""What ten times the library, the slots or the file size costs."""

from dataclasses import replace

from xorcast_lab.bench.report import Report, Setup, peak_megabytes
from xorcast_lab.harness.runner import RunOptions, run
from xorcast_lab.model.settings import Settings
from xorcast_lab.model.tuning import prepare

_NOISE = 1.25  # how far two runs' times may differ for no reason


async def measure(setup: Setup) -> Report:
    slots = 4 if setup.quick else 300
    base = Settings(clients=4, files=20, memory=5, slots=slots, alpha=1.1, file_size=128 << 10)
    cases = {
        "base": base,
        "library × 10": replace(base, files=200, memory=50),
        "slots × 10": replace(base, slots=10 * slots),
        "file size × 10": replace(base, file_size=10 * (128 << 10)),
    }
    report = Report()
    title = "4 clients on localhost. A client's memory is its peak beyond its cache."
    table, costs = report.table(title, "", "seconds", "CPU ms a MB", "origin MB", "client MB"), []
    for name, settings in setup.each("growth", cases.items()):
        ran = report.figures[name] = (await run(prepare(settings), RunOptions())).as_json()
        report.failures += ran["failures"]
        processes = [ran["origin"], *ran["clients"]]
        # The work is the bytes that are delivered and the bytes that are sent for them.
        work = ran["bytes"]["requested"] + ran["bytes"]["payload"]
        costs.append(1e9 * sum(one["cpu_seconds"] for one in processes) / work)
        table.add(name, ran["seconds"], costs[-1], *peak_megabytes(ran))
        if settings is not base:
            report.at_most(f"{name}: CPU a byte ÷ base", costs[-1] / costs[0], _NOISE)
        if settings.slots != slots:
            grown = max(p["peak_memory_bytes"] / p["peak_memory_halfway_bytes"] for p in processes)
            report.at_most(f"{name}: peak memory, end ÷ halfway", grown, 1.05)
    return report
