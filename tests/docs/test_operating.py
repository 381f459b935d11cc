"""The operator's guide, run from top to bottom in a network namespace of its own."""

import contextlib
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from manual import ROOT, Page
from namespaces import needs_testbed

TOOLS = ("bash", "curl", "ffmpeg", "openssl")


@pytest.mark.smoke
@needs_testbed
@pytest.mark.skipif(not all(map(shutil.which, TOOLS)), reason=f"needs {', '.join(TOOLS)}")
def test_the_week_can_be_followed(tmp_path):
    fences = Page(ROOT / "docs/operating.md").nodes("fence")
    *week, _ = (fence.content for fence in fences if fence.info == "sh")  # the last shows the API
    path = f"{Path(sys.executable).parent}:{os.environ['PATH']}:/usr/sbin:/sbin"
    script = "\n".join(["set -e; ip link set lo up", *week])
    with (log := tmp_path / "output").open("w") as output:
        shell = subprocess.Popen(
            ["unshare", "-rn" if os.geteuid() else "-n", "bash", "-c", script],
            cwd=tmp_path,
            env=os.environ | {"PATH": path},
            stdin=subprocess.DEVNULL,
            stdout=output,
            stderr=output,
            start_new_session=True,
        )
    try:
        code = shell.wait(240)
    finally:
        with contextlib.suppress(ProcessLookupError):
            os.killpg(shell.pid, signal.SIGKILL)  # with the programs that it has left running
    printed = log.read_text()
    assert code == 0 and "Traceback" not in printed, printed
    for line in (
        "2 + 2 = 5",
        "2 + 2 = 4",
        "away, and told first thing when they return: hill",
        "404",
    ):
        assert line in printed.splitlines()
