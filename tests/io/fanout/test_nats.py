import asyncio
import contextlib
import itertools

import pytest
from nats.aio.client import Client

from certificate import write_certificate
from cluster import CHUNK, eventually
from xorcast.errors import UserError
from xorcast.repair import probation
from xorcast_io import runtime
from xorcast_io.fanout.broker import Broker, require_nats
from xorcast_io.fanout.nats import NatsTuner
from xorcast_io.fanout.options import FanOutOptions, nats_url


@pytest.fixture(autouse=True)
def short_probation(monkeypatch):
    monkeypatch.setattr(probation, "FIRST_WAIT", 0.3)


async def start(cluster, url, **options):
    await cluster.start(fanout=FanOutOptions("nats", nats_url=url))
    members = [await cluster.join(**options) for _ in range(2)]
    return members, cluster.write("file", 40 * CHUNK)


async def on_nats(members):
    await eventually(lambda: all(member.connection.transport == "nats" for member in members))


async def test_dropped_messages_are_repaired(cluster, broker, monkeypatch):
    (member, _), data = await start(cluster, broker.url)
    feed, turn = NatsTuner._feed, itertools.count()
    monkeypatch.setattr(NatsTuner, "_feed", lambda *given: next(turn) % 7 and feed(*given))
    assert await member.fetch("file") == data
    assert cluster.driver.totals().repair > 0 == cluster.driver.fanout.fallbacks


@pytest.mark.parametrize("long_outage", [False, True])
@pytest.mark.smoke
async def test_a_broker_restart(cluster, broker, long_outage):
    members, data = await start(cluster, broker.url)
    fetch = asyncio.create_task(members[0].fetch("file"))
    await eventually(lambda: members[1].store.shares)
    broker.stop()
    if long_outage:
        await asyncio.wait([fetch])
    await asyncio.to_thread(broker.start)
    assert await fetch == data
    await on_nats(members)
    assert await members[1].fetch("file") == data


async def test_a_connection_that_breaks_with_messages_unsent_comes_back(cluster, broker):
    members, data = await start(cluster, broker.url)
    link = cluster.driver.fanout._broker
    client = link.client

    async def broken_pipe():
        raise BrokenPipeError

    client._transport.drain, client._pending_data_size = broken_pipe, 1
    with pytest.raises(BrokenPipeError):
        await client.close()
    await eventually(lambda: link.client not in (None, client), 10)
    assert await members[0].fetch("file") == data
    client._transport.close()


async def test_it_keeps_to_the_servers_size_limit(cluster, broker):
    broker.start("max_payload: 2000")
    members, data = await start(cluster, broker.url)
    await on_nats(members)
    assert await members[0].fetch("file") == data
    assert cluster.driver.fanout.fallbacks == 0


async def test_a_password_stays_with_whoever_was_given_it(cluster, broker, caplog):
    broker.start('authorization { user: u, password: "hunter2" }')
    url = broker.url.replace("//", "//u:hunter2@")
    members, data = await start(cluster, url, nats_url=url)
    stranger = await cluster.join()
    assert [m.connection.transport for m in (*members, stranger)] == ["nats", "nats", "ws"]
    assert await stranger.fetch("file") == data
    assert "Authorization Violation" in caplog.text and "hunter2" not in caplog.text


@pytest.mark.parametrize(
    "options",
    [{"transport": "nats"}, {"nats_url": "a"}, {"transport": "nats", "nats_url": "ftp://a"}],
)
def test_impossible_settings(options):
    with pytest.raises(UserError, match="--nats-url"):
        FanOutOptions(**options)


async def test_the_origin_stops_though_the_library_swallows_a_cancellation(
    cluster, broker, monkeypatch
):
    await cluster.start(fanout=FanOutOptions("nats", nats_url=broker.url))
    await cluster.join()
    publishing = asyncio.Event()

    async def publish(*_):
        if not publishing.is_set():
            publishing.set()
            with contextlib.suppress(asyncio.CancelledError):
                await asyncio.Future()

    monkeypatch.setattr(cluster.driver.fanout._broker.client, "publish", publish)
    cluster.driver.fanout.publish(bytes(5) + b"\x90")
    await publishing.wait()
    work = cluster.service.work
    work.cancel()
    await eventually(work.done, 10)
    cluster.service = None


@pytest.mark.parametrize(
    ("password", "typed"), [("a^b c/d#e?f@g:h%", None), ("a/b%41", "a%2Fb%2541"), ("é[x]", None)]
)
async def test_any_password_will_do(broker, password, typed):
    broker.start(f"authorization {{ user: u, password: '{password}' }}")
    async with connected(broker.url.replace("//", f"//u:{typed or password}@")) as link:
        assert link.client and not link.problem


@contextlib.asynccontextmanager
async def connected(url):
    link = Broker(nats_url(nats_url(url)), lambda client: client.flush())
    task = asyncio.create_task(link.run())
    try:
        await link.tried.wait()
        yield link
    finally:
        await runtime.cancel(task)


async def test_tls_is_used_when_it_is_asked_for(broker, tmp_path, monkeypatch):
    url = broker.url.replace("nats:", "tls:")
    async with connected(url) as link:
        assert link.problem and not link.client  # the server has none
    pem = write_certificate(tmp_path / "nats.pem")
    monkeypatch.setenv("SSL_CERT_FILE", str(pem))
    broker.start(f'tls {{ cert_file: "{pem}", key_file: "{pem}" }}')
    async with connected(url) as link:
        assert link.client and not link.problem


async def test_a_library_that_ignores_tls_is_found_out(broker, monkeypatch):
    connect = Client.connect

    def in_the_clear(client, url, *more, **options):
        return connect(client, url.replace("tls:", "nats:"), *more, **options)

    monkeypatch.setattr(Client, "connect", in_the_clear)
    async with connected(broker.url.replace("nats:", "tls:")) as link:
        assert "not encrypted" in link.problem and not link.client
    monkeypatch.setattr("importlib.metadata.version", lambda name: "2.9.0")
    with pytest.raises(UserError, match=r"2\.17 or later"):
        require_nats()


async def test_a_slow_consumer_is_logged_once(broker, caplog):
    async with connected(broker.url) as link:
        await link.client.subscribe("s", pending_msgs_limit=1)
        link.publish("s", [b"message"] * 10)
        await eventually(lambda: link._dropped == 9)
    assert sum("slow consumer" in line for line in caplog.messages) == 1


async def test_a_server_that_vanishes_holds_up_nobody(broker, caplog):
    async with connected(broker.url) as link:
        broker.freeze()
        link.publish("s", [bytes(1 << 16)] * 1000)  # it returns, so the fan-out's timers run on
        assert "the server does not take them" in caplog.text
        client = link.client
        await eventually(lambda: client.pending_data_size > 2 << 20 or not link._unpublished)
        writer = client._transport._io_writer
    assert writer.is_closing()
