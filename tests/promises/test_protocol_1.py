"""Each end of a recorded conversation, played to today's other end.

`record.py` made `released/protocol-1.msgpack` with a relay between the release's origin and two of
its clients.
"""

import asyncio

import aiohttp
import msgpack
import pytest
from aiohttp import web
from aiohttp.test_utils import TestServer

from promises import conversation
from promises.conversation import BROWSE, FOUND, GET, HELLO, PIECE, READY, REFUSED, STAT, WELCOME
from xorcast_client import Client

EVENTS = conversation.recording()
_QUESTIONS = {HELLO: 2, READY: 1, GET: 5, STAT: 3, BROWSE: 4}  # fields that an answer depends on
_FREE = {WELCOME: 3, FOUND: 4, REFUSED: 3}  # an epoch, a version, and words for people


class Heard:
    """What an origin said to one client. Frames and other messages each keep their own order."""

    def __init__(self):
        self.control, self.frames, self._frame = [], [], b""

    def add(self, messages):
        for message in messages:
            if message[0] != PIECE:
                self.control.append(message)
                continue
            self._frame += message[2]
            if message[1]:
                frame, self._frame = self._frame, b""
                start = 4 + int.from_bytes(frame[:4])
                self.frames.append([msgpack.unpackb(frame[4:start]), frame[start:]])

    def trails(self, other):
        return len(self.control) < len(other.control) or len(self.frames) < len(other.frames)


def known(record, like):
    """A record without the fields that were appended since `like`. Lists keep their length."""
    return record[: len(like)]


def same_control(now, then):
    now = known(now, then)
    if (free := _FREE.get(then[0])) and type(now[free]) is type(then[free]):
        now[free] = then[free]
    if then[0] == WELCOME:
        now[4] = known(now[4], then[4])  # the layout
    assert now == then


def same_frame(now, then):
    (demands, drops, keeps, *_), (old_demands, old_drops, old_keeps) = now[0], then[0]
    for records, old in ((demands, old_demands), (keeps, old_keeps)):
        assert [known(*pair) for pair in zip(records, old, strict=True)] == old
    assert drops == old_drops
    assert now[1] == then[1]


def test_the_recording_has_a_miss_a_hit_an_eviction_and_a_coded_slot():
    heard = Heard()
    for event in EVENTS:
        if event.client == 1 and not event.from_client:
            heard.add(event.messages)
    headers = [header for header, _ in heard.frames]
    routes = {tuple(demand[4] for demand in demands) for demands, _, _ in headers}
    assert routes == {(2,), (0,), (0, 0)}  # whole, alone against a share, and two in one XOR
    assert any(drops for _, drops, _ in headers)


async def test_todays_origin_answers_the_released_client_as_the_release_did(program, tmp_path):
    conversation.write_library(library := tmp_path / "library")
    then, now = [Heard(), Heard()], [Heard(), Heard()]

    async def catch_up():
        for socket, old, new in zip(sockets, then, now, strict=True):
            while new.trails(old):
                new.add(msgpack.unpackb(await socket.receive_bytes(timeout=30)))

    def with_todays_versions(event):
        """A file's version is the one thing that a client repeats and cannot foresee."""
        data = event.data
        for old, new in zip(then[event.client].control, now[event.client].control, strict=False):
            if old[0] == new[0] == FOUND:
                data = data.replace(msgpack.packb(old[4]), msgpack.packb(new[4]))
        return data

    flags = conversation.FLAGS.split()
    with program("today").origin(library, tmp_path / "state", *flags) as origin:
        async with (
            aiohttp.ClientSession(origin.url) as http,
            http.ws_connect("/-/link") as first,
            http.ws_connect("/-/link") as second,
        ):
            sockets = [first, second]
            for event in EVENTS:
                if event.from_client:
                    await catch_up()
                    await sockets[event.client].send_bytes(with_todays_versions(event))
                else:
                    then[event.client].add(event.messages)
            await catch_up()
    for old, new in zip(then, now, strict=True):
        for pair in zip(new.control, old.control, strict=True):
            same_control(*pair)
        for pair in zip(new.frames, old.frames, strict=True):
            same_frame(*pair)


def questions(messages):
    return [message[: _QUESTIONS[message[0]]] for message in messages if message[0] in _QUESTIONS]


@pytest.mark.parametrize("number", [0, 1])
async def test_todays_client_gets_exact_files_from_the_released_origins_bytes(number, tmp_path):
    contents, recorded, asked, codes = conversation.write_library(tmp_path), [], [], set()

    def hear(data):
        messages = msgpack.unpackb(data)
        codes.update(message[0] for message in messages)
        asked.extend(questions(messages))

    async def play(request):
        """Each answer goes once the questions that came before it have been asked."""
        await (socket := web.WebSocketResponse()).prepare(request)

        for event in (event for event in EVENTS if event.client == number):
            if not event.from_client:
                await socket.send_bytes(event.data)
                continue
            recorded.extend(questions(event.messages))
            while len(asked) < len(recorded):
                hear(await socket.receive_bytes())
        async for item in socket:
            hear(item.data)
        return socket

    app = web.Application()
    app.router.add_get("/-/link", play)
    async with (
        asyncio.timeout(30),
        TestServer(app) as server,
        Client(str(server.make_url(""))) as client,
    ):
        if number == 0:
            await conversation.read_alone(client, contents)
        name = "ab"[number]
        assert await client.fetch(name) == contents[name]
    assert asked == recorded  # so nothing had to be asked again
    assert codes <= set(range(1, 13))  # the release drops a client for any other kind
