"""`xorcast run` on real processes and sockets."""

import json
import os
import random
import signal
import socket
import subprocess
import sys
from pathlib import Path

import pytest

from commands import XORCAST, report, until, xorcast
from xorcast.policy.schemes import SCHEMES
from xorcast_cli.commands import demo
from xorcast_cli.main import main
from xorcast_lab.model.settings import Settings

SMALL = "--clients 3 --files 8 --memory 2 --file-size 20KB --slots 40 --warmup 10 --arrival 0.3"


def assert_sound(line, *more, network=""):
    ran, simulated = report(f"run {line} {network}", *more), report(f"simulate {line}", *more)
    assert (ran["verified"], ran["failed"]) == (ran["requests"], 0)
    assert ran["rate"]["payload"] == simulated["rate"]["payload"]
    assert ran["bytes"]["placement"] == simulated["bytes"]["placement"]
    assert ran["bytes"]["wire"] > ran["bytes"]["payload"] + ran["bytes"]["placement"]
    assert len({client["pid"] for client in ran["clients"]}) == ran["settings"]["clients"]
    assert all(c["cache_bytes"] <= ran["settings"]["cache_size"] for c in ran["clients"])
    return ran


@pytest.mark.smoke
def test_eight_clients_need_far_less_than_lru():
    line = "--clients 8 --files 40 --memory 10 --arrival 0.1 --file-size 256KiB --slots 300"
    ran = assert_sound(f"{line} --warmup 100")
    assert ran["requests"] == 2400
    assert ran["rate"]["payload"] <= 2.45
    assert ran["settings"]["tuned_on"] == "other-seed"
    assert all(client["bytes_received"] > ran["bytes"]["payload"] for client in ran["clients"])


def test_the_demos_json(monkeypatch, capsys):
    def short(warmup, scheme):
        return Settings(clients=2, slots=3, file_size=5000, alpha=1.1, scheme=scheme)

    monkeypatch.setattr(demo, "Settings", short)
    assert main(["demo", "--json"]) == 0
    found = json.loads(capsys.readouterr().out)
    assert (list(found), found["format"]) == (["format", "runs"], 1)
    verified = {scheme: ran["verified"] for scheme, ran in found["runs"].items()}
    assert verified == {"lru": 6, "coded-lrs": 6}
    assert set(found["runs"]["lru"]["origin"]) == {
        *("pid", "cpu_seconds", "peak_memory_bytes", "peak_memory_halfway_bytes"),
        *("loop_late_seconds", "loop_busy_seconds"),
    }


@pytest.mark.parametrize("scheme", SCHEMES)
def test_every_scheme_delivers_what_the_simulator_predicts(scheme):
    ran = assert_sound(f"{SMALL} --scheme {scheme} --chunk-size 8KB")
    assert bool(ran["bytes"]["placement"]) == (scheme == "offline")


@pytest.mark.smoke
def test_the_random_placement_over_ws_counts_every_copy():
    ran = assert_sound(f"{SMALL} --placement random --alpha 1.25", network="--transport ws")
    assert 3 * ran["bytes"]["payload"] < ran["bytes"]["wire"] < 4 * ran["bytes"]["payload"]


@pytest.mark.parametrize(
    ("line", "rate"),
    [
        ("--clients 2 --memory 0", 2),
        ("--clients 2 --memory 9", 0),
        ("--clients 1 --memory 1 --list-size 4", 0.75),
        ("--clients 1 --memory 1 --file-size 0", 0),
    ],
)
def test_the_ends_of_the_range(line, rate):
    ran = assert_sound(f"--files 4 --arrival 0 --file-size 4096 --slots 50 --warmup 40 {line}")
    assert ran["rate"]["payload"] == rate


def test_real_files_of_mixed_sizes(tmp_path):
    (tmp_path / "a folder").mkdir()
    for index, size in enumerate([0, 1, 5, 1000, 70_000, 1 << 20, (1 << 20) + 1, 3_500_000]):
        (tmp_path / "a folder" / f"ünï #{index}").write_bytes(random.Random(index).randbytes(size))
    (tmp_path / "twin").write_bytes(random.Random(4).randbytes(70_000))
    ran = assert_sound("--clients 4 --memory 3 --slots 20 --library", tmp_path)
    assert ran["settings"]["chunk_size"] == 1 << 20
    assert ran["settings"]["files"] == 9


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("--clients 5 --files 4", "at least as many files as clients"),
        ("--memory -1", "--memory must be from 0"),
        ("--memory nan", "--memory must be from 0"),
        ("--clients 257", "--clients must be from 1 to 256"),
        ("--library /no/such/folder", "does not exist"),
        ("--file-size 3parsecs", "--file-size: cannot read '3parsecs'"),
        ("--slots 5 --warmup 5", "leaves none"),
        ("--alpha 1.1 --list-size 50", "not both"),
        ("--listen nowhere", "cannot read the address"),
    ],
)
def test_impossible_settings_get_one_line(line, cause, capsys):
    assert main(["run", *line.split()]) == 2
    out, err = capsys.readouterr()
    assert (out, err.count("\n")) == ("", 1)
    assert cause in err


def test_a_port_in_use():
    with socket.create_server(("127.0.0.1", 0)) as taken:
        done = xorcast(f"run {SMALL} --listen 127.0.0.1:{taken.getsockname()[1]}")
    assert (done.returncode, done.stderr.count("\n")) == (2, 1)
    assert "the port is in use" in done.stderr


def is_running(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(") ")[2][0] != "Z"
    except OSError:
        return False


@pytest.mark.skipif(sys.platform != "linux", reason="finds the children through /proc")
@pytest.mark.parametrize(
    ("victim", "number", "code", "words"),
    [
        ("launcher", signal.SIGINT, 130, "interrupted"),
        ("launcher", signal.SIGKILL, -9, ""),
        ("child", signal.SIGKILL, 1, "killed by signal 9"),
    ],
)
def test_nothing_is_left_running(victim, number, code, words):
    line = "run --clients 2 --slots 200000 --alpha 1.1"
    with subprocess.Popen(
        [*XORCAST, *line.split()],
        stderr=subprocess.PIPE,
        text=True,
        # A shell's background job inherits an ignored SIGINT, and so would the launcher.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as launcher:
        try:
            listed = Path(f"/proc/{launcher.pid}/task/{launcher.pid}/children")
            until(lambda: len(listed.read_text().split()) == 3)
            children = [int(pid) for pid in listed.read_text().split()]
            os.kill(launcher.pid if victim == "launcher" else children[1], number)
            errors = launcher.communicate(timeout=30)[1]
        finally:
            launcher.kill()
    assert launcher.returncode == code
    assert words in errors and "Traceback" not in errors
    until(lambda: not any(map(is_running, children)))
