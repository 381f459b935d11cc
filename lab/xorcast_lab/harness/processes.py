"""Child processes that never outlive the command that started them."""

import asyncio
import contextlib
import json
import os
import shutil
import signal
import sys
from collections.abc import Sequence
from types import TracebackType
from typing import Any

from xorcast.errors import UserError, XorcastError
from xorcast_lab.harness.workers.pipe import MAX_LINE

# Becomes the command, and leaves a watcher that kills the command's group when its input ends.
_TETHER = 'exec 3<&0 </dev/null; (cat <&3; kill -9 -$$) >/dev/null 2>&1 & exec "$@" 3<&-'


def find_program(name: str, package: str) -> str:
    """Network tools live in sbin, which is not on an ordinary user's path."""
    if path := shutil.which(name) or shutil.which(name, path="/usr/sbin:/sbin"):
        return path
    raise UserError(f"{name} is missing: install it (on Debian, apt install {package})")


class Child:
    def __init__(self, name: str, process: asyncio.subprocess.Process) -> None:
        self.name = name
        self.process = process

    def tell(self, **order: object) -> None:
        assert self.process.stdin
        if self.process.returncode is None and not self.process.stdin.is_closing():
            self.process.stdin.write(json.dumps(order).encode() + b"\n")

    async def hear(self) -> dict[str, Any]:
        assert self.process.stdout
        line = await self.process.stdout.readline()
        if not line.endswith(b"\n"):
            raise await self.death()
        answer: dict[str, Any] = json.loads(line)
        if "error" in answer:
            raise UserError(answer["error"])
        return answer

    async def death(self) -> XorcastError:
        code = await self.process.wait()
        how = f"was killed by signal {-code}" if code < 0 else f"exited with code {code}"
        return XorcastError(f"{self.name} (process {self.process.pid}) {how}")


class Children:
    """Each child leads a session of its own, so Ctrl-C reaches us alone and we end them by id."""

    def __init__(self) -> None:
        self._children: list[Child] = []
        self._tethers: list[int] = []

    async def start(self, name: str, command: Sequence[str], **options: Any) -> Child:
        pipes: dict[str, Any] = {
            "stdin": asyncio.subprocess.PIPE,
            "stdout": asyncio.subprocess.PIPE,
        }
        # Nothing here multiplies matrices, and idle BLAS threads cost memory in every process.
        environment = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
        process = await asyncio.create_subprocess_exec(
            *command, limit=MAX_LINE, start_new_session=True, env=environment, **(pipes | options)
        )
        self._children.append(Child(name, process))
        return self._children[-1]

    async def start_module(
        self, name: str, prefix: Sequence[str], module: str, *arguments: str, **options: Any
    ) -> Child:
        command = [*prefix, sys.executable, "-P", "-m", module, *arguments]
        return await self.start(name, command, **options)

    async def start_program(self, name: str, command: Sequence[str], **options: Any) -> Child:
        """For a program that does not end with its input. By default its output is dropped."""
        theirs, ours = os.pipe()
        self._tethers.append(ours)
        quiet = dict.fromkeys(("stdout", "stderr"), asyncio.subprocess.DEVNULL)
        try:
            tethered = ["sh", "-c", _TETHER, "sh", *command]
            return await self.start(name, tethered, stdin=theirs, **(quiet | options))
        finally:
            os.close(theirs)

    async def __aenter__(self) -> "Children":
        return self

    async def __aexit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        traceback: TracebackType | None,
    ) -> None:
        for child in reversed(self._children):
            if child.process.returncode is None:
                with contextlib.suppress(ProcessLookupError):
                    os.killpg(child.process.pid, signal.SIGKILL)
        while self._tethers:
            os.close(self._tethers.pop())
        for child in self._children:
            if child.process.stdin:
                child.process.stdin.close()
            await child.process.communicate()
