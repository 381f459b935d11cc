import random
import shlex
from dataclasses import replace

import pytest

from commands import report
from xorcast.errors import UserError
from xorcast_cli.main import _parse
from xorcast_lab.model.forecast import forecast
from xorcast_lab.model.settings import Settings
from xorcast_lab.model.simulator import simulate
from xorcast_lab.model.tuning import prepare


def advice_for(**settings):
    settings = Settings(**{"slots": 600, "warmup": 200} | settings)
    return forecast(settings, settings.workload())


def assert_predicts(advice, tolerance):
    settings, rate = advice.experiment.settings, advice.as_json()["rate"]
    for key, changes, allowed in [
        ("lru", {"scheme": "lru"}, tolerance / 2),
        ("uncoded_lrs", {"scheme": "uncoded-lrs"}, 0.05),
        ("xorcast", {"list_size": round(advice.experiment.list_size)}, tolerance),
    ]:
        simulated = simulate(prepare(replace(settings, **changes))).as_json()["rate"]["payload"]
        assert rate[key] == pytest.approx(simulated, rel=allowed), key


def test_the_prediction_agrees_with_the_simulator():
    advice = advice_for(clients=12, files=100, memory=25)
    assert advice.coding_helps
    assert_predicts(advice, 0.02)


def test_also_for_files_of_mixed_sizes(tmp_path):
    rng = random.Random(1)
    for index in range(60):
        (tmp_path / str(index)).write_bytes(rng.randbytes(int(5000 * 40 ** rng.random())))
    assert_predicts(advice_for(library=tmp_path, memory=15, slots=300, warmup=100), 0.06)


def test_a_fixed_library_by_hand():
    rate = advice_for(clients=4, files=8, memory=2, arrival=0).as_json()["rate"]
    assert rate["xorcast"] == 1.5  # (K − t) / (t + 1) at K = 4, t = 1
    assert rate["xorcast_apart"] == 3  # each asker lacks three quarters
    assert rate["lru"] == pytest.approx(3, rel=0.05)


@pytest.mark.parametrize(
    ("settings", "reason"),
    [
        ({"clients": 1}, "one client"),
        ({"memory": 0}, "no cache"),
        ({"file_size": 1000}, "at most 4096 bytes"),
        ({"memory": 200}, "whole files in the caches"),
        ({"files": 200_000, "memory": 5}, "hardly asked for twice"),
    ],
)
def test_it_says_where_coding_would_not_help(settings, reason):
    advice = advice_for(**settings)
    assert not advice.coding_helps
    assert advice.verdict.startswith("Coding would not help") and reason in advice.verdict


def test_the_printed_command_is_one_that_serve_takes():
    planned = report("plan --clients 16 --files 64 --arrival 0 --file-size 2GB --cache-size 32GB")
    options = _parse(shlex.split(planned["command"])[1:])
    assert (options.clients, options.cache_size, options.share) == (16, 32 * 10**9, 0.25)
    assert planned["rate"]["xorcast"] == pytest.approx(2.4, rel=0.01)


@pytest.mark.parametrize("file_size", [814_881_733, 999_999_937, 1_234_567_891])
def test_the_cache_size_comes_back_to_the_byte(file_size):
    planned = report(f"plan --files 64 --slots 300 --file-size {file_size} --cache-size 20GB")
    assert _parse(shlex.split(planned["command"])[1:]).cache_size == 20 * 10**9


def test_it_says_what_it_tuned_on_and_what_its_bytes_cover():
    found = advice_for(clients=4, files=8, memory=2, file_size=10_000).as_json()
    assert found["settings"]["tuned_on"] == "same-requests" and "tuned" not in found["settings"]
    assert found["bytes_after_warmup"]["requested"] == 400 * 4 * 10_000 and "bytes" not in found
    assert all("family" in layer for layer in found["settings"]["layers"])


def test_it_recommends_no_list_that_a_service_could_not_keep():
    # A file is 10,000 chunks of 4 MiB, so a list holds 25 of the 40.
    settings = {"files": 40, "arrival": 0, "file_size": 40_000 << 20}
    experiment = advice_for(memory=10, **settings).experiment
    assert (experiment.list_size, experiment.chunk_size) == (25, 4 << 20)
    with pytest.raises(UserError, match=r"25 files in chunks of 4\.0 MiB, not 26"):
        advice_for(memory=26, **settings)


def test_the_adaptive_scheme_is_given_no_share():
    advice = advice_for(clients=8, files=40, memory=10, arrival=0, scheme="adaptive")
    # At a quarter, (K − t) / (t + 1) = 2 files, where LRU sends 8 × 3/4.
    assert advice.as_json()["rate"]["xorcast"] == pytest.approx(2, rel=0.1)
    assert "--share" not in advice.command


def test_when_all_fetch_the_same_file_only_the_first_misses(tmp_path):
    rows = [f"{slot},c{client},/{slot},10000" for slot in range(10) for client in range(4)]
    (tmp_path / "log.csv").write_text("\n".join(["time,client,file,size", *rows]))
    advice = advice_for(trace=tmp_path / "log.csv", clients=4, memory=2, slots=None, warmup=2)
    rate = advice.as_json()["rate"]
    assert (rate["lru"], rate["pooled"], rate["xorcast_apart"]) == (4, 1, 1)
