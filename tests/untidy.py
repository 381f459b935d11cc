"""A web server that does just what a test tells it, right or wrong, and an origin before it."""

import asyncio
import contextlib
import random
import re
import socket
import struct
import time
from dataclasses import dataclass, field
from email.utils import formatdate
from typing import NamedTuple

import aiohttp
from yarl import URL

from cluster import CHUNK, Cluster, eventually
from xorcast_client.link.contact import make_contact
from xorcast_client.service import serving
from xorcast_io.listen import Address
from xorcast_server.files.upstream.options import UpstreamOptions
from xorcast_server.files.upstream.site import Prefix

SLICE = 3 * CHUNK
SPOOL = {"spool_size": 10 << 30, "spool_dir": None}


def noise(size, seed=0):
    return random.Random(seed).randbytes(size)


def date(seconds_from_now=0):
    return formatdate(time.time() + seconds_from_now, usegmt=True)


@dataclass
class Page:
    body: bytes = noise(2 * CHUNK + 5)
    headers: dict = field(default_factory=dict)  # a value may be a function, or None for none
    status: int = 200
    ranges: bool = True
    framing: str = "length"  # or chunked, or close
    cut: int | None = None  # hang up after so many bytes of a body
    reset: bool = False  # and do that abruptly
    pause: tuple | None = None  # after so many bytes, wait for an event
    shortest: int | None = None  # send at most so much of any range
    raw: bytes | None = None  # in place of any answer
    choose: object = None  # from a request to the page that answers it


class Request(NamedTuple):
    target: str
    headers: dict  # by their names in lower case, with the method as ":method", and any ":body"


class Untidy:
    def __init__(self):
        self.pages, self.requests, self.sent = {}, [], 0
        self._tasks = set()

    async def start(self, tls=None, port=0):
        self._server = await asyncio.start_server(self._serve, "127.0.0.1", port, ssl=tls)
        self.port = self._server.sockets[0].getsockname()[1]
        self.url = f"http{'s' * bool(tls)}://127.0.0.1:{self.port}"
        return self

    async def stop(self):
        self._server.close()
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)

    async def _serve(self, reader, writer):
        self._tasks.add(asyncio.current_task())
        self.writer = writer  # the latest
        with contextlib.suppress(OSError, EOFError, asyncio.CancelledError):
            while True:
                head = (await reader.readuntil(b"\r\n\r\n")).decode("latin-1")
                first, *lines = head.removesuffix("\r\n\r\n").split("\r\n")
                headers = {k.lower(): v for k, _, v in (line.partition(": ") for line in lines)}
                headers[":method"] = first.split()[0]
                if "content-length" in headers:
                    headers[":body"] = await reader.readexactly(int(headers["content-length"]))
                self.requests.append(request := Request(first.split()[1], headers))
                page = self.pages.get(request.target) or self.pages.get(
                    request.target.split("?")[0]
                )
                page = page or Page(b"nothing here", status=404)
                if not await self._answer(
                    page.choose(request) if page.choose else page, headers, writer
                ):
                    break
        writer.close()

    async def _answer(self, page, asked, writer):
        if page.raw is not None:
            writer.write(page.raw)
            return await (page.pause[1].wait() if page.pause else writer.drain()) and False
        given = {"Date": date, "ETag": f'"{hash(page.body):x}"'} | page.headers
        headers = {k: v() if callable(v) else v for k, v in given.items() if v is not None}
        status, body = page.status, page.body
        validators = {headers.get("ETag"), headers.get("Last-Modified")} - {None}
        span = re.fullmatch(r"bytes=(\d*)-(\d*)", asked.get("range", ""))
        if status != 200:
            pass
        elif "if-match" in asked and (
            asked["if-match"] not in validators or "W/" in asked["if-match"]
        ):
            status, body = 412, b""
        elif asked.get("if-none-match", asked.get("if-modified-since")) in validators:
            status, body = 304, b""
        elif page.ranges and span and asked.get("if-range") in {None, *validators}:
            start, stop = int(span[1] or 0), min(len(body), int(span[2] or len(body)) + 1)
            if not span[1]:
                start, stop = max(0, len(body) - int(span[2])), len(body)
            stop = min(stop, start + (page.shortest or stop))
            status, whole = (206, f"{start}-{stop - 1}") if start < stop else (416, "*")
            headers.setdefault("Content-Range", f"bytes {whole}/{len(body)}")
            body = body[start:stop]
        chunked = page.framing == "chunked" and status != 304
        if page.framing == "length":
            headers["Content-Length"] = len(body)
        elif chunked:
            headers["Transfer-Encoding"] = "chunked"
        lines = [f"HTTP/1.1 {status} X", *(f"{k}: {v}" for k, v in headers.items()), "", ""]
        writer.write("\r\n".join(lines).encode("latin-1"))
        early, event = page.pause or (0, None)
        for index, part in enumerate((body[:early], body[early : page.cut])):
            if index and event:
                await event.wait()
            for place in range(0, len(part), 1 << 16):
                piece = part[place : place + (1 << 16)]
                writer.write(b"%x\r\n%s\r\n" % (len(piece), piece) if chunked else piece)
                self.sent += len(piece)
                await writer.drain()
        if page.cut is not None and page.cut < len(body):
            if page.reset:
                linger = socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0)
                writer.get_extra_info("socket").setsockopt(*linger)
            return False
        writer.write(b"0\r\n\r\n" * chunked)
        return page.framing != "close"


