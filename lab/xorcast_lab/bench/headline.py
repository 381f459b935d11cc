"""The paper's own setting, on real processes, with every byte counted by the kernel."""

from dataclasses import replace
from typing import Any

from xorcast_io.fanout.options import FanOutOptions
from xorcast_lab.bench.report import Report, Setup, wire_error
from xorcast_lab.harness.runner import RunOptions, run
from xorcast_lab.harness.testbed import Link
from xorcast_lab.model.settings import Settings
from xorcast_lab.model.simulator import simulate
from xorcast_lab.model.tuning import prepare

SETTINGS = Settings(
    clients=30, files=1000, memory=250, arrival=0.1, slots=10_000, file_size=256 << 10
)
PAPER_RATE = 3.6  # files a slot, with infinite files and no headers
PAYLOAD_TARGET = 3.4
_PAPER_ALPHA = 1.1  # gives the paper's figures
_QUICK_SLOTS = 30
_WARMUP = 400  # slots; LRU's caches, the slowest to fill, are full after about 290


async def measure(setup: Setup) -> Report:
    experiment = prepare(SETTINGS)
    chosen = replace(SETTINGS, list_size=int(experiment.list_size))
    if setup.quick:
        experiment = prepare(replace(chosen, slots=_QUICK_SLOTS))
    options = RunOptions(FanOutOptions(transport="udp"), testbed=Link())
    with setup.progress("headline", len(experiment.workload.files), "files") as step:
        ran = (await run(experiment, options, step)).as_json()
    warmup, measured = (20, 10) if setup.quick else (_WARMUP, 200)
    simulated = {
        name: _simulate(name, replace(settings, slots=warmup + measured, warmup=warmup), setup)
        for name, settings in {
            "coded LRS, structured": chosen,
            "coded LRS, random": replace(SETTINGS, placement="random", alpha=_PAPER_ALPHA),
            "LRU": replace(SETTINGS, scheme="lru"),
        }.items()
    }
    rate = ran["rate"]
    both = rate["kernel"] + rate["kernel_upstream"]
    report = Report({"run": ran, "simulated": simulated}, failures=ran["failures"])
    report.at_most("own count against the kernel's, % off", wire_error(ran), 2)
    if not setup.quick:  # a short run is mostly warm-up
        report.at_most("payload, files a slot", rate["payload"], PAYLOAD_TARGET)
        report.at_most("kernel, down, files a slot", rate["kernel"], PAPER_RATE)
        report.at_most("kernel, both directions, files a slot", both, PAPER_RATE)
    title = (
        f"Run in the testbed: {experiment.workload.slots:,} slots from empty caches, all "
        f"counted. {ran['verified']:,} of {ran['requests']:,} files verified in "
        f"{ran['seconds']:.0f} s, with {ran['fallbacks']} fallbacks to ws."
    )
    table = report.table(title, "", "files a slot")
    table.add("payload", f"{rate['payload']:.3f}")
    table.add("wire, by xorcast's count", f"{rate['wire']:.3f}")
    table.add("kernel, down", f"{rate['kernel']:.3f}")
    table.add("kernel, both directions", f"{both:.3f}")
    title = (
        f"Simulated, payload only: the same {measured} slots for each, after {warmup} of "
        "warm-up. Compare these with each other, not with the run."
    )
    table = report.table(title, "", "files a slot")
    for name, result in simulated.items():
        table.add(name, result["rate"]["payload"])
    return report


def _simulate(name: str, settings: Settings, setup: Setup) -> dict[str, Any]:
    with setup.progress(f"simulating {name}", settings.slots, "slots") as step:
        return simulate(prepare(settings), step).as_json()
