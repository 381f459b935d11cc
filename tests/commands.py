"""Running the `xorcast` command as a user would."""

import json
import shlex
import subprocess
import sys
import time

XORCAST = [sys.executable, "-m", "xorcast_cli"]


def xorcast(line, *more, **options):
    command = [*XORCAST, *shlex.split(line), *map(str, more)]
    return subprocess.run(command, capture_output=True, text=True, timeout=170, **options)


def report(line, *more):
    done = xorcast(line, *more, "--json")
    assert done.returncode == 0, done.stderr
    assert "Traceback" not in done.stderr
    return json.loads(done.stdout)


def until(condition, seconds=30):
    """Poll until the condition gives something true, and return that."""
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.02)
    return value
