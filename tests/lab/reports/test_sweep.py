import csv
import json
import os
import shlex
import sys

import pytest

from xorcast_cli.main import main
from xorcast_lab.model import settings
from xorcast_lab.reports import sweep

SMALL = "--files 8 --slots 40"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rows = [f"{1365029107 + n},u{n % 7},f{n * n % 11}" for n in range(120)]
    (tmp_path / "t.csv").write_text("\n".join(["time,client,file", *rows]))
    return tmp_path


def ask(capsys, line):
    assert main([*shlex.split(line), "--json"]) == 0
    return json.loads(capsys.readouterr().out)


def test_the_csv_has_both_rates_as_worked_out_by_hand(folder):
    line = f"sweep --vary memory --values 4,2,0,2 --schemes offline --clients 4 {SMALL} --csv o.csv"
    assert main(line.split()) == 0
    rows = list(csv.DictReader((folder / "o.csv").read_text().splitlines()))
    assert [float(row["value"]) for row in rows] == [0, 2, 4]
    # (K − t) / (t + 1) at t = 0, 1 and 2, and then R(M, 8, 4).
    assert [float(row["rate_payload"]) for row in rows] == pytest.approx([4, 3 / 2, 2 / 3], 1e-3)
    assert [float(row["rate_ideal"]) for row in rows] == pytest.approx([4, 525 / 256, 15 / 16])


@pytest.mark.parametrize(
    ("vary", "values", "rest"),
    [
        ("memory", "1,2.5", SMALL),
        ("clients", "2,5", f"{SMALL} --memory 2"),
        ("alpha", "1,1.5", f"{SMALL} --memory 2"),
        ("file-size", "16,1KiB", f"{SMALL} --memory 2"),
        ("clients", "2,5", "--trace t.csv --memory 2 --warmup 3"),
        ("file-size", "16,1KiB", "--trace t.csv --assign deal --memory 2"),
    ],
)
def test_each_point_is_what_simulate_gives(capsys, vary, values, rest):
    found = ask(capsys, f"sweep --vary {vary} --values {values} --schemes lru,coded-lrs {rest}")
    for point in found["points"]:
        del point["value"], point["scheme"]
    assert found["points"] == [
        ask(capsys, f"simulate --{vary} {value} --scheme {scheme} {rest}")
        for value in values.split(",")
        for scheme in ("lru", "coded-lrs")
    ]


def test_a_trace_is_read_once(folder, capsys, monkeypatch):
    def read_and_remove(*arguments, **options):
        trace = read(*arguments)
        (folder / "t.csv").unlink()
        return trace

    read = settings.read_trace
    monkeypatch.setattr(settings, "read_trace", read_and_remove)
    found = ask(capsys, "sweep --vary clients --values 2,3,4 --trace t.csv --memory 2")
    assert [point["requests"] for point in found["points"]] == [120] * 9


@pytest.mark.parametrize(
    ("name", "start"), [("a.png", b"\x89PNG"), ("a.SVG", b"<?xml"), ("a.pdf", b"%PDF")]
)
def test_a_plot_has_the_format_of_its_name(folder, name, start):
    assert main(f"sweep --vary file-size --values 1KiB {SMALL} --plot {name}".split()) == 0
    assert (folder / name).read_bytes().startswith(start)


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("memory --values 1,,2", "numbers with commas"),
        ("memory --values 1,nan", "--memory must be"),
        ("memory --values " + ",".join(map(str, range(65))), "at most 64"),
        ("memory --values 1 --memory 2", "not --memory"),
        ("clients --values 2,2.5", "whole numbers"),
        ("clients --values 2,41", "as many files as clients"),
        ("clients --values 2,60 --trace t.csv --assign deal --warmup 2", "none of the 2 slots"),
        ("file-size --values 0,1KiB", "at least 1"),
        ("file-size --values 1KiB --library .", "sizes of their own"),
        ("alpha --values 1 --list-size 50", "not both"),
        ("alpha --values 1 --schemes lru", "only the coded"),
        ("memory --values 1 --schemes lru,fifo", "'fifo'"),
        ("memory --values 1 --schemes lru --scheme lru", "not both"),
        ("memory --values 1 --csv a.csv --plot a.jpg", ".png, .svg or .pdf"),
        ("memory --values 1 --csv a.csv --plot no/a.png", "folder does not exist"),
        ("memory --values 1 --csv .", "it is a folder"),
        ("memory --values 1 --csv t.csv/a", "Not a directory"),
        ("memory --values 1 --csv pipe", "not a regular file"),
        ("memory --values 1 --csv " + "a" * 300, "too long"),
        ("memory --values 1 --csv a --report ./a", "another output"),
        ("memory --values 1 --trace t.csv --csv t.csv", "an input"),
    ],
    ids=lambda text: text[:50],
)
def test_bad_input_is_refused_before_any_work(folder, capsys, monkeypatch, flags, cause):
    os.mkfifo("pipe")
    monkeypatch.setattr(sweep, "prepare", lambda *_: pytest.fail("the work began"))
    assert main(f"sweep --vary {flags}".split()) == 2
    said = capsys.readouterr().err.splitlines()
    (line,) = (line for line in said if not line.startswith(("read table", "  ", "warning: ")))
    assert cause in line
    assert {path.name for path in folder.iterdir()} == {"pipe", "t.csv"}


def test_without_matplotlib_only_pictures_are_refused(folder, capsys, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    line = f"sweep --vary memory --values 1 {SMALL} --csv a.csv"
    for refused in (f"{line} --plot a.png", f"{line} --report a", "run --report a", "paper"):
        assert main(refused.split()) == 2
        (message,) = capsys.readouterr().err.splitlines()
        assert "'.[plot]'" in message
    assert main(line.split()) == 0
    assert {path.name for path in folder.iterdir()} == {"a.csv", "t.csv"}


def test_the_adaptive_scheme_can_be_swept(folder):
    line = f"sweep --vary memory --values 0,8 --schemes adaptive --clients 1 {SMALL} --csv o.csv"
    assert main([*line.split(), "--arrival=0"]) == 0
    rows = csv.DictReader((folder / "o.csv").read_text().splitlines())
    # Without a cache every request is sent, and with room for all, each file once.
    assert [float(row["rate_payload"]) for row in rows] == pytest.approx([1, 8 / 40])
