"""A hundred client processes on one machine."""

from xorcast_lab.bench.report import Report, Setup, peak_megabytes
from xorcast_lab.harness.runner import RunOptions, run
from xorcast_lab.model.settings import Settings
from xorcast_lab.model.simulator import simulate
from xorcast_lab.model.tuning import prepare


async def measure(setup: Setup) -> Report:
    clients, slots = (6, 3) if setup.quick else (100, 40)
    experiment = prepare(Settings(clients=clients, files=120, memory=30, slots=slots))
    with setup.progress("crowd", len(experiment.workload.files), "files") as step:
        ran = (await run(experiment, RunOptions(), step)).as_json()
    simulated = simulate(experiment).as_json()["rate"]["payload"]
    report, payload = Report({"run": ran}, failures=ran["failures"]), ran["rate"]["payload"]
    origin, beyond = peak_megabytes(ran)
    title = f"{clients} clients on localhost, {slots} slots from empty caches, 256 KiB files."
    table = report.table(title, "", "")
    table.add("files verified", f"{ran['verified']:,} of {ran['requests']:,}")
    table.add("payload, files a slot", payload)
    table.add("simulated", simulated)
    table.add("most memory of a client beyond its cache, MB", beyond)
    table.add("memory of the origin, MB", origin)
    table.add("fallbacks", ran["fallbacks"])
    report.at_most("payload against the simulator, % off", abs(payload / simulated - 1) * 100, 5)
    report.at_most("a client's memory beyond its cache, MB", beyond, 100)
    return report
