"""Who is let in, and what happens to a client that misbehaves."""

import aiohttp
import pytest

from certificate import write_certificate
from cluster import CHUNK, eventually
from xorcast.wire import messages
from xorcast.wire.messages import Get, Heard, Held, Hello, Ready, Report
from xorcast_cli.main import main
from xorcast_client import Client, NotFoundError, UserError
from xorcast_io.tokens import read_token

HELLO = Hello(1, b"odd", "odd one")


def batch(*items):
    return messages.batch(map(messages.encode, items))


async def test_the_token_guards_the_link_and_the_status(cluster, caplog):
    await cluster.start(token="open sesame")
    data, url = cluster.write("file"), cluster.service.url
    for token in (None, "wrong"):
        with pytest.raises(UserError, match="token"):
            await Client(url, token=token).__aenter__()
    async with Client(url, token="open sesame") as client, aiohttp.ClientSession(url) as http:
        assert await client.fetch("file") == data
        assert (await http.get("/-/health")).status == 200
        assert (await http.get("/-/status")).status == 401
        status = await http.get("/-/status", headers={"Authorization": "Bearer open sesame"})
        assert "sesame" not in await status.text() + caplog.text
        assert (await status.json())["totals"]["payload"] == CHUNK


async def test_a_web_page_cannot_be_a_client(cluster):
    await cluster.start()
    async with aiohttp.ClientSession(cluster.service.url) as http:
        with pytest.raises(aiohttp.WSServerHandshakeError, match="403"):
            await http.ws_connect("/-/link", origin="http://localhost")


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--listen 192.0.2.1:1", "needs --token"),  # refused before any socket is made
        ("--token-file /no/such/file", "cannot read the token file"),
        ("--tls-cert /no/such/file", "cannot use --tls-cert"),
        ("--share 2", "more than 1"),
        ("--clients 0", "--clients must be"),
        ("--state-dir {}", "--state-dir cannot be"),
    ],
)
def test_impossible_settings_get_one_line(flags, cause, tmp_path, capsys):
    assert main(["serve", str(tmp_path), *flags.format(tmp_path).split()]) == 2
    errors = capsys.readouterr().err
    assert errors.count("\n") == 1 and cause in errors


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_token_file_as_editors_save_it(tmp_path, encoding):
    (tmp_path / "token").write_text("s3cret\r\n", encoding)
    assert read_token(tmp_path / "token") == "s3cret"


async def test_tls_and_its_key_is_not_served(cluster):
    path = write_certificate(cluster.library / "origin.pem")
    await cluster.start(tls_cert=path)
    data = cluster.write("file", 3 * CHUNK)
    with pytest.raises(UserError, match="cannot trust"):
        await Client(cluster.service.url).__aenter__()
    async with Client(cluster.service.url, ca_file=path) as client:
        assert await client.fetch("file") == data
        with pytest.raises(NotFoundError):
            await client.fetch("origin.pem")


@pytest.mark.parametrize(
    ("sent", "words"),
    [
        ([b"\xc1"], "not msgpack"),
        (["text"], "not binary"),
        ([batch(Ready())], "no valid Hello"),
        ([batch(HELLO._replace(protocol=99))], "protocol 1"),
        ([batch(HELLO, Get(1, "0", 0))], "before Ready"),
        ([batch(HELLO, Ready(), Get(1, "0", -1))], "malformed Get"),
        ([batch(HELLO, Ready(), HELLO)], "unexpected Hello"),
        ([batch(HELLO, Ready(), Heard())], "unexpected Heard"),
        ([batch(HELLO, Ready(), Report(9, 9, 0, 9, (), 0))], "unexpected Report"),
        ([batch(HELLO, Held((), (1,) * 16_385))], "more than 16384"),
        # Well-formed and just over 1 MiB, so that only its size can be held against it.
        ([batch(HELLO, Ready()), batch(Get(1, "x" * (1 << 20), 0))], "MESSAGE_TOO_BIG"),
    ],
)
async def test_a_client_that_breaks_the_protocol_is_dropped_alone(cluster, caplog, sent, words):
    await cluster.start("udp")
    contents, goodbye = await cluster.warm(1, 1), ""
    async with aiohttp.ClientSession(cluster.service.url) as http:
        socket = await http.ws_connect("/-/link")
        for data in sent:
            await (socket.send_str if isinstance(data, str) else socket.send_bytes)(data)
        async for item in socket:
            if item.type == aiohttp.WSMsgType.BINARY:
                last = messages.decode(item.data, messages.FROM_ORIGIN)[-1]
                assert not isinstance(last, messages.Refused), "the origin took the question"
                goodbye = getattr(last, "text", "")
    # The WebSocket itself refuses a large message, with a close code and no Goodbye.
    assert words in (goodbye or aiohttp.WSCloseCode(socket.close_code).name)
    assert await cluster.members[0].fetch("0") == contents[0]
    assert list(cluster.driver.peers) == [0]
    await eventually(lambda: "dropped client" in caplog.text)
    assert caplog.text.count("dropped client") == 1


async def test_a_client_that_lies_about_its_cache_harms_nobody_else(cluster):
    await cluster.start("ws")
    contents = await cluster.warm(2)
    claims = tuple((e.id, e.chunk.digest[:8]) for e in cluster.origin.directory.entries.values())
    async with aiohttp.ClientSession(cluster.service.url) as http:
        socket = await http.ws_connect("/-/link")
        gets = [Get(number, "1", 0) for number in range(20)]
        await socket.send_bytes(batch(HELLO, Held((*claims, (999, b"x"))), Ready(), *gets))
        assert [await cluster.members[0].fetch(str(index)) for index in range(4)] == contents
    assert cluster.members[0].connection.requests.retries == 0


@pytest.mark.parametrize("tiny", ["frames", "messages"])
async def test_many_tiny_things_fill_a_queue_too(cluster, caplog, tiny):
    await cluster.start("ws")
    await cluster.join()
    channel = cluster.driver.peers[0].channel
    for _ in range(65_537):
        channel.send_frame(b"x") if tiny == "frames" else channel.send(messages.Start(0))
    await eventually(lambda: "dropped client 'cache-0': it does not read" in caplog.text)
