"""Two real channels on a link that is far slower than their heartbeat, on a made-up clock."""

import asyncio
import contextlib
import selectors

import aiohttp
import pytest
from aiohttp import web

from xorcast.wire.messages import FROM_ORIGIN, Piece
from xorcast_io import runtime
from xorcast_io.channel import HEARTBEAT, Channel


class Hurried(selectors.DefaultSelector):
    """When no socket is ready, the clock jumps to the next timer. Unix sockets have no delay."""

    now = 0.0

    def select(self, timeout=None):
        if not (ready := super().select(0)):
            self.now += timeout or 0
        return ready


async def relay(reader, writer, rate, until):
    with contextlib.closing(writer), contextlib.suppress(OSError):
        while data := await reader.read(rate):
            await asyncio.sleep(len(data) / rate)
            if runtime.now() < until:
                writer.write(data)


async def transfer(folder, sender, cut_at):
    """The bytes of a frame of 300,000 that came at 1,000 a second, and when each end gave up."""
    got, ended = bytearray(), {}

    async def converse(end, socket):
        channel = Channel(socket, FROM_ORIGIN)
        if end == sender:
            channel.send_frame(bytes(300_000))
        async for piece in channel:
            assert isinstance(piece, Piece)
            got.extend(piece.data)
            if piece.last:
                break
        ended[end] = runtime.now()
        await channel.close()

    async def serve(request):
        await (socket := web.WebSocketResponse(heartbeat=HEARTBEAT)).prepare(request)
        await converse("origin", socket)
        return socket

    async def link(*near):
        far = await asyncio.open_unix_connection(folder / "origin")
        ways = ((near[0], far[1]), (far[0], near[1]))
        await asyncio.gather(*(relay(*way, 1000, cut_at) for way in ways))

    app = web.Application()
    app.router.add_get("/", serve)
    await (runner := web.AppRunner(app)).setup()
    await web.UnixSite(runner, folder / "origin").start()
    async with (
        await asyncio.start_unix_server(link, folder / "link"),
        aiohttp.ClientSession(connector=aiohttp.UnixConnector(str(folder / "link"))) as http,
    ):
        await converse("client", await http.ws_connect("http://origin/", heartbeat=HEARTBEAT))
        await asyncio.sleep(400)
    await runner.cleanup()
    return len(got), ended


@pytest.fixture
def run(monkeypatch, tmp_path_factory):
    clock = Hurried()
    monkeypatch.setattr(runtime, "now", lambda: clock.now)
    monkeypatch.setattr("socket.socket.getsockname", lambda self: ("",))
    with asyncio.Runner(loop_factory=lambda: asyncio.SelectorEventLoop(clock)) as runner:
        runner.get_loop().time = runtime.now
        yield lambda *given: runner.run(transfer(tmp_path_factory.mktemp("h"), *given))


@pytest.mark.parametrize("sender", ["origin", "client"])
def test_progress_in_either_direction_is_life(run, sender):
    size, ended = run(sender, 10_000)
    assert size == 300_000 and min(ended.values()) > 300


@pytest.mark.parametrize("sender", ["origin", "client"])
def test_both_ends_notice_a_link_that_has_died(run, sender):
    size, ended = run(sender, 100)
    assert size < 100_000 and len(ended) == 2
    assert all(100 < when < 135 for when in ended.values())
