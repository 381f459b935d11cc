"""Today's xorcast and the releases', as real processes on loopback."""

import contextlib
import functools
import http.client
import io
import json
import os
import random
import re
import subprocess
import sys
import tarfile
from pathlib import Path

from commands import XORCAST, until

RELEASES = FIRST, SECOND = "6cac786", "9f26a30"
RELEASED = Path(__file__).parent / "released"  # what `record.py` saw each release do
_PACKAGES = ("common", "server", "client", "lab", "cli")


def released(name):
    """All that any release was seen to offer."""
    paths = [RELEASED / release / f"{name}.json" for release in RELEASES]
    return functools.reduce(joined, (json.loads(p.read_text()) for p in paths if p.exists()))


def joined(earlier, later):
    """Of two plain values the later counts, since its release was tested against the earlier."""
    if isinstance(earlier, dict) and isinstance(later, dict):
        return earlier | {key: joined(earlier.get(key), value) for key, value in later.items()}
    if isinstance(earlier, list) and all(isinstance(case, dict) for case in earlier + later):
        return earlier + [case for case in later if case not in earlier]
    return earlier if later is None else later


def write_files(folder, sizes):
    """Seeded files of these names and sizes. Returns their contents."""
    contents = {name: random.Random(name).randbytes(size) for name, size in sizes.items()}
    for name, data in contents.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(data)
    return contents


class Daemon:
    """A running origin or gateway."""

    def __init__(self, url):
        self.url = url
        self.address = url.removeprefix("http://")

    def request(self, method, path, headers=None):
        with contextlib.closing(http.client.HTTPConnection(self.address, timeout=60)) as connection:
            connection.request(method, path, headers=headers or {})
            response = connection.getresponse()
            return response, response.read()

    def get(self, name, headers=None):
        response, body = self.request("GET", f"/{name}", headers)
        assert response.status == 200, body
        return body

    def status(self):
        return json.loads(self.get("-/status"))


class Program:
    """The `xorcast` command: today's, or that of the source tree in `folder`."""

    def __init__(self, folder=None):
        self.folder = folder

    @property
    def environment(self):
        if not self.folder:
            return dict(os.environ)
        kept = {key: text for key, text in os.environ.items() if not key.startswith("COVERAGE_")}
        return kept | {"PYTHONPATH": os.pathsep.join(str(self.folder / p) for p in _PACKAGES)}

    def origin(self, library, state, *flags):
        return self._daemon(state, "serve", library, "--state-dir", state, *flags)

    @contextlib.contextmanager
    def gateway(self, origin_url, cache, *flags):
        """Yields once the origin has told it its transport."""
        with self._daemon(cache, "client", origin_url, "--cache-dir", cache, *flags) as daemon:
            until(lambda: daemon.status()["transport"])
            yield daemon

    @contextlib.contextmanager
    def _daemon(self, home, *arguments):
        command = [*XORCAST, *map(str, arguments), "--listen", "127.0.0.1:0"]
        log = home.with_suffix(".log")
        with log.open("wb") as file:
            process = subprocess.Popen(command, env=self.environment, stderr=file)

        def announced():
            assert process.poll() is None, log.read_text()
            return re.search(r" at (http://127\.0\.0\.1:\d+)\D", log.read_text())

        try:
            yield Daemon(until(announced, 60)[1])
            process.terminate()
            assert process.wait(60) == 0 and "Traceback" not in log.read_text(), log.read_text()
        finally:
            process.kill()
            process.wait()


def extract_release(release, folder):
    """The release's program, out of the history. None if git or the commit is absent."""
    command = ["git", "-C", Path(__file__).parents[2], "archive", release, *_PACKAGES, "deploy"]
    try:
        archive = subprocess.run(command, capture_output=True, check=True).stdout
    except (OSError, subprocess.CalledProcessError):
        return None
    with tarfile.open(fileobj=io.BytesIO(archive)) as tar:
        tar.extraction_filter = getattr(tarfile, "data_filter", None)  # since Python 3.11.4
        tar.extractall(folder)
    program = Program(folder)
    # If the installed packages won, every test would compare today's code with itself.
    where = "import xorcast, xorcast_cli; print(xorcast.__file__, xorcast_cli.__file__, sep='\\n')"
    paths = subprocess.check_output([sys.executable, "-c", where], env=program.environment)
    assert all(Path(os.fsdecode(path)).is_relative_to(folder) for path in paths.splitlines())
    return program
