"""The coding engine on one slot of 30 clients, a share of 1/4 and chunks of 1 MiB."""

import itertools
import random
import statistics
import time
from collections.abc import Callable, Mapping
from fractions import Fraction

import numpy as np

from xorcast.chunks import Chunk, Want, digest_of
from xorcast.coding.coder import Coder
from xorcast.coding.plan import Plan
from xorcast.placement.choose import choose_placement
from xorcast.policy.directory import Directory
from xorcast.policy.schemes import SCHEMES
from xorcast.wire.frames import read_frame, write_frame
from xorcast_lab.bench.report import Report, Setup

CLIENTS = 30
SIZE = 1 << 20


async def measure(setup: Setup) -> Report:
    placement = choose_placement("structured", CLIENTS, Fraction(1, 4), SIZE)
    everyone = 2**CLIENTS - 1
    files = [random.Random(seat).randbytes(SIZE) for seat in range(CLIENTS)]
    requests = [Want(seat, 1, Chunk(digest_of(data), SIZE)) for seat, data in enumerate(files)]
    directory = Directory(SCHEMES["coded-lrs"], placement, CLIENTS * SIZE * placement.share)
    directory.serve(requests, everyone)  # all miss, and are listed

    def plan(wanted: list[Want]) -> Plan:
        return Plan(placement, directory.serve(wanted, everyone)[0].slot.demands)

    coder, full = Coder(), directory.serve(requests, everyone)[0].slot
    chunks = {demand.chunk_id: files[demand.seat] for demand in full.demands}
    shares = {chunk: placement.share_of(data, chunk, 0) for chunk, data in chunks.items()}
    # Each with another seat missing, so that the indices of one slot do not serve the next.
    partial = [
        full._replace(demands=full.demands[:n] + full.demands[n + 1 :]) for n in range(1, 13)
    ]
    plans = [(slot, Plan(placement, slot.demands)) for slot in (full, *partial)]
    frames = [write_frame(coder, slot, made, chunks) for slot, made in plans]
    changing_plans, changing_frames = itertools.cycle(plans[1:]), itertools.cycle(frames[1:])
    arrays, total = [np.frombuffer(data, np.uint8) for data in files], np.zeros(SIZE, np.uint8)
    failures = set()

    def decode(frame: bytearray) -> None:
        slot, heard, payload = read_frame(placement, frame)
        data = bytearray(SIZE)
        coder.decode(heard, {slot.demands[0]: data}, payload, lambda other: shares[other.chunk_id])
        if digest_of(data) != requests[0].chunk.digest:
            failures.add("a decoded chunk has the wrong hash")

    times = _medians(
        {
            "plain XOR of the 30 chunks": lambda: [np.bitwise_xor(total, a, total) for a in arrays],
            "encode": lambda: write_frame(coder, *plans[0], chunks),
            "decode and hash": lambda: decode(frames[0]),
            "plan": lambda: plan(requests),
            "encode, askers changing": lambda: write_frame(coder, *next(changing_plans), chunks),
            "decode and hash, askers changing": lambda: decode(next(changing_frames)),
        },
        rounds=2 if setup.quick else 40,
    )
    xor, encoding, decoding, planning, *_ = times.values()
    report = Report({"seconds": times}, failures=sorted(failures))
    title = f"One slot, on one core. Decoding gives {8 * SIZE / decoding / 1e9:.1f} Gbit/s."
    table = report.table(title, "", "ms", "÷ plain XOR")
    for name, seconds in times.items():
        table.add(name, 1000 * seconds, seconds / xor)
    report.at_most("encoding ÷ plain XOR", encoding / xor, 4)
    report.at_most("decoding, seconds for 2 Gbit of files", 2e9 / (8 * SIZE) * decoding, 1)
    report.at_most("planning ÷ encoding", planning / encoding, 0.1)
    return report


def _medians(jobs: Mapping[str, Callable[[], object]], rounds: int) -> dict[str, float]:
    """The jobs take turns, so that a busy moment hits them alike. Each runs once untimed first."""
    times: dict[str, list[float]] = {name: [] for name in jobs}
    for _ in range(rounds):
        for name, job in jobs.items():
            job()
            began = time.thread_time()
            job()
            times[name].append(time.thread_time() - began)
    return {name: statistics.median(samples) for name, samples in times.items()}
