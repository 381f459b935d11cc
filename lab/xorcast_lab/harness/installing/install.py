"""One program's installation at one site: with an empty cache, and every file compared."""

import asyncio
import os
import subprocess
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from xorcast_lab.harness.host import Host
from xorcast_lab.harness.installing.internet import Internet
from xorcast_lab.harness.processes import Children
from xorcast_lab.harness.scratch import scratch_folder

_TIME_LIMIT = 300.0
_LAST_WORDS = 600


@dataclass(frozen=True)
class Job:
    commands: Sequence[Sequence[str]]  # run in the home folder
    environment: Mapping[str, str] = field(default_factory=dict)
    settings: Mapping[str, str] = field(default_factory=dict)  # files to write there first


@dataclass(frozen=True)
class Install:
    mounts: Mapping[str, Mapping[str, object]]  # as under [mount] in the origin's file
    files: Mapping[str, bytes]  # what the home folder must hold afterwards
    job: Callable[[Path, str | None], Job]  # of the home folder, and the gateway's URL if any
    posts: int = 0  # that must reach a server, though the program would shrug off their failure

    async def run(self, internet: Internet, site: Host, gateway: str | None) -> list[str]:
        """What went wrong. The program sees none of this machine's settings."""
        async with scratch_folder() as home, Children() as children:
            job, seen = self.job(home, gateway), len(internet.visits)
            for name, text in job.settings.items():
                (home / name).parent.mkdir(parents=True, exist_ok=True)
                (home / name).write_text(text)
            environment = {
                "PATH": f"{os.environ.get('PATH', os.defpath)}:/usr/sbin:/sbin",
                "HOME": home,
                "TMPDIR": home,
                "SSL_CERT_FILE": internet.authority.root,
                **job.environment,
            }
            prefix = [*site.prefix, "env", "-i", *(f"{k}={v}" for k, v in environment.items())]
            for command in job.commands:
                if failure := await _call(children, [*prefix, *command], home):
                    return [failure]
            posts = sum(v.method == "POST" and v.status == 200 for v in internet.visits[seen:])
            lost = [f"{posts} of {self.posts} POSTs arrived"] if posts < self.posts else []
            return lost + await asyncio.to_thread(self.differences, home)

    def differences(self, home: Path) -> list[str]:
        wrong = [
            name
            for name, data in self.files.items()
            if not (home / name).is_file() or (home / name).read_bytes() != data
        ]
        return [f"{len(wrong)} files are wrong or missing, such as {wrong[0]}"] if wrong else []


async def _call(children: Children, command: Sequence[str], home: Path) -> str | None:
    with open(log := home / "output.log", "wb") as output:
        child = await children.start_program(
            "the program", command, cwd=home, stdout=output, stderr=subprocess.STDOUT
        )
    try:
        async with asyncio.timeout(_TIME_LIMIT):
            if not (code := await child.process.wait()):
                return None
        how = f"exit code {code}"
    except TimeoutError:
        how = f"not done in {_TIME_LIMIT:g} s"
    return f"{how}: {' '.join(log.read_text(errors='replace').split())[-_LAST_WORDS:]}"
