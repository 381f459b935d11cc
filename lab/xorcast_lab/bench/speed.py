"""Whether the link is the limit: throughput with none, and how busy 100 Mbit/s stays."""

import random
import statistics
from typing import Any

from xorcast_io.fanout.options import FanOutOptions
from xorcast_lab.bench import peers
from xorcast_lab.bench.report import Report, Setup
from xorcast_lab.harness.runner import RunOptions, run
from xorcast_lab.harness.testbed import Link
from xorcast_lab.model.settings import Settings
from xorcast_lab.model.tuning import prepare

RATE = 100e6


async def measure(setup: Setup) -> Report:
    peers.check_installed()
    report = Report()
    for case in setup.each("speed", (_unshaped, _shaped)):
        await case(report, setup.quick)
    return report


async def _unshaped(report: Report, quick: bool) -> None:
    title = "4 receivers, a 1,500-byte MTU and no limit. All but the first run in the testbed."
    table = report.table(title, "", "Mbit/s of payload", "CPU s a Gbit: origin", "each client")
    rates = {}
    for name, link in (("xorcast on loopback", None), ("xorcast", Link())):
        ran = await _run(report, name, 4, 4 if quick else 400, link)
        payload, clients = ran["bytes"]["payload"], ran["clients"]
        rates[name], gigabits = 8 * payload / ran["seconds"], 8 * payload / 1e9
        client = statistics.mean(one["cpu_seconds"] for one in clients) / gigabits
        table.add(name, rates[name] / 1e6, ran["origin"]["cpu_seconds"] / gigabits, client)
    data = random.Random(1).randbytes(min(payload, 200 << 20))
    for name, peer in peers.PEERS.items():
        sent = await peers.transfer(peer, data, 4, Link())
        rates[name] = 8 * len(data) / sent.seconds if sent.seconds and sent.exact == 4 else 0.0
        table.add(name, rates[name] / 1e6 or "failed", "", "")
        report.at_most(f"{name}'s rate ÷ xorcast's", rates[name] / rates["xorcast"], 1)
    report.figures["rates"] = rates
    report.at_most("seconds for 1 Gbit of payload", 1e9 / rates["xorcast"], 1)


async def _shaped(report: Report, quick: bool) -> None:
    ran = await _run(report, "shaped", 16, 2 if quick else 80, Link(RATE))
    busy = 8 * ran["bytes"]["kernel"] / RATE / ran["seconds"]
    processes = [ran["origin"], *ran["clients"]]
    late, held = (
        1000 * max(one[key] for one in processes)
        for key in ("loop_late_seconds", "loop_busy_seconds")
    )
    table = report.table("16 clients behind 100 Mbit/s, with full queues.", "", "")
    table.add("link busy, %", 100 * busy)
    table.add("longest that an event loop was held by its own work, ms", held)
    table.add("longest that one was late, with waiting for a core, ms", late)
    report.at_most("link idle, %", 100 * (1 - busy), 5)
    report.at_most("event loop blocked, ms", held, 50)


async def _run(
    report: Report, name: str, clients: int, slots: int, link: Link | None
) -> dict[str, Any]:
    settings = Settings(
        clients=clients, memory=8, file_size=1 << 20, slots=slots, files=32, arrival=0, list_size=32
    )
    options = RunOptions(FanOutOptions("udp", link.rate if link else None), testbed=link)
    ran = report.figures[name] = (await run(prepare(settings), options)).as_json()
    report.failures += ran["failures"]
    return ran
