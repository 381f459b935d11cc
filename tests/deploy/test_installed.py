"""The package as users get it: in a fresh venv, away from the checkout. pip needs an index."""

import contextlib
import functools
import http.server
import os
import random
import re
import subprocess
import sys
import threading
import urllib.request
from pathlib import Path

import pytest

from commands import until

pytestmark = [pytest.mark.smoke, pytest.mark.timeout(600)]

ROOT = Path(__file__).parents[2]
FILM = random.Random(1).randbytes(1_000_001)
PIP = [sys.executable, "-m", "pip", "--disable-pip-version-check"]


def outside(folder):
    """How to start a process that cannot see the checkout."""
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    return {"cwd": folder, "env": environment}


def call(folder, *command):
    done = subprocess.run(command, capture_output=True, text=True, **outside(folder))
    assert done.returncode == 0, done.stdout + done.stderr


def wheel(folder):
    call(folder, *PIP, "wheel", "--no-deps", ROOT)
    (built,) = folder.glob("xorcast-*-py3-none-any.whl")
    return built


def git_url(folder):
    """That installs the last commit."""
    if not (ROOT / ".git").exists():
        pytest.skip("this is no git checkout")
    return f"git+{ROOT.as_uri()}"


@contextlib.contextmanager
def daemon(folder, *arguments):
    command = [folder / "venv/bin/xorcast", *arguments, "--listen", "127.0.0.1:0"]
    log = folder / f"{arguments[0]}.log"

    def announced():
        assert process.poll() is None, log.read_text()
        return re.search(r"serving .*?at (http://[\d.:]+)\D", log.read_text())

    with (
        log.open("w") as file,
        subprocess.Popen(command, stderr=file, **outside(folder)) as process,
    ):
        try:
            yield until(announced, 90)[1]
        finally:
            process.terminate()
    assert process.returncode == 0, log.read_text()


@contextlib.contextmanager
def web_server(library):
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=library)
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}/"
        finally:
            server.shutdown()


def get(url):
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with direct.open(url, timeout=60) as response:
        return response.read()


@pytest.mark.parametrize("package", [wheel, git_url])
def test_it_serves_a_folder_and_a_url(package, tmp_path):
    call(tmp_path, sys.executable, "-m", "venv", "--without-pip", "venv")
    flags = "--no-compile", "--only-binary", ":all:", "-c", ROOT / "constraints.txt"
    call(tmp_path, *PIP, "--python", "venv", "install", *flags, package(tmp_path))
    (library := tmp_path / "library").mkdir()
    (library / "film.bin").write_bytes(FILM)

    with web_server(library) as url:
        for source in library, url:
            with (
                daemon(tmp_path, "serve", source) as origin,
                daemon(tmp_path, "client", origin) as gateway,
            ):
                assert get(f"{gateway}/film.bin") == FILM
                assert b"<title>" in get(f"{origin}/-/")  # the page's files are in the package
                call(tmp_path, "venv/bin/xorcast", "status", origin)
    call(tmp_path, "venv/bin/xorcast", "simulate", "--slots", "5")
