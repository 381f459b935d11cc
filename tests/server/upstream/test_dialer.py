"""Which addresses the origin connects to, and its way through a proxy."""

import asyncio
import json
import logging
import ssl
import threading

import pytest

from certificate import write_certificate
from cluster import eventually
from made_up_net import PUBLIC, Forwarder, Net
from xorcast.errors import ForbiddenError, UnavailableError, UserError
from xorcast_server.files.upstream import addresses
from xorcast_server.files.upstream.addresses import Resolver, is_public
from xorcast_server.files.upstream.dialer import Dialer
from xorcast_server.files.upstream.proxy import Proxy

# From IANA's registries of addresses for special purposes.
SPECIAL = ["0.0.0.0", "0.1.2.3", "10.1.2.3", "100.64.0.1", "127.0.0.2", "169.254.1.1"]
SPECIAL += ["172.31.0.1", "192.0.0.8", "192.168.0.1", "198.18.0.1", "224.0.0.1", "255.255.255.255"]
SPECIAL += ["::", "::1", "fc00::1", "fe80::1", "fec0::1", "ff0e::1", "2001::1", "2001:db8::1"]
SPECIAL += ["::ffff:127.0.0.2", "::10.1.2.3", "64:ff9b::10.1.2.3", "64:ff9b:1::1", "2002:a01:203::"]
LOGIN = "Basic bWU6czNjcmV0L0A="  # me:s3cret/@


@pytest.fixture
def net(monkeypatch):
    return Net(monkeypatch)


@pytest.fixture
async def dial(unstarted):
    def make(proxy=None):
        dialer = Dialer(True, 30, proxy, lambda *place: place == ("named.example", 80))
        unstarted.stack.push_async_callback(dialer.close)

        async def status_of(url):
            async with await dialer.request("GET", url, ()) as response:
                return response.status

        return status_of

    return make


def test_only_addresses_of_the_internet_are_public():
    assert [address for address in SPECIAL if is_public(address)] == []
    ordinary = [PUBLIC, "172.32.0.1", "2a00::1", f"::ffff:{PUBLIC}", f"64:ff9b::{PUBLIC}"]
    assert all(map(is_public, ordinary))


@pytest.mark.parametrize("proxy", [None, Proxy("http://127.0.0.1:9")])
async def test_an_unnamed_host_with_any_private_address_is_not_connected_to(net, dial, proxy):
    status_of = dial(proxy)
    for number, address in enumerate(SPECIAL):
        net.names[host := f"h{number}.example"] = [PUBLIC, address]
        with pytest.raises(ForbiddenError, match="--allow-host"):
            await status_of(f"http://{host}/")
    net.names |= {"0x7f.1": ["127.0.0.1"], "named.example": ["127.0.0.1"]}
    for host in ("127.0.0.1", "127.1", "2130706433", "0x7f.1", "[::1]", "named.example:81"):
        with pytest.raises(ForbiddenError):
            await status_of(f"http://{host}/")
    assert not net.dialled


async def test_the_address_that_was_checked_is_the_one_connected_to(net, dial, unstarted):
    server, status_of = await unstarted.another_server(), dial()
    answers = iter([[PUBLIC], ["10.1.2.3"]])
    net.names = {"turncoat.example": lambda: next(answers), "named.example": ["10.1.2.3"]}
    net.routes = {(PUBLIC, 80): server.port, ("10.1.2.3", 80): server.port}
    assert await status_of("http://turncoat.example/") == 404
    assert await status_of("http://named.example/") == 404
    assert net.dialled == [(PUBLIC, 80), ("10.1.2.3", 80)]


async def test_behind_a_proxy_only_a_named_host_needs_no_address(net, dial, unstarted):
    server = await unstarted.another_server()
    async with Forwarder(server.port, LOGIN) as proxy:
        net.names = {"proxy.example": ["127.0.0.1"], "open.example": [PUBLIC]}
        status_of = dial(Proxy(f"http://proxy.example:{proxy.port}", LOGIN))
        with pytest.raises(ForbiddenError, match="cannot look up"):
            await status_of("http://inner.example/")
        assert not net.dialled
        assert await status_of("http://named.example/") == 404
        assert await status_of("http://open.example/") == 404
    assert set(net.dialled) == {("127.0.0.1", proxy.port)}
    assert "named.example" not in net.looked_up


