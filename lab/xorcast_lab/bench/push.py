"""What a push to many sites costs, beside uftp sending the same file over the same lossy link."""

import asyncio
import json
import random
import secrets
import tempfile
from dataclasses import asdict
from pathlib import Path
from typing import Any, NamedTuple

from xorcast.errors import XorcastError
from xorcast.units import format_size
from xorcast_io import runtime
from xorcast_lab.bench import peers
from xorcast_lab.bench.report import Report, Setup
from xorcast_lab.bench.rig import Site
from xorcast_lab.harness.daemons import start_all
from xorcast_lab.harness.places import Endpoint
from xorcast_lab.harness.processes import find_program
from xorcast_lab.harness.testbed import Link

RATE = 100e6
_NAME = "lessons.bin"
_POLL = 0.05
_TIME_LIMIT = 180.0


class Case(NamedTuple):
    link: Link
    flags: tuple[str, ...] = ()  # for the origin
    part: float = 1.0  # of the size


_TOLD = (f"--link-rate={RATE / 1e6:.0f}mbit",)  # as uftp is
CASES = {
    "lossy": Case(Link(RATE, 0.01), _TOLD),
    "rate-found": Case(Link(RATE, 0.01)),
    "far": Case(Link(RATE / 4, 0.01, delay=0.6), (f"--link-rate={RATE / 4e6:.0f}mbit",), 0.25),
}


async def measure(setup: Setup) -> Report:
    find_program("uftp", "uftp")
    sites, size = (2, 4_000_000) if setup.quick else (16, 200_000_000)
    names = [*CASES][: 1 if setup.quick else None]
    report, uftp = Report({"sites": sites, "cases": []}), dict[Link, peers.Transfer]()
    headings = "", "size", "kernel ÷ size", "seconds", "ideal seconds", "exact", "machine busy"
    table = report.table(f"One file to {sites} sites, each of which loses 1%.", *headings)
    for name in setup.each("push", names):
        link, flags, part = CASES[name]
        data = random.Random(1).randbytes(int(size * part))
        ours = await _push(data, sites, link, flags, report)
        theirs = uftp[link] = uftp.get(link) or await peers.transfer(peers.uftp, data, sites, link)
        ideal = f"{8 * len(data) / (link.rate or RATE):.1f}"
        for program, one in ("xorcast", ours), ("uftp", asdict(theirs)):
            ratio, seconds = one["kernel"] / len(data), one["seconds"]
            cells = (
                format_size(len(data)),
                f"{ratio:.3f}",
                f"{seconds:.1f}" if seconds else "failed",
            )
            busy = f"{one['busy']:.0%}" if "busy" in one else ""
            table.add(f"{name}, {program}", *cells, ideal, f"{one['exact']} of {sites}", busy)
            figures = {"case": name, "program": program, "size": len(data), "ratio": ratio}
            report.figures["cases"].append(figures | one)
        if name == "lossy" and not setup.quick:
            report.at_most("wire ÷ size", ours["kernel"] / len(data), 1.1)
            if theirs.seconds:
                report.at_most("time ÷ uftp's", ours["seconds"] / theirs.seconds, 1)
    return report


async def _push(
    data: bytes, sites: int, link: Link, flags: tuple[str, ...], report: Report
) -> dict[str, Any]:
    """From the command until the origin has every site's confirmation.

    The copies are then read with the origin stopped, so that none can be made up for.
    """
    with tempfile.TemporaryDirectory(prefix="xorcast-") as folder:
        (library := Path(folder, "library")).mkdir()
        (library / _NAME).write_bytes(data)
        Path(folder, "token").write_text(token := secrets.token_hex(16))
        flags += (f"--clients={sites}", f"--admin-token-file={Path(folder, 'token')}")
        async with Site(library, sites, link).xorcast(*flags) as rig:
            await rig.service.settle()
            origin = rig.origin.endpoint
            with rig.metered() as cost:
                deadline = runtime.now() + _TIME_LIMIT
                push = await _ask(origin, token, "/-/pushes", {"paths": [f"/{_NAME}"]})
                while push["state"] != "done":
                    if runtime.now() > deadline:
                        raise XorcastError(f"the push is still {push['state']}")
                    await asyncio.sleep(_POLL)
                    push = await _ask(origin, token, f"/-/pushes/{push['id']}")
            fallbacks = (await rig.service.status())["fallbacks"]
            await rig.origin.stop()
            exact = sum(f.outcome == "exact" for f in await rig.read([[_NAME]] * sites))
            await start_all([rig.origin])
        report.fail("push", rig.failures)
    figures = {"kernel": cost.down, "up": cost.up, "seconds": cost.seconds, "busy": cost.busy}
    return figures | {"exact": exact, "fallbacks": fallbacks}


async def _ask(origin: Endpoint, token: str, path: str, body: object = None) -> dict[str, Any]:
    data = b"" if body is None else json.dumps(body).encode()
    head = (
        f"{'POST' if data else 'GET'} {path} HTTP/1.0\r\nAuthorization: Bearer {token}\r\n"
        f"Content-Type: application/json\r\nContent-Length: {len(data)}\r\n\r\n"
    )
    incoming, outgoing = await asyncio.open_connection(sock=await origin.connect())
    try:
        outgoing.write(head.encode() + data)
        async with asyncio.timeout(_TIME_LIMIT):
            answer: dict[str, Any] = json.loads((await incoming.read()).partition(b"\r\n\r\n")[2])
    finally:
        outgoing.close()
    if "error" in answer:
        raise XorcastError(f"the origin refuses the push: {answer['error']}")
    return answer
