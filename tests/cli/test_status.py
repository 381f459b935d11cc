import asyncio
import json

import pytest
from aiohttp import web

from cluster import CHUNK, eventually
from xorcast.wire.messages import Tally
from xorcast_cli.main import main
from xorcast_client.link.origin_status import MAX_STATUS_SIZE
from xorcast_io.listen import Address, listening


@pytest.fixture
def status(capsys):
    async def status(*arguments):
        capsys.readouterr()
        code = await asyncio.to_thread(main, ["status", *map(str, arguments)])
        return code, *capsys.readouterr()

    return status


async def test_it_prints_the_figures_and_names_are_harmless(cluster, status):
    await cluster.start("ws")
    url = cluster.service.url
    assert "no requests" in (await status(url))[1]
    member, _ = await cluster.join("\x1b[2Jred\u202e\x9b映"), await cluster.join()
    cluster.write("bell\a\nline")
    await member.fetch("bell\a\nline")
    await cluster.settled()
    await eventually(lambda: cluster.origin.history.load()["wire"])
    await eventually(lambda: cluster.origin.counts.plain_cache)
    code, out, _ = await status(f"{url}/-/")
    assert code == 0
    assert out.replace("\n", "").isprintable()
    rows = {line.split()[0]: line.split()[1:] for line in out.splitlines() if line}
    assert rows[r"\x1b[2Jred\u202e\x9b映"][:3] == ["0", "ws", "0.0%"]
    assert rows[r"bell\x07\nline"][3:] == ["0", "0", "1", "48.0", "KiB", "48.0", "KiB"]
    totals = [line.split() for line in out.splitlines() if line.startswith("since the start")]
    assert [row[-1] for row in totals] == ["more", "more"]  # than plain unicast, and plain caches
    for row in totals:
        assert 100 < float(row[-2].removesuffix("%")) < 110  # two copies for one request
    assert rows["coding"] == rows["overhearing"] == ["0", "B", "0.0%"]
    assert -110 < float(rows["overhead"][2].removesuffix("%")) < -100  # the second copy
    assert rows["shares"] == ["1", "24.0", "KiB", "0.3%"]
    assert rows["link"][-1].endswith("bit/s")
    assert json.loads((await status(url, "--json"))[1])["totals"]["requested"] == CHUNK


async def test_sites_that_are_away_and_hits_that_any_cache_would_have_had(cluster, status):
    await cluster.start()
    await (await cluster.join("ferry")).stop()
    await cluster.join("school")
    await eventually(lambda: len(cluster.origin.members) == 1)
    cluster.origin.tallied(*cluster.origin.members, Tally(100 << 20, 0, 0, 0))
    lines = (await status(cluster.service.url))[1].splitlines()
    assert [line.split()[1:3] for line in lines if line.startswith("ferry")] == [["away", "since"]]
    assert next(line for line in lines if line.startswith("school")).split()[1:4] == [
        "connected",
        "100.0",
        "MiB",
    ]
    assert [line.endswith("all hits") for line in lines if line.startswith("now")] == [False, True]


async def test_the_token(cluster, status, tmp_path, monkeypatch):
    await cluster.start(token="secret")
    url, path = cluster.service.url, tmp_path / "token"
    path.write_text("secret\n")
    assert await status(url) == (2, "", f"xorcast: the origin at {url} needs a token\n")
    assert (await status(url, "--token-file", path))[0] == 0
    monkeypatch.setenv("XORCAST_TOKEN", "secret")
    assert (await status(url))[0] == 0
    assert "needs another token" in (await status(url, "--token", "wrong"))[2]


@pytest.mark.parametrize(
    ("code", "body", "cause"),
    [
        (404, "", "HTTP 404"),
        (200, "<html>", "no status"),
        (200, '{"totals": 1}', "no status"),
        (200, '{"open_responses": 0}', "a client's gateway"),
        pytest.param(200, " " * (MAX_STATUS_SIZE + 1), "more than 8.0 MiB", id="long"),
    ],
)
async def test_something_else_at_the_address_gets_one_line(status, code, body, cause):
    async def answer(request):
        return web.Response(status=code, text=body)

    app = web.Application()
    app.router.add_get("/-/status", answer)
    async with listening(app, Address("127.0.0.1", 0)) as address:
        failed, out, err = await status(address)
    assert failed
    assert (out, err.count("\n")) == ("", 1)
    assert cause in err
    assert "cannot reach the origin" in (await status(address))[2]
