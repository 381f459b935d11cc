"""Whether a long round trip idles the link, on the link in memory."""

import itertools

from xorcast_lab.bench.report import Report, Setup
from xorcast_lab.model.memory_link import MemoryLink, Path

RATE = 50e6
ROUND_TRIP = 0.6
_FRAME = bytes(800_000)  # about one slot of the headline


async def measure(setup: Setup) -> Report:
    seconds = 3 if setup.quick else 40
    report = Report()
    title = f"50 Mbit/s, a 600 ms round trip and full queues, for {seconds} simulated seconds."
    table = report.table(title, "", "busy", "with new data")
    cases = {
        "rate given": (RATE, 0.0),
        "rate given, 1% loss": (RATE, 0.01),
        "rate found": (None, 0.0),
    }
    for case, (told, loss) in setup.each("satellite", cases.items()):
        link = MemoryLink(Path(RATE, ROUND_TRIP, loss=loss), 2, told)
        link.run(itertools.repeat(_FRAME), limit=seconds)
        busy = link.busy_so_far / link.now
        useful = 8 * len(_FRAME) * min(map(len, link.frames)) / RATE / link.now
        table.add(case, f"{busy:.1%}", f"{useful:.1%}")
        report.figures[case] = {"busy": busy, "useful": useful}
        report.fail(case, link.expelled.values())
        if not setup.quick:
            report.at_most(f"{case}: % of the time idle", 100 * (1 - busy), 15)
    return report