class Got(NamedTuple):
    status: int
    headers: object
    body: bytes | None  # None if it was visibly cut short


class Proxy:
    """The server's /pub/, through an origin and gateways."""

    def __init__(self, root):
        self.cluster, self.gateways = Cluster(root), []
        self.stack = contextlib.AsyncExitStack()

    async def start(self, gateways=1, tls=None, settings=(), **options):
        self.server = await self.another_server(tls)
        self.stack.push_async_callback(self.cluster.close)
        await self.configure(settings, **options)
        for number in range(gateways):
            contact, folder = (
                make_contact(self.cluster.service.url),
                self.cluster.root / f"g{number}",
            )
            context = serving(contact, Address("127.0.0.1", 0), folder)
            self.gateways.append(await self.stack.enter_async_context(context))
        await self.connected()
        self.http = await self.stack.enter_async_context(
            aiohttp.ClientSession(
                auto_decompress=False,
                timeout=aiohttp.ClientTimeout(total=30),
                cookie_jar=aiohttp.DummyCookieJar(),
                connector=aiohttp.TCPConnector(force_close=True),
            )
        )
        return self

    async def configure(self, settings=(), **options):
        """Start the origin, or restart it."""
        await self.cluster.stop()
        spool = {name: options.pop(name) for name in ("spool_size", "spool_dir") if name in options}
        upstream = UpstreamOptions(Prefix.parse(f"{self.server.url}/pub"), **options)
        await self.cluster.start(folder=upstream, **SPOOL | spool | dict(settings))

    async def connected(self):
        await eventually(
            lambda: self.cluster.driver.fanout.listeners.bit_count() == len(self.gateways)
        )

    async def another_server(self, tls=None):
        server = await Untidy().start(tls)
        self.stack.push_async_callback(server.stop)
        return server

    def put(self, path, *arguments, **keywords):
        page = self.server.pages[f"/pub{path}"] = Page(*arguments, **keywords)
        return page

    @property
    def status(self):
        return self.cluster.service.app.status()["upstream_server"]

    @property
    def connections(self):
        """Those to the server that the origin has not given back."""
        return len(self.cluster.driver.catalog._requester.connections)

    def open(self, target, gateway=0, method="GET", **headers):
        url = URL(self.gateways[gateway].url + target, encoded=True)
        headers = {name.replace("_", "-"): value for name, value in headers.items()}
        return self.http.request(method, url, headers=headers, allow_redirects=False)

    async def get(self, *arguments, **keywords):
        async with self.open(*arguments, **keywords) as response:
            try:
                return Got(response.status, response.headers, await response.read())
            except aiohttp.ClientError:
                return Got(response.status, response.headers, None)
