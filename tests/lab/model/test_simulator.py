import random
from collections import OrderedDict

import numpy as np
import pytest

from xorcast_lab.harness.runner import _failures
from xorcast_lab.model.distances import NEVER, previous_requests, stack_distances
from xorcast_lab.model.settings import Settings
from xorcast_lab.model.simulator import simulate
from xorcast_lab.model.synthetic import SyntheticLibrary
from xorcast_lab.model.tuning import prepare


def rates(**settings):
    return simulate(prepare(Settings(**settings))).as_json()["rate"]


def test_the_workload_is_the_papers():
    workload = Settings(clients=5, files=6, arrival=0.25, slots=4000).workload()
    popular = set()
    for slot, (askers, files) in enumerate(workload):
        arrivals, leavers = workload.changes.get(slot, ([], []))
        popular = popular - set(leavers) | set(arrivals)
        assert len(popular) == 6 and askers == [0, 1, 2, 3, 4]
        assert len(set(files)) == 5 and set(files) <= popular
    assert len(workload.sizes) - 6 == pytest.approx(1000, rel=0.1)


def test_lru_matches_a_plain_implementation():
    settings = {"clients": 4, "files": 12, "memory": 5, "slots": 500, "scheme": "lru"}
    caches, misses = [OrderedDict() for _ in range(4)], 0
    for _, files in Settings(**settings).workload():
        for cache, file in zip(caches, files, strict=True):
            misses += cache.pop(file, 1)
            cache[file] = 0
            if len(cache) > 5:
                cache.popitem(last=False)
    assert rates(**settings)["payload"] == misses / 500


def test_offline_never_misses_and_places_each_file_once():
    experiment = prepare(Settings(scheme="offline", clients=4, file_size=4096))
    result = simulate(experiment)
    assert result.as_json()["rate"]["payload"] == 1.5  # (K − t) / (t + 1) at K = 4, t = 1
    assert result.placement == len(experiment.workload.sizes) * 4096


def test_tuning_is_as_good_as_trying_every_size():
    best = min(rates(warmup=100, list_size=size)["payload"] for size in range(36, 60))
    assert rates(warmup=100)["payload"] <= 1.02 * best


def test_stack_distances_match_a_move_to_front_list():
    rng = random.Random(3)
    files = [rng.randrange(40) for _ in range(700)]
    sizes, stack, expected = [rng.randrange(100) for _ in range(40)], [], []
    for file in files:
        depth = stack.index(file) + 1 if file in stack else 0
        expected.append(sum(sizes[other] for other in stack[:depth]) if depth else NEVER)
        stack = [file] + [other for other in stack if other != file]
    found = stack_distances(previous_requests(np.array(files)), np.array(sizes)[files])
    assert found.tolist() == expected


def test_synthetic_files_read_alike_from_any_offset():
    library = SyntheticLibrary(1)
    version = library.info("7-1000").version
    assert library.read("7-1000", version, 0, 1000)[37:137] == library.read(
        "7-1000", version, 37, 100
    )
    assert version != SyntheticLibrary(2).info("7-1000").version


def test_a_wrong_file_counts_as_failed():
    empty = "af1349b9f5f9a1a6a0404dea36dcc9499bcb25c9adc112b7cc9a93cae41f3262"
    script = [(0, "0-0", 0), (1, "1-5", 5), (2, "2-5", 5)]
    assert _failures(Settings().workload(), [script], [[empty, empty, "no origin"]]) == [
        "client 0, slot 1: '1-5' differs from the library's",
        "client 0, slot 2: no origin",
    ]
