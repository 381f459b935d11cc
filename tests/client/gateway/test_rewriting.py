"""Links lead to the gateway as each reader addressed it."""

import asyncio
import contextlib
import gzip
import json
import logging
import os
import shutil

import pytest
from yarl import URL

from cluster import eventually, intercept
from untidy import Page, Proxy, noise
from xorcast_client.gateway import links
from xorcast_server.files.upstream.path_rules import PathRules

FRESH = {"Cache-Control": "max-age=600"}
NPM = FRESH | {"Content-Type": "application/json"}


@pytest.fixture
async def proxy(tmp_path):
    proxy = Proxy(tmp_path)
    async with proxy.stack:
        yield await proxy.start(rules=PathRules(keep_links=("/summed/*",)))


def package(server):
    return json.dumps({"versions": {"1": {"dist": {"tarball": f"{server}/x/-/x.tgz"}}}}).encode()


async def ask(proxy, target, *lines):
    """With no header but those."""
    reader, writer = await asyncio.open_connection("127.0.0.1", URL(proxy.gateways[0].url).port)
    with contextlib.closing(writer):
        writer.write("\r\n".join([f"GET {target} HTTP/1.0", *lines, "", ""]).encode())
        return (await reader.read()).partition(b"\r\n\r\n")[2]


async def test_a_server_that_builds_links_from_host_leads_each_reader_its_own_way(proxy):
    def built(request):
        return Page(package(f"http://{request.headers['host']}/pub"), NPM)

    proxy.put("/x", choose=built)
    own, forwarded = proxy.gateways[0].url, "X-Forwarded-Host: school.example, inner"
    for lines, root in [
        (["Host: a.example:81"], "http://a.example:81"),
        (["Host: [::1]"], "http://[::1]"),
        (["Host: a", forwarded, "X-Forwarded-Proto: https"], "https://school.example"),
        (["Host: a", "X-Forwarded-Prefix: /b/c/"], "http://a/b/c"),
        (['Forwarded: for=b;proto=https;host="c:1", host=d', forwarded], "https://c:1"),
        *(([f"Host: a{odd}b"], own) for odd in "\"'<\\/@#? &$é"),
        (["Host: a", 'X-Forwarded-Host: "', "X-Forwarded-Proto: javascript"], "http://a"),
        *((["Host: a", f"X-Forwarded-Prefix: {odd}"], "http://a") for odd in ('/"', "@b", "//b")),
        *((["Host: a", f"X-Forwarded-Prefix: {odd}"], "http://a") for odd in ("/..", "/b" * 200)),
        ([], own),
    ]:
        assert await ask(proxy, "/x", *lines) == package(root), lines
    upstream = f"{proxy.server.url}/pub"
    assert await ask(proxy, f"{upstream}/x") == package(upstream)
    assert len(proxy.server.requests) == 1
    assert "X-Forwarded-Host" in (await proxy.get("/x")).headers["Vary"]


async def test_a_body_is_rewritten_once_and_is_consistent(proxy, monkeypatch):
    old, new = package(f"{proxy.server.url}/pub"), package(proxy.gateways[0].url)
    runs, rewritten = [], links.documents.rewritten
    monkeypatch.setattr(links.documents, "rewritten", lambda *a: runs.append(1) or rewritten(*a))
    proxy.put("/x", gzip.compress(old), NPM | {"Content-Encoding": "gzip"})
    got, head = await proxy.get("/x"), await proxy.get("/x", method="HEAD")
    assert (got.body, head.headers["Content-Length"]) == (new, str(len(new)))
    part = await proxy.get("/x", Range="bytes=40-", If_Range=head.headers["ETag"])
    assert (part.status, part.body, runs) == (206, new[40:], [1])
    proxy.put("/private", old, NPM | {"Cache-Control": "private"})
    assert (await proxy.get("/private")).body == new
    proxy.put("/covered", old, NPM | {"Repr-Digest": "sha-256=:AA==:"})
    assert (await proxy.get("/covered")).body == old
    proxy.put("/summed/x", old, NPM)
    assert (await proxy.get("/summed/x")).body == old


