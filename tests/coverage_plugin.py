"""Lets a launcher's children save their coverage. `make coverage` loads it into every process.

`Children` ends them with SIGKILL, which would lose all that they ran.
"""

import contextlib
import os
import signal
import time

_GRACE = 5.0  # seconds
_EXITED = os.WEXITED | os.WNOHANG | os.WNOWAIT  # asyncio still collects the exit code


def coverage_init(registry, options):
    killpg = os.killpg

    def terminate_first(leader, number):
        if number == signal.SIGKILL:
            with contextlib.suppress(ChildProcessError, ProcessLookupError):
                os.kill(leader, signal.SIGTERM)
                deadline = time.monotonic() + _GRACE
                while not os.waitid(os.P_PID, leader, _EXITED) and time.monotonic() < deadline:
                    time.sleep(0.01)
        killpg(leader, number)

    os.killpg = terminate_first
