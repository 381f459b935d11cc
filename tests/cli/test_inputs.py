"""Extreme numbers and paths that cannot be reached."""

import json
import os
import shutil
import subprocess
from fractions import Fraction

import pytest

from commands import XORCAST
from xorcast.units import parse_fraction
from xorcast_cli.main import main
from xorcast_lab.model.settings import Settings
from xorcast_lab.model.tuning import prepare
from xorcast_server.settings import ServeSettings


@pytest.mark.parametrize(
    ("text", "share"),
    [
        (".33333333333333333333", (1, 3)),
        (".3333333333333333333", (1, 3)),
        (".99999999999999999999", (1, 1)),
        ("1/100000000000000000000", (0, 1)),
        ("0.123457", (123_457, 1_000_000)),
    ],
)
def test_a_share_is_rounded_to_a_short_fraction(text, share, tmp_path):
    settings = ServeSettings(tmp_path, share=parse_fraction(text))
    regime = settings.regime(None, 0)
    assert regime.layout.share == share
    assert settings.regime(regime, 0).epoch == regime.epoch


@pytest.mark.parametrize(
    ("flags", "share"),
    [
        ("--memory 3.33333333333333333333 --list-size 10", Fraction(1, 3)),
        ("--memory 10 --alpha 1.33333333333333333333", Fraction(1, 4)),
        ("--memory 1e-300", 0),
        ("--memory 1e9", 1),
    ],
)
def test_so_is_one_in_the_lab(flags, share, capsys):
    assert main(f"simulate --files 30 --slots 5 --file-size 4096 --json {flags}".split()) == 0
    assert json.loads(capsys.readouterr().out)["settings"]["share"] == float(share)


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("simulate --file-size 1GiB --chunk-size 1", "would have 1,073,741,824"),
        ("run --file-size 250001 --chunk-size 1 --memory 0", "would have 250,001"),
        # 10 GB are 9,537 chunks, so a list holds 26 files.
        ("simulate --file-size 10GB", "which is 26 files"),
        ("simulate --file-size 10GB --list-size 27", "not 27: give a smaller --list-size"),
        ("simulate --file-size 10GB --memory 30 --scheme lru", "not 30: lower --memory"),
        ("plan --link-rate 1mbit", "--link-rate needs --trace"),
        ("plan --file-size 1 --cache-size 2GB", "--cache-size must be at most"),
        ("sweep --vary file-size --values 1KiB,1000GB", "a file has at most 250,000 chunks"),
    ],
)
def test_sizes_beyond_the_limits_get_one_line(line, cause, capsys):
    assert main(line.split()) == 2
    out, err = capsys.readouterr()
    assert (out, err.count("\n")) == ("", 1)
    assert cause in err


def test_a_list_may_be_full_or_longer_than_all_the_files():
    assert prepare(Settings(file_size=10_000, chunk_size=1, list_size=25)).capacity == 250_000
    assert prepare(Settings(alpha=1000, files=1000)).list_size == 1_000_000


@pytest.mark.parametrize(
    "line",
    [
        "serve {path} --listen 127.0.0.1:0",
        "serve {files} --listen 127.0.0.1:0 --state-dir {path}",
        "serve {files} --listen 127.0.0.1:0 --token-file {path}",
        "serve {files} --listen 127.0.0.1:0 --tls-cert {path}",
        "client 127.0.0.1:9 --listen 127.0.0.1:0 --cache-dir {path}",
        "status https://127.0.0.1:9 --ca-file {path}",
        "load 127.0.0.1:9 {path} --gateways 127.0.0.1:9 --wait 0",
        "simulate --library {path}",
        "simulate --trace {path}",
        "simulate --trace {files} --titles {path}",
        "simulate --report {path}",
        "paper --quick --out {path}",
    ],
)
def test_a_path_below_a_locked_folder_gets_one_line(line, tmp_path):
    command = XORCAST
    if os.geteuid() == 0:  # root enters any folder, unless it gives up that right
        setpriv = shutil.which("setpriv") or pytest.skip("as root, this needs setpriv")
        command = [setpriv, "--bounding-set=-dac_override,-dac_read_search", *XORCAST]
    files, locked = tmp_path / "files", tmp_path / "locked"
    files.mkdir()
    locked.mkdir(0)
    arguments = [word.format(files=files, path=locked / "a" / "b") for word in line.split()]
    try:
        done = subprocess.run([*command, *arguments], capture_output=True, text=True, timeout=60)
    finally:
        locked.chmod(0o700)
    assert (done.returncode, done.stderr.count("\n")) == (2, 1), done.stderr
    assert "Permission denied" in done.stderr
