import csv
from dataclasses import replace

import numpy as np
import pytest

from xorcast_cli.main import main
from xorcast_lab.model.settings import Settings
from xorcast_lab.model.simulator import simulate
from xorcast_lab.model.tuning import prepare
from xorcast_lab.reports import paper
from xorcast_lab.traces import read_trace


def read(path):
    with path.open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


@pytest.fixture(scope="module")
def workload():
    return Settings(clients=30, files=1000, arrival=0.1, slots=10_000).workload()


@pytest.mark.parametrize(
    ("scheme", "memory", "quoted", "tolerance"),
    [
        pytest.param("lru", 250, 22.7, 0.02, marks=pytest.mark.smoke),
        ("coded-lrs", 250, 3.6, 0.02),
        pytest.param("lru", 1000, 6.2, 0.1, marks=pytest.mark.smoke),
        ("coded-lrs", 1000, 0.3, 0.1),
    ],
)
def test_the_papers_rates(workload, scheme, memory, quoted, tolerance):
    settings = Settings(clients=30, files=1000, arrival=0.1, memory=250, alpha=1.1, slots=10_000)
    assert settings == paper.FULL.model
    experiment = prepare(replace(settings, scheme=scheme, memory=memory), workload)
    rate = simulate(experiment).as_json()["rate"]
    assert rate["payload" if scheme == "lru" else "ideal"] == pytest.approx(quoted, rel=tolerance)


@pytest.mark.parametrize(("alpha", "arrival"), [(1.4, 0.1), (1.4, 1), (2, 1)])
def test_random_eviction_stays_within_lemma_2_and_theorem_1(alpha, arrival):
    K, M, N, slots = 20, 25, 100, 1000
    settings = Settings(
        clients=K, memory=M, files=N, arrival=arrival, slots=slots, alpha=alpha, file_size=4096
    )
    report = simulate(prepare(replace(settings, scheme="coded-random"))).as_json()
    lemma_2 = 1 / ((1 - 1 / N) * (1 - 1 / alpha))
    theorem_1 = 2 * (N / M - 1) * (1 - (1 - M / N) ** K) + 6
    assert theorem_1 < K * (1 - M / N)  # so that uncoded delivery would fail
    assert arrival / 2 < report["misses"] / slots <= lemma_2
    assert max(report["rate"].values()) <= theorem_1


def test_the_short_warm_up_leaves_the_models_slots_and_no_cold_misses():
    model = Settings(clients=8, files=30, arrival=0, slots=6, alpha=1.1)
    settings, workload = paper.warmed(model)
    assert settings.warmup == 4 and list(workload)[4:] == list(model.workload())
    assert all(len(set(files)) == 8 for _, files in workload)
    result = simulate(prepare(settings, workload))
    assert result.misses == 30
    assert result.rate(result.ideal) == pytest.approx((3.3 - 1) * (1 - (1 - 1 / 3.3) ** 8))


def test_weeks_are_counted_from_the_first_day(tmp_path):
    days = ["01-03 b", "01-03 a", "01-09 a", "01-10 a", "01-10 c", "01-17 b", "01-23 a"]
    rows = [f"2005-{day[:5]}T12:00:00Z,u,{day[6]}" for day in days]
    (tmp_path / "t.csv").write_text("\n".join(["time,client,file", *rows]))
    found = paper.weekly_requests(read_trace(tmp_path / "t.csv"))
    assert [(row["file"], row["starts"], row["requests"]) for row in found] == [
        (file, f"2005-01-{day}", count)
        for file, counts in (("a", (2, 1, 1)), ("b", (1, 0, 1)))
        for day, count in zip(("03", "10", "17"), counts, strict=True)
    ]


def test_without_a_trace_two_figures_are_drawn_and_two_skipped(tmp_path, capsys):
    out = tmp_path / "new" / "figures"
    assert main(["paper", "--quick", "--out", str(out)]) == 0
    assert "Skipped weekly-requests and rate-memory-trace" in capsys.readouterr().out
    assert {path.name for path in out.iterdir()} == {
        f"rate-{name}.{kind}" for name in ("memory", "file-size") for kind in ("png", "csv")
    }
    assert (out / "rate-memory.png").read_bytes().startswith(b"\x89PNG")
    empty = read(out / "rate-memory.csv")[0]
    assert [float(empty[name]) for name in ("lru", "coded_lrs", "upper_bound")] == [8, 8, 22]
    for row in read(out / "rate-file-size.csv"):
        assert float(row["structured"]) < float(row["random"])


def test_a_trace_adds_its_figures_and_titles_stay_text(tmp_path):
    films = np.random.default_rng(1).zipf(1.5, 800) % 30
    rows = [f"{n % 50}::{film}::7::{1365029107 + 3600 * n}" for n, film in enumerate(films)]
    (tmp_path / "ratings.dat").write_text("\n".join(rows))
    titles = [f"{film}::=$\\frac{{$ 千 {film} (2013)::Drama" for film in range(30)]
    (tmp_path / "movies.dat").write_text("\n".join(titles), encoding="utf-8")
    files = ["--trace", tmp_path / "ratings.dat", "--titles", tmp_path / "movies.dat"]
    assert main(["paper", "--quick", "--out", str(tmp_path), *map(str, files)]) == 0
    assert read(tmp_path / "weekly-requests.csv")[0]["file"].startswith("'=$\\frac{$ 千 1")
    none, some = read(tmp_path / "rate-memory-trace.csv")
    assert float(none["lru"]) == 8
    assert float(some["coded_lrs"]) < float(some["lru"]) < 8
    assert (tmp_path / "weekly-requests.png").exists()


def test_the_output_folder_is_checked_first(tmp_path, capsys):
    (tmp_path / "file").touch()
    assert main(["paper", "--out", str(tmp_path / "file")]) == 2
    assert "it is a file" in capsys.readouterr().err
