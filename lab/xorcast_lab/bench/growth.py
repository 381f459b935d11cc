"""What ten times the library, the slots or the file size costs."""

from dataclasses import replace

from xorcast_lab.bench.report import Report, Setup, Table, Target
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
    rows: list[list[object]] = [["", "seconds", "CPU ms a MB", "origin MB", "client MB"]]
    with setup.progress("growth", len(cases), "cases") as step:
        costs = []
        for name, settings in cases.items():
            ran = report.figures[name] = (await run(prepare(settings), RunOptions())).as_json()
            report.failures += ran["failures"]
            processes = [ran["origin"], *ran["clients"]]
            # The work is the bytes that are delivered and the bytes that are sent for them.
            work = ran["bytes"]["requested"] + ran["bytes"]["payload"]
            costs.append(1e9 * sum(one["cpu_seconds"] for one in processes) / work)
            client = max(one["peak_memory_bytes"] - one["cache_bytes"] for one in ran["clients"])
            rows.append(
                [
                    name,
                    ran["seconds"],
                    costs[-1],
                    ran["origin"]["peak_memory_bytes"] / 1e6,
                    client / 1e6,
                ]
            )
            if settings is not base:
                report.targets.append(
                    Target(f"{name}: CPU a byte ÷ base", costs[-1] / costs[0], _NOISE)
                )
            if settings.slots != slots:
                grown = max(
                    one["peak_memory_bytes"] / one["peak_memory_halfway_bytes"] for one in processes
                )
                report.targets.append(Target(f"{name}: peak memory, end ÷ halfway", grown, 1.05))
            step(1)
    title = "4 clients on localhost. A client's memory is its peak beyond its cache."
    report.tables.append(Table(title, rows))
    return report
