"""Connections that ask for nothing."""

import asyncio
import contextlib
import socket
import ssl
import time

import pytest
from aiohttp import web

from xorcast_io import door, runtime
from xorcast_io.listen import Address, listening
from xorcast_io.turns import Turns

REQUEST = b"GET / HTTP/1.1\r\nHost: x\r\n\r\n"
LOOPS = pytest.mark.parametrize("run", [asyncio.run, runtime.run], ids=["asyncio", "uvloop"])


@contextlib.asynccontextmanager
async def site(tls=None):
    """Yields a way to connect, and two events: a handler has begun; it may answer."""
    begun, release, writers = asyncio.Event(), asyncio.Event(), []

    async def handle(request):
        begun.set()
        await release.wait()
        return web.Response(text="done")

    async def connect(data):
        reader, writer = await asyncio.open_connection(*address)
        writer.write(data)
        writers.append(writer)
        return reader

    app = web.Application()
    app.router.add_get("/", handle)
    async with listening(app, Address("127.0.0.1", 0), tls) as address, asyncio.timeout(30):
        yield connect, begun, release
        for writer in writers:
            writer.close()


@LOOPS
def test_silence_ends_a_connection_and_a_long_answer_does_not(monkeypatch, run):
    async def scenario():
        async with site() as (connect, begun, release):
            busy = await connect(REQUEST)
            await begun.wait()
            silent = [await connect(data) for data in (b"", REQUEST[:-2])]
            await connect(b"")  # by now the two are accepted
            await asyncio.sleep(0.05)
            monkeypatch.setattr(runtime, "now", lambda: 1e9 + 1e3 * now())
            assert [await reader.read() for reader in silent] == [b"", b""]
            release.set()
            assert (await busy.read()).endswith(b"done")  # and it is ended once it is idle

    now = runtime.now
    monkeypatch.setattr(door, "FIRST_TIME", 3.0)
    run(scenario())


@LOOPS
@pytest.mark.parametrize("tls", [False, True])
def test_the_longest_idle_makes_room(monkeypatch, run, tls):
    async def scenario():
        async with site(ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER) if tls else None) as (connect, *_):
            readers = [await connect(b"") for _ in range(7)]
            assert [await reader.read() for reader in readers[:3]] == [b""] * 3
            assert not any(reader.at_eof() for reader in readers[3:])

    monkeypatch.setattr(door, "MAX_IDLE", 4)
    monkeypatch.setattr(door, "FIRST_TIME", 60.0)
    run(scenario())


async def test_busy_tasks_take_turns_with_the_loop_and_each_other(monkeypatch):
    turns, done, rounds = Turns(), [], []
    monkeypatch.setattr(runtime, "now", lambda: 1.0 + len(done))  # each piece takes a second

    async def work(name):
        for _ in range(5):
            await turns.take()
            done.append(name)

    working = asyncio.gather(*map(work, "abc"))
    while not working.done():
        rounds.append(len(done))
        await asyncio.sleep(0)
    assert "abc" * 4 in "".join(done)
    assert set(rounds) == set(range(16))


@pytest.mark.parametrize("rounds", range(8))
def test_a_request_that_comes_as_we_stop_breaks_nothing(caplog, rounds):
    async def handle(request):
        await (response := web.WebSocketResponse()).prepare(request)
        await response.close()
        return response

    async def scenario():
        app = web.Application()
        app.router.add_get("/", handle)
        async with listening(app, Address("127.0.0.1", 0), drain=0.02) as address:
            late.connect(tuple(address))
            late.sendall(REQUEST)
            for _ in range(rounds):
                await asyncio.sleep(0)

    with socket.socket() as late:
        runtime.run(scenario())
    assert "the handler is closed" not in caplog.text


async def test_a_response_that_ends_just_as_its_time_is_up_logs_nothing(caplog):
    begun = asyncio.Event()

    async def handle(request):
        begun.set()
        # After this pause, both the handler's timer and the drain's are due.
        asyncio.get_running_loop().call_later(0.04, time.sleep, 0.25)
        await asyncio.sleep(0.08)
        return web.Response()

    app = web.Application()
    app.router.add_get("/", handle)
    async with listening(app, Address("127.0.0.1", 0), drain=0.2) as address:
        _, writer = await asyncio.open_connection(*address)
        writer.write(b"GET / HTTP/1.1\r\nHost: x\r\n\r\n")
        await begun.wait()
    writer.close()
    assert not caplog.records