async def test_silent_name_servers_delay_no_named_host(net, monkeypatch):
    monkeypatch.setattr(addresses, "MAX_LOOKUPS", 2)
    resolver, answer = Resolver(lambda host, _: host == "named.example"), threading.Event()
    net.names = {"slow.example": lambda: answer.wait(30) and [PUBLIC], "named.example": [PUBLIC]}
    slow = [asyncio.create_task(resolver.resolve("slow.example")) for _ in range(2)]
    try:
        await eventually(lambda: len(net.looked_up) == 2)
        slow.pop().cancel()  # its thread still waits
        with pytest.raises(UnavailableError, match="2 hosts"):
            await resolver.resolve("slow.example")
        assert (await resolver.resolve("named.example"))[0]["host"] == PUBLIC
    finally:
        answer.set()
    await slow[0]
    assert await resolver.resolve("slow.example")
    await resolver.close()


def test_a_proxys_url_is_read_and_its_password_never_shown():
    proxy = Proxy.parse("http://me:s3cret%2F@@proxy.example:3128/")
    assert proxy == Proxy("http://proxy.example:3128", LOGIN)
    assert repr(proxy) == "Proxy(url='http://proxy.example:3128')"
    assert not Proxy.parse("none") and Proxy.parse("https://[::1]") == Proxy("https://[::1]")
    for start in ("", "socks5://", "http://", "http://["):
        for rest in ("@proxy.example:x", "/@proxy.example", "#@proxy.example", "@"):
            with pytest.raises(UserError) as caught:
                Proxy.parse(f"{start}me:s3cret{rest}")
            assert "s3cret" not in str(caught.value)


@pytest.mark.smoke
@pytest.mark.parametrize("scheme", ["http", "https"])
async def test_the_origin_reaches_its_server_through_a_proxy(unstarted, tmp_path, caplog, scheme):
    caplog.set_level(logging.DEBUG)
    tls, pem = None, write_certificate(tmp_path / "server.pem")
    if scheme == "https":
        (tls := ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)).load_cert_chain(pem)
    site, shown = await unstarted.start(tls=tls, upstream_ca_file=pem), []
    page = site.put("/f", headers={"Cache-Control": "no-cache"})

    async def through(url):
        await site.configure(upstream_ca_file=pem, upstream_proxy=Proxy.parse(url))
        got = await site.get("/f?a", Proxy_Authorization="Basic readers")
        shown.append(repr(got) + json.dumps(site.cluster.service.app.status()))
        return got.status, got.body

    async with Forwarder(site.server.port, LOGIN) as proxy:
        assert await through(f"http://me:s3cret%2F@@127.0.0.1:{proxy.port}") == (200, page.body)
        first = f"CONNECT {site.server.url[8:]}" if tls else f"GET {site.server.url}/pub/f?a"
        assert [head.split(" HTTP/")[0] for head in proxy.heads] == [first]
        status, body = await through(f"http://me:s3cret@127.0.0.1:{proxy.port}")
        assert (status, b"--upstream-proxy wants other credentials" in body) == (502, True)
    status, body = await through(f"http://me:s3cret@127.0.0.1:{proxy.port}")
    assert (status, b"a proxy that cannot be reached" in body) == (502, True)
    [request] = site.server.requests
    assert "proxy-authorization" not in request.headers
    assert not [text for text in (*shown, caplog.text) if "s3cret" in text or "bWU6" in text]


async def test_the_proxy_variables_are_ignored(unstarted, monkeypatch):
    async with Forwarder(9, LOGIN) as proxy:
        for name in ("http_proxy", "HTTP_PROXY", "all_proxy"):
            monkeypatch.setenv(name, f"http://127.0.0.1:{proxy.port}")
        for name in ("no_proxy", "NO_PROXY"):
            monkeypatch.delenv(name, raising=False)
        site = await unstarted.start()
        assert (site.put("/f").body, []) == ((await site.get("/f")).body, proxy.heads)


@pytest.mark.smoke
async def test_a_proxys_own_page_reaches_no_reader(unstarted):
    site = await unstarted.start()
    marks = {"X-Squid-Error": "ERR_ACCESS_DENIED 0"}, {"Proxy-Status": "p; error=dns_error"}
    pages = [(403, marks[0], 502), (503, marks[0], 502), (504, marks[1], 502)]
    pages += [(404, marks[1], 404), (403, {"Proxy-Status": "p"}, 403)]
    async with Forwarder(site.server.port, LOGIN) as proxy:
        url = f"http://me:s3cret%2F@@127.0.0.1:{proxy.port}"
        await site.configure(upstream_proxy=Proxy.parse(url))
        for status, headers, expected in pages:
            site.put("/f", b"you sent a password", headers, status)
            got = await site.get("/f")
            assert (got.status, b"password" in got.body) == (expected, expected != 502)
