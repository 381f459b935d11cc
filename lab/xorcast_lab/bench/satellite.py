"""Whether a long round trip idles the link, on the link in memory."""

import itertools

from xorcast_lab.bench.report import Report, Setup, Table, Target
from xorcast_lab.model.memory_link import MemoryLink, Path

RATE = 50e6
ROUND_TRIP = 0.6
_FRAME = bytes(800_000)  # about one slot of the headline


async def measure(setup: Setup) -> Report:
    seconds = 3 if setup.quick else 40
    report = Report()
    rows: list[list[object]] = [["", "busy", "with new data"]]
    cases = {
        "rate given": (RATE, 0.0),
        "rate given, 1% loss": (RATE, 0.01),
        "rate found": (None, 0.0),
    }
    with setup.progress("satellite", len(cases), "cases") as step:
        for case, (told, loss) in cases.items():
            link = MemoryLink(Path(RATE, ROUND_TRIP, loss=loss), 2, told)
            link.run(itertools.repeat(_FRAME), limit=seconds)
            busy = link.busy_so_far / link.now
            useful = 8 * len(_FRAME) * min(map(len, link.frames)) / RATE / link.now
            rows.append([case, f"{busy:.1%}", f"{useful:.1%}"])
            report.figures[case] = {"busy": busy, "useful": useful}
            report.failures += [f"{case}: {reason}" for reason in link.expelled.values()]
            if not setup.quick:
                report.targets.append(Target(f"{case}: % of the time idle", 100 * (1 - busy), 15))
            step(1)
    title = f"50 Mbit/s, a 600 ms round trip and full queues, for {seconds} simulated seconds."
    report.tables.append(Table(title, rows))
    return report
