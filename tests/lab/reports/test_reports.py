import base64
import json
import subprocess
import sys
from html.parser import HTMLParser

import numpy as np
import pytest

from xorcast.errors import UserError
from xorcast.units import parse_size
from xorcast_cli.main import main
from xorcast_lab.model.result import Result
from xorcast_lab.model.settings import Settings
from xorcast_lab.model.tuning import prepare
from xorcast_lab.reports.files import as_csv, write_files
from xorcast_lab.reports.pages import result_page
from xorcast_lab.reports.summary import Summary

SMALL = "--clients 2 --files 4 --slots 20 --warmup 5 --file-size 1KiB"


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.links, self.words, self.rows = set(), [], [], []
        self.feed(text)
        self.pictures = [base64.b64decode(link.split(",")[1]).decode() for link in self.links]

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]
        if tag == "tr":
            self.rows.append([])

    def handle_data(self, data):
        self.words.append(data)
        if self.lasttag == "td" and data.strip():
            self.rows[-1].append(data.strip())

    def row(self, name):
        return next(row[1:] for row in self.rows if row[:1] == [name])


@pytest.fixture
def report(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def make(line, *more):
        assert main([*line.split(), *more, "--report", "r.html"]) == 0
        text = (tmp_path / "r.html").read_text(encoding="utf-8")
        page = Page(text)
        assert page.links and all(link.startswith("data:image/svg") for link in page.links)
        assert not page.tags & {"script", "link", "iframe"}
        assert str(tmp_path) not in text + "".join(page.pictures)
        return page

    return make


def test_a_simulations_page_has_its_bytes_and_clients(report):
    page = report(f"simulate {SMALL} --scheme lru --memory 0")  # every request is sent whole
    assert page.row("Requested by the clients") == ["40.0 KiB", "100.0%"]
    assert page.row("payload in the warm-up") == ["10.0 KiB", "25.0%"]
    assert page.row("payload after it") == ["30.0 KiB", "75.0%"]
    assert page.row("0") == page.row("1") == ["20", "20.0 KiB"]
    assert "On the wire" not in page.words
    assert "warm-up" in page.pictures[0]


def test_a_runs_page_accounts_for_the_wire(report, capsys):
    page = report(f"run {SMALL} --memory 1 --transport ws --json")
    found = json.loads(capsys.readouterr().out)
    assert "of 40 files verified" in page.words
    for name, key in (("On the wire", "wire"), ("control", "control")):
        assert parse_size(page.row(name)[0]) == pytest.approx(found["bytes"][key], abs=52)
    assert parse_size(page.row("network headers and further copies")[0]) > 0
    *_, received, _, transport = page.row("1")
    assert parse_size(received) == pytest.approx(found["clients"][1]["bytes_received"], abs=52)
    assert transport == "ws"


def test_a_sweeps_page_has_every_point(report):
    page = report(f"sweep --vary memory --values 0,1 --schemes lru,offline {SMALL}")
    assert len(page.pictures) == 3
    assert page.row("0")[:5] == ["lru", "2.00", "2.00", "40.0 KiB", "40.0 KiB"]


@pytest.mark.parametrize("flag", ["--library", "--trace"])
def test_a_path_appears_as_typed_and_as_text(report, tmp_path, flag):
    name = '<script>"é&amp;'
    path = tmp_path / name / "a" if flag == "--library" else tmp_path / name
    path.parent.mkdir(exist_ok=True)
    path.write_text("time,client,file\n1365029107,a,b\n1365029108,a,c\n")
    assert name in report("simulate --clients 2 --slots 5 --memory 1", flag, name).words


def test_empty_files_and_one_slot_make_a_page(report):
    assert report("simulate --file-size 0 --slots 1").row("payload") == ["0 B"]


def result_with(rates, warmup):
    experiment = prepare(Settings(slots=len(rates), warmup=warmup, file_size=10, scheme="lru"))
    return Result(experiment, 10 * np.array(rates, float), np.zeros(len(rates)), 0, 0)


def test_averaging_keeps_the_warm_up_apart():
    summary = Summary.of(result_with([8] * 101 + [2] * 899, 101))
    assert len(summary.slots) <= 77
    assert summary.payload == [8 if slot < 101 else 2 for slot in summary.slots]


def test_failed_files_are_said_first():
    result = result_with([1], 0)
    result.measured = {"verified": 5, "failed": 3, "seconds": 1.0, "rate": {"wire": 1.0}}
    words = Page(result_page(Summary.of(result)).decode()).words
    assert words.index("Files that failed: 3.") < words.index("Settings")


@pytest.mark.parametrize("command", ["run", "simulate"])
def test_a_bad_path_fails_before_the_workload_is_made(tmp_path, capsys, command):
    missing = str(tmp_path / "no" / "such")
    assert main([command, "--trace", f"{missing}.csv", "--report", missing]) == 2
    assert "cannot write" in capsys.readouterr().err


def test_one_failed_write_leaves_every_file_as_it_was(tmp_path):
    (old := tmp_path / "old").write_bytes(b"old")
    with pytest.raises(UserError, match="cannot write"):
        write_files({old: b"new", tmp_path / "gone" / "file": b"new"})
    assert list(tmp_path.iterdir()) == [old] and old.read_bytes() == b"old"


def test_a_replaced_file_keeps_its_mode_and_its_links(tmp_path):
    (old := tmp_path / "old").touch(0o600)
    (link := tmp_path / "link").symlink_to(old)
    write_files({link: b"new"})
    assert old.read_bytes() == b"new" and old.stat().st_mode & 0o777 == 0o600


def test_csv_text_is_never_a_formula():
    rows = [{"a": "=1+1", "b": -1}, {"a": '@x,"y"', "b": None}]
    assert as_csv(rows) == b'a,b\r\n\'=1+1,-1\r\n"\'@x,""y""",\r\n'


def test_matplotlib_is_loaded_only_to_draw():
    code = "import sys, xorcast_cli.commands.paper; sys.exit('matplotlib' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], timeout=120).returncode == 0
