"""What repair costs on a lossy link, beside two multicast programs that move as many bytes."""

import asyncio
import random
from dataclasses import asdict
from typing import Any

from xorcast.errors import XorcastError
from xorcast.units import format_size
from xorcast_io import runtime
from xorcast_io.fanout.options import FanOutOptions
from xorcast_lab.bench import peers
from xorcast_lab.bench.report import Report, Setup, wire_error
from xorcast_lab.harness.runner import RunOptions, run, run_in
from xorcast_lab.harness.testbed import Link, open_testbed
from xorcast_lab.model.experiment import Experiment
from xorcast_lab.model.settings import Settings
from xorcast_lab.model.simulator import simulate
from xorcast_lab.model.tuning import prepare

CLIENTS = 8
RATE = 100e6
TARGETS = {0.0: 1.06, 0.01: 1.09, 0.05: 1.16}  # for each loss, the kernel's bytes ÷ payload
HEAVY_LOSS = 0.3
_FANOUT = FanOutOptions(transport="udp", link_rate=RATE)


async def measure(setup: Setup) -> Report:
    peers.check_installed()
    experiment = prepare(Settings(clients=CLIENTS, slots=4 if setup.quick else 64))
    payload = int(simulate(experiment).payload.sum())
    data = random.Random(1).randbytes(payload)
    report = Report({"payload": payload, "cases": []})
    title = (
        f"{format_size(payload)} of payload to {CLIENTS} receivers at {RATE / 1e6:.0f} Mbit/s. "
        f"With no headers and no loss it would take {8 * payload / RATE:.2f} s."
    )
    table = report.table(title, "", "kernel ÷ payload", "seconds", "exact", "fallbacks")

    def add(case: str, ran: dict[str, Any]) -> float:
        ratio: float = ran["bytes"]["kernel"] / ran["bytes"]["payload"]
        exact = f"{ran['verified']} of {ran['requests']}"
        table.add(f"{case}, xorcast", f"{ratio:.3f}", ran["seconds"], exact, ran["fallbacks"])
        report.figures["cases"].append({"case": case, "program": "xorcast", "ratio": ratio} | ran)
        report.fail(case, ran["failures"])
        return ratio

    errors = []
    with setup.progress("loss", len(TARGETS) + 2, "cases") as step:
        for loss, limit in TARGETS.items():
            case, link = f"{loss:.0%} loss", Link(RATE, loss)
            ran = await _xorcast(experiment, link)
            errors.append(wire_error(ran))
            report.at_most(f"{case}: kernel ÷ payload", add(case, ran), limit)
            for name, peer in peers.PEERS.items():
                sent = await peers.transfer(peer, data, CLIENTS, link)
                ratio, exact = sent.kernel / payload, f"{sent.exact} of {CLIENTS}"
                label = name if sent.attempts == 1 else f"{name} (attempt {sent.attempts})"
                table.add(f"{case}, {label}", f"{ratio:.3f}", sent.seconds or "failed", exact)
                figures = {"case": case, "program": name, "ratio": ratio} | asdict(sent)
                report.figures["cases"].append(figures)
                if name == "uftp" and sent.seconds:
                    report.at_most(f"{case}: time ÷ uftp's", ran["seconds"] / sent.seconds, 1)
            step(1)
        add(f"{HEAVY_LOSS:.0%} loss", await _xorcast(experiment, Link(RATE, HEAVY_LOSS)))
        step(1)
        add("one client cut off", await _with_cut(experiment, payload // 3))
        step(1)
    report.at_most("own count against the kernel's, most % off", max(errors), 2)
    return report


async def _xorcast(experiment: Experiment, link: Link) -> dict[str, Any]:
    return (await run(experiment, RunOptions(_FANOUT, testbed=link))).as_json()


async def _with_cut(experiment: Experiment, after: int) -> dict[str, Any]:
    """One client stops hearing multicast for good, once so many bytes have crossed the link."""
    async with open_testbed(CLIENTS, Link(RATE)) as testbed:
        running = asyncio.create_task(run_in(testbed, experiment, _FANOUT))
        try:
            while testbed.counters().down < after and not running.done():
                await asyncio.sleep(0.01)
            await testbed.cut_multicast(0)
            ran = (await running).as_json()
        finally:
            await runtime.cancel(running)
        if not await testbed.dropped(0):
            raise XorcastError("no multicast was sent after the cut, so the case shows nothing")
    return ran
