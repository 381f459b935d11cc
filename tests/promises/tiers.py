"""How the samples of the state with a tier of whole chunks are made.

Two clients have room for 20 chunks each. One reads 23 new files, and "hot" between every two of
them. So "hot" earns its place, the last files are whole on trust, and the first are halves.
Then "lesson" is pushed and pinned, which leaves room for just one on trust.
"""

import shutil
from fractions import Fraction
from pathlib import Path

from cluster import Cluster
from xorcast.policy.layouts import Aim
from xorcast_client.cache import disk
from xorcast_server.upkeep import state

SIZE = 4200  # just too large to go in the answer
NAMES = ["hot", *map(str, range(23))]
SETTINGS = {"clients": 4, "share": None, "chunk_size": SIZE, "cache_size": 20 * SIZE}
PUSH = {"paths": ["lesson"], "pin": True, "between": "03:01-03:00", "rate": 5e6}


async def store(folder):
    cluster = Cluster(folder / "cluster")
    for name in (*NAMES, "lesson"):
        cluster.write(name, SIZE)
    await cluster.start(**SETTINGS)
    try:
        cluster.origin.directory.steer(Aim(4, Fraction(1, 2), learned=True), "a sample")
        first, _ = await cluster.join("first"), await cluster.join("second")
        for name in NAMES[1:]:
            await first.fetch("hot")
            await first.fetch(name)
            cluster.origin.directory._above.worth.now += 0.1  # as if other readers were busy
        await cluster.driver.pushes.push(["lesson"], **PUSH)
        await cluster.driver.until(lambda: cluster.origin.pushes.book.pushes[1].delivered)
        await cluster.settled()
    finally:
        await cluster.close()
    sample = Path(__file__).parent / "stored" / f"state-{state.FORMAT}-cache-{disk.FORMAT}"
    shutil.copytree(
        cluster.root, sample, ignore=shutil.ignore_patterns("library", "*lock", "logbook*")
    )
