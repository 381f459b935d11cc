"""An origin that is set up by the flags of `serve`, and a reader that writes what it is told."""

import asyncio
import contextlib
import shlex

from multidict import CIMultiDict
from yarl import URL

from untidy import SPOOL, Got, Proxy
from xorcast_cli.commands.serve import settings_from
from xorcast_cli.main import _parse


def mounts_of(flags):
    return settings_from(_parse(["serve", *shlex.split(flags)])).mounts


class Flagged(Proxy):
    """In the flags, SERVER stands for its web server's URL, and PLACE for the host and port."""

    async def configure(self, settings=(), flags=""):
        await self.cluster.stop()
        flags = flags.replace("SERVER", self.server.url).replace("PLACE", self.server.url[7:])
        await self.cluster.start(folder=None, mounts=mounts_of(flags), **SPOOL | dict(settings))

    def files(self, gateway=0):
        return self.gateways[gateway].gateway.files

    async def ask(self, target, *lines, method="GET", body=b"", gateway=0):
        """In HTTP/1.0, so that the answer's body has no framing. It reads to the end."""
        port = URL(self.gateways[gateway].url).port
        reader, writer = await asyncio.open_connection("127.0.0.1", port)
        chunked = any(line.startswith("Transfer-Encoding") for line in lines)
        head = [f"{method} {target} HTTP/1.{chunked:d}", "Host: a", "Connection: close", *lines]
        if body and not chunked:
            head.append(f"Content-Length: {len(body)}")
        writer.write("\r\n".join([*head, "", ""]).encode() + body)
        with contextlib.closing(writer):
            async with asyncio.timeout(30):
                head, _, data = (await reader.read()).partition(b"\r\n\r\n")
        first, *lines = head.decode().split("\r\n")
        headers = CIMultiDict(line.split(": ", 1) for line in lines)
        return Got(int(first.split()[1]), headers, data)