async def test_a_link_header_keeps_its_form_and_its_parameters(proxy):
    url, own = proxy.server.url, proxy.gateways[0].url
    given = '<{}/tags?last=a,b>; rel="next"; title="</pub/a>", <{}/2#f>; rel=last, <?page=3>, <b>'
    proxy.put("/tags", b"", FRESH | {"Link": given.format("/pub", f"{url}/pub")})
    assert (await proxy.get("/tags")).headers["Link"] == given.format("", own)
    got = await proxy.get("/tags", X_Forwarded_Prefix="/p")
    assert got.headers["Link"] == given.format("/p", f"{own}/p")
    assert "Host" in got.headers["Vary"]


async def test_the_look_ahead_follows_whole_urls(proxy):
    names = ["first.ts", "second.ts", "third.ts"]
    for name in names:
        proxy.put(f"/{name}", noise(100, name), FRESH)
    text = "#EXTM3U\n" + "".join(f"#EXTINF:1,\n{{0}}/{name}\n" for name in names) + "#EXT-X-ENDLIST"
    proxy.put("/t/v.m3u8", text.format(f"{proxy.server.url}/pub").encode(), FRESH)
    assert (await proxy.get("/t/v.m3u8")).body == text.format("..").encode()
    intercept(proxy.gateways[0].gateway.files, (asked := []).append)
    await proxy.get("/first.ts")
    await eventually(lambda: "/second.ts" in [one.name for one in asked])


async def test_the_log_names_each_server_once_and_only_so_many(proxy, caplog, monkeypatch):
    monkeypatch.setattr(links, "MAX_TOLD", 3)
    caplog.set_level(logging.WARNING, "xorcast.gateway")
    proxy.put("/moved", b"", {"Location": "https://b.example/secret?token"}, status=302)
    for number, host in enumerate("aabcd"):
        proxy.put(f"/{number}", package(f"https://{host}.example/secret"), NPM)
        await proxy.get(f"/{number}")
        assert (await proxy.get("/moved")).headers["Location"] == "https://b.example/secret?token"
    said = [record.getMessage().partition("--mount ")[2] for record in caplog.records]
    assert said == [
        "/PREFIX=https://a.example/",
        "/PREFIX=https://b.example/",
        "/PREFIX=https://c.example/; no further server will be named",
    ]
    assert "secret" not in caplog.text


@pytest.mark.smoke
@pytest.mark.skipif(not shutil.which("ffmpeg"), reason="needs ffmpeg")
@pytest.mark.parametrize("name", ["v.m3u8", "v.mpd"])
async def test_ffmpeg_plays_whole_urls_through_the_gateway(proxy, tmp_path, name):
    async def ffmpeg(*words):
        process = await asyncio.create_subprocess_exec(
            *("ffmpeg", "-nostdin", "-v", "error", *words),
            stdout=asyncio.subprocess.PIPE,
            env={"PATH": os.environ["PATH"]},
        )
        output, _ = await process.communicate()
        assert process.returncode == 0
        return output

    (folder := tmp_path / "film").mkdir()
    base = f"{proxy.server.url}/pub/film/"
    whole = ("-hls_base_url", base) if name == "v.m3u8" else ()
    await ffmpeg("-f", "lavfi", "-i", "sine=d=6", "-c:a", "aac", *whole, str(folder / name))
    for path in folder.iterdir():
        proxy.put(f"/film/{path.name}", path.read_bytes(), FRESH)
    text = (folder / name).read_text().replace("<Period", f"<BaseURL>{base}</BaseURL><Period")
    proxy.put(f"/{name}", text.encode(), FRESH)
    direct = await ffmpeg("-i", f"{proxy.server.url}/pub/{name}", "-f", "md5", "-")
    proxy.server.requests.clear()
    assert await ffmpeg("-i", f"{proxy.gateways[0].url}/{name}", "-f", "md5", "-") == direct
    assert len(proxy.server.requests) > 2
    assert all("via" in request.headers for request in proxy.server.requests)
