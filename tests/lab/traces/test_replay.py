"""From a trace to slots, and through the commands."""

import random

import pytest

from commands import report
from xorcast_cli.main import main
from xorcast_lab.bench.trace import write_zipf
from xorcast_lab.model.settings import Settings, parse_years
from xorcast_lab.model.simulator import simulate
from xorcast_lab.model.tuning import prepare
from xorcast_lab.traces import read_trace
from xorcast_lab.traces.replay import client_of


@pytest.fixture
def table(tmp_path):
    def write(*rows):
        lines = (f"{time},{row}\n" for time, row in enumerate(rows))
        (tmp_path / "t.csv").write_text("time,client,file,size\n" + "".join(lines))
        return tmp_path / "t.csv"

    return write


def test_deal_fills_slots_in_order_and_drops_the_rest(table):
    path = table(*(f"u,{file}," for file in "abcadbe"))
    workload = Settings(clients=2, trace=path, assign="deal").workload()
    assert list(workload) == [([0, 1], [0, 1]), ([0, 1], [2, 0]), ([0, 1], [3, 1])]
    assert (workload.popular, workload.trace.skipped) == (4, {"in the last, partial slot": 1})
    short = Settings(clients=2, trace=path, assign="deal", slots=1).workload()
    assert (short.slots, short.popular, short.trace.skipped["after --slots"]) == (1, 2, 4)


def test_a_slot_takes_the_head_of_each_clients_queue(table):
    # printf 1/e | sha256sum, and so on: the sixteenth digit, modulo 4.
    assert [client_of(user, 4, 1) for user in "efb"] == [0, 1, 2]
    path = table(*(f"{user},{file}," for file, user in enumerate("befeeb")))
    slots = [([0, 1, 2], [1, 2, 0]), ([0, 2], [3, 5]), ([0], [4])]
    assert list(Settings(clients=4, trace=path).workload()) == slots
    # Four slots have gone by the time that e's twentieth request is queued and f asks.
    path = table(*(f"{user},0," for user in "e" * 20 + "f"))
    workload = Settings(clients=4, trace=path).workload()
    assert [askers for askers, _ in workload] == [[0]] * 4 + [[0, 1]] + [[0]] * 15


def test_a_file_has_its_largest_size_and_the_unit_stands_in(table):
    path = table("u,a,10", "u,a,300", "u,a,-", "u,b,100", "u,c,-")
    for given, unit in ((None, 200), (50, 50)):
        workload = Settings(trace=path, file_size=given).workload()
        assert (workload.sizes.tolist(), workload.file_size) == ([300, 100, unit], unit)


def test_offline_places_every_file_once(table):
    path = table("u,a,4000", "u,b,8000", "u,a,4000", "u,c,12000")
    settings = Settings(clients=2, memory=1, trace=path, assign="deal", scheme="offline")
    result = simulate(prepare(settings))
    assert (result.placement, result.misses, result.experiment.list_size) == (24_000, 0, 3)


@pytest.mark.parametrize("choices", ["", "--assign deal --scheme offline"])
@pytest.mark.smoke
def test_a_run_sends_what_was_simulated(table, choices):
    rng = random.Random(1)
    sizes = [0, 3, 900, 5000, 20_000, 70_000, "-"]
    path = table(*(f"u{rng.randrange(9)},{(n := rng.randrange(7))},{sizes[n]}" for _ in range(90)))
    flags = f"--clients 3 --memory 2 --chunk-size 16KiB {choices} --trace {path}"
    ran, simulated = report(f"run {flags}"), report(f"simulate {flags}")
    assert (ran["verified"], ran["failed"]) == (90, 0)
    assert ran["rate"]["payload"] == simulated["rate"]["payload"] > 0


def test_the_output_owns_up_to_skipped_rows_and_to_tuning(table, capsys):
    path = table("u,a,5000", "v,b,5000", "u,,", "v,a,5000")
    assert main(["simulate", "--memory", "1", "--trace", str(path)]) == 0
    out = " ".join(capsys.readouterr().out.split())
    assert "rows 4 replayed 3 skipped: unreadable 1" in out and "line 4" in out
    assert "tuned on this very trace" in out
    result = report("simulate --memory 1 --trace", path)
    assert result["trace"]["skipped"] == {"unreadable": 1}
    assert result["settings"]["tuned_on"] == "same-requests"


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--year 2005", "--year needs --trace"),
        ("--trace {} --files 5", "--files does not go with --trace"),
        ("--trace {} --released 2012", "--released needs --titles"),
        ("--trace {} --released recent", "no range of years"),
        ("--trace {0} --titles {0} --released 2013-2012", "earlier year first"),
        ("--trace {} --year 2005", "requested in another year: 2"),
        ("--trace {} --warmup 2", "leaves none of the 2 slots"),
        ("--trace {} --assign deal", "2 requests are too few"),
        ("--trace {}.gone", "No such file"),
    ],
)
def test_a_mistake_gets_one_line(table, flags, message, capsys):
    assert main(["simulate", *flags.format(table("u,a,1", "u,b,1")).split()]) == 2
    *before, error = capsys.readouterr().err.splitlines()
    assert error.startswith("xorcast: ") and message in error
    assert all(line.startswith(("read table", "  ", "warning: ")) for line in before)


def test_ranges_of_years():
    spans = [parse_years(text) for text in ("2012", "2012-2013", "2012-")]
    assert spans == [(2012, 2012), (2012, 2013), (2012, 9999)]


def test_the_benchmarks_trace_follows_zipfs_law(tmp_path):
    write_zipf(tmp_path / "zipf.csv", 20_000)
    trace = read_trace(tmp_path / "zipf.csv")
    top = (trace.files == trace.names.index("/files/0")).sum()
    assert top == pytest.approx(20_000 / 12.09, 0.1)  # the 100,000th harmonic number


@pytest.mark.parametrize("clients", [16, 20])
def test_machines_get_a_cache_each_while_there_are_enough(table, clients):
    path = table(*(f"10.0.0.{n % 16},{n % 16}," for n in range(32)))
    workload = Settings(clients=clients, trace=path).workload()
    pairs = set(zip(workload.askers.tolist(), workload.files.tolist(), strict=True))
    assert len(pairs) == len({client for client, _ in pairs}) == 16
