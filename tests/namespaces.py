"""Whether the testbed can work here."""

import os
import shutil
import subprocess

import pytest


def obstacle():
    """Found without the testbed's own code, so that a fault in it cannot become a skip."""
    path = f"{os.environ['PATH']}:/usr/sbin:/sbin"
    for tool in ("unshare", "nsenter", "ip", "tc", "ethtool", "nft"):
        if not shutil.which(tool, path=path):
            return f"{tool} is missing"
    probe = [shutil.which("ip", path=path), "link", "add", "type", "veth"]
    tries = (
        subprocess.run(["unshare", flag, *probe], capture_output=True) for flag in ("-n", "-rn")
    )
    return "" if any(done.returncode == 0 for done in tries) else "no network namespaces here"


needs_testbed = pytest.mark.skipif(bool(obstacle()), reason=obstacle())
