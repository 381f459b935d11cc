"""Every slot of a few seeded simulations, as one hash for each."""

import hashlib

from xorcast_lab.model.simulator import simulate
from xorcast_lab.settings import Settings
from xorcast_lab.tuning import prepare

_SMALL = {"clients": 6, "memory": 8, "files": 30, "slots": 400, "file_size": 6000}
_TUNED = {"list_size": 24}
CASES = {
    "coded-lrs": _TUNED,
    "coded-lrs in chunks": _TUNED | {"chunk_size": 2500, "placement": "random"},
    "coded-random": _TUNED,
    "uncoded-lrs": {},
    "lru": {},
    "offline": {},
}


def hash_of(case, seed):
    """Of what each slot says, in the fields that protocol 2 has."""
    experiment = prepare(Settings(scheme=case.split()[0], seed=seed, **_SMALL | CASES[case]))
    directory, seen = experiment.directory(), hashlib.sha256()
    serve = directory.serve

    def watched(*arguments):
        deliveries = serve(*arguments)
        for seat, slot in deliveries:
            demands = [tuple(map(int, demand[:8])) for demand in slot.demands]
            changes = [
                [tuple(one) for one in field] for field in (slot.keeps, slot.shrinks, slot.owns)
            ]
            seen.update(repr((seat, demands, slot.drops, changes)).encode())
        return deliveries

    directory.serve = watched
    object.__setattr__(experiment, "directory", lambda: directory)
    simulate(experiment)
    return seen.hexdigest()[:32]


def slots(folder):
    return {case: [hash_of(case, seed) for seed in (1, 2)] for case in CASES}
