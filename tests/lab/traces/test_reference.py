"""MovieTweetings, against figures from an independent implementation."""

import os
from dataclasses import replace
from functools import cache
from pathlib import Path

import pytest

from xorcast_lab.model.settings import Settings
from xorcast_lab.model.simulator import simulate
from xorcast_lab.model.tuning import prepare

FOLDER = Path(os.environ.get("XORCAST_TEST_TRACES", "")) / "movietweetings"

pytestmark = pytest.mark.skipif(
    not (FOLDER / "ratings.dat").is_file(),
    reason="set XORCAST_TEST_TRACES to a folder that holds movietweetings/ (the 100K snapshot)",
)


@cache
def dealt(clients):
    settings = Settings(
        clients=clients,
        trace=FOLDER / "ratings.dat",
        titles=FOLDER / "movies.dat",
        released=(2012, 9999),
        assign="deal",
    )
    workload = settings.workload()
    return replace(settings, warmup=workload.slots // 5), workload


def rates(clients, memory, **choices):
    settings, workload = dealt(clients)
    experiment = prepare(replace(settings, memory=memory, **choices), workload)
    return simulate(experiment).as_json()["rate"]


def test_the_recent_films_are_kept():
    _, workload = dealt(30)
    assert (workload.popular, workload.slots) == (1841, 55_234 // 30)
    assert workload.trace.skipped == {
        "released in another year": 100_000 - 55_234,
        "in the last, partial slot": 55_234 % 30,
    }


@pytest.mark.parametrize(
    ("clients", "memory", "lru", "uncoded", "infinite", "structured"),
    [
        (30, 25, 18.03, 16.00, (11.21, 150), (10.40, 200)),
        (30, 100, 10.07, 8.65, (5.11, 300), (5.11, 300)),
        (100, 100, 40.07, 27.49, (9.70, 600), (16.33, 400)),
    ],
)
@pytest.mark.smoke
def test_the_reference_rates(clients, memory, lru, uncoded, infinite, structured):
    assert round(rates(clients, memory, scheme="lru")["payload"], 2) == lru
    assert rates(clients, memory, scheme="uncoded-lrs")["payload"] == pytest.approx(uncoded, 0.02)
    for kind, (rate, size) in {"ideal": infinite, "payload": structured}.items():
        assert rates(clients, memory, list_size=size)[kind] <= 1.02 * rate


@pytest.mark.smoke
def test_the_tuned_list_is_as_good_as_the_reference():
    assert rates(30, 100)["payload"] <= 1.02 * 5.11


@pytest.mark.smoke
@pytest.mark.xfail(strict=True, reason="it sends 4.76: in full slots, whole chunks save nothing")
def test_the_adaptive_scheme_beats_the_best_fixed_share_of_the_references():
    assert rates(30, 100, scheme="adaptive")["payload"] <= 4.7
