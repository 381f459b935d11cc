"""A real nats-server on a loopback port."""

import json
import os
import shutil
import signal
import subprocess
import sys

import pytest

from commands import until


class Broker:
    def __init__(self, folder):
        path = os.pathsep.join([os.path.dirname(sys.executable), os.environ.get("PATH", "")])
        self._program = shutil.which("nats-server", path=path) or pytest.skip("no nats-server")
        self._folder = folder
        self._port = -1  # any free one
        self._process = None
        folder.mkdir()

    @property
    def url(self):
        return f"nats://127.0.0.1:{self._port}"

    def start(self, settings=""):
        """Again on the same port, if it ran before."""
        self.stop()
        config = self._folder / "nats.conf"
        config.write_text(f'listen: "127.0.0.1:{self._port}"\n{settings}')
        command = [self._program, "-c", config, "--ports_file_dir", self._folder]
        self._process = subprocess.Popen(command, stderr=subprocess.DEVNULL)
        ports = self._folder / f"nats-server_{self._process.pid}.ports"
        text = until(lambda: ports.exists() and ports.read_text())
        self._port = int(json.loads(text)["nats"][0].rpartition(":")[2])

    def freeze(self):
        """Its connections stay open, and nothing more comes of them."""
        self._process.send_signal(signal.SIGSTOP)

    def stop(self):
        if self._process:
            self._process.kill()
            self._process.wait()
