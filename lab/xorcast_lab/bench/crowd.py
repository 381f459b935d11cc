"""A hundred client processes on one machine."""

from xorcast_lab.bench.report import Report, Setup, Table, Target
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
    beyond = (
        max(client["peak_memory_bytes"] - client["cache_bytes"] for client in ran["clients"]) / 1e6
    )
    rows: list[list[object]] = [
        ["", ""],
        ["files verified", f"{ran['verified']:,} of {ran['requests']:,}"],
        ["payload, files a slot", ran["rate"]["payload"]],
        ["simulated", simulated],
        ["most memory of a client beyond its cache, MB", beyond],
        ["memory of the origin, MB", ran["origin"]["peak_memory_bytes"] / 1e6],
        ["fallbacks", ran["fallbacks"]],
    ]
    targets = [
        Target(
            "payload against the simulator, % off",
            abs(ran["rate"]["payload"] / simulated - 1) * 100,
            5,
        ),
        Target("a client's memory beyond its cache, MB", beyond, 100),
    ]
    title = f"{clients} clients on localhost, {slots} slots from empty caches, 256 KiB files."
    return Report({"run": ran}, [Table(title, rows)], targets, ran["failures"])
