"""The image's entry point, run outside any container. check-compose.sh runs it inside."""

import asyncio
import contextlib
import os
import subprocess
import sys
from pathlib import Path

import pytest

from cluster import eventually

ENTRY = [sys.executable, "-I", Path(__file__).parents[2] / "deploy" / "container.py"]


def start(stack, home, *arguments, **variables):
    """Returns the process, its address and its first line."""
    variables = os.environ | {"HOME": str(home), "XORCAST_LISTEN": "127.0.0.1:0", **variables}
    process = subprocess.Popen([*ENTRY, *arguments], env=variables, stderr=-1, text=True)
    stack.enter_context(process)
    stack.callback(process.kill)
    line = next(line for line in process.stderr if "serving" in line)
    return process, line.partition("http://")[2].split()[0].rstrip(";"), line


def health(address):
    variables = {"XORCAST_LISTEN": address}
    return subprocess.run([*ENTRY, "health"], env=variables, capture_output=True, text=True)


@pytest.mark.smoke
async def test_replicas_on_one_volume_keep_their_own_caches_and_report_health(cluster, tmp_path):
    await cluster.start()
    with contextlib.ExitStack() as stack:

        def replica():
            return asyncio.to_thread(start, stack, tmp_path, "client", cluster.service.url)

        (first, gone, line), (_, address, other) = await replica(), await replica()
        assert "cache-0'" in line and "cache-1'" in other
        first.kill()
        first.wait()
        assert "nothing listens" in health(gone).stderr
        assert "cache-0'" in (await replica())[2]
        await eventually(lambda: cluster.origin.ready.bit_count() == 2)
        assert health(address).returncode == 0
        await cluster.stop()
        assert (done := health(address)).returncode == 1 and done.stderr.startswith("503")


@pytest.mark.smoke
def test_the_default_library_does_not_displace_a_mount(tmp_path):
    (tmp_path / "files").mkdir()
    (tmp_path / "x.toml").write_text('[mount."/"]\nfolder = "files"')
    with contextlib.ExitStack() as stack:
        _, _, line = start(stack, tmp_path, "serve", f"--config={tmp_path / 'x.toml'}")
    assert f"serving '{tmp_path / 'files'}' at" in line
