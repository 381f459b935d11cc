"""`xorcast load`, against an origin and gateways on loopback."""

import asyncio
import contextlib
import json
import shutil
from dataclasses import replace

import pytest

from cluster import eventually
from commands import xorcast
from xorcast.errors import UnavailableError, UserError
from xorcast_cli.main import main
from xorcast_client.link.contact import make_contact
from xorcast_client.service import serving
from xorcast_io.listen import Address
from xorcast_lab.harness import load
from xorcast_lab.harness.load import LoadSettings, Reading, audit, run_load

SIZE = 96 << 10


@pytest.fixture
async def service(cluster, monkeypatch):
    """Four gateways, whose caches hold half of eight files."""
    monkeypatch.setattr(load, "QUIET_TIME", 0.1)
    for number in range(8):
        cluster.write(f"sub/{number} #.bin", SIZE)
    await cluster.start(token="secret", cache_size=4 * SIZE)
    origin = make_contact(cluster.service.url, "secret")
    async with contextlib.AsyncExitStack() as stack:
        gateways = []
        for number in range(4):
            made = serving(origin, Address("127.0.0.1", 0), cluster.root / f"cache-{number}")
            gateways.append(Address.parse((await stack.enter_async_context(made)).url[7:]))
        await eventually(lambda: cluster.origin.ready.bit_count() == 4)
        yield origin, LoadSettings(cluster.library, gateways, requests=5)


async def test_the_saving_follows_from_the_origins_count(service, cluster):
    origin, settings = service
    first = settings.gateways[0]
    gateways = ",".join(map(str, [*settings.gateways, first._replace(host="localhost")]))
    line = f"load {origin.url} {cluster.library} --gateways {gateways} --token secret --requests 5"
    done = await asyncio.to_thread(xorcast, line, "--json")
    assert done.returncode == 0, done.stderr
    result, totals = json.loads(done.stdout), cluster.driver.totals()
    counts = [result[key] for key in ("format", "gateways", "verified", "failed", "failures")]
    assert counts == [1, 4, 20, 0, []]
    sizes, saving = result["bytes"], result["saving"]
    assert sizes["delivered"] == saving["requested"] == 20 * SIZE == 2 * sizes["plain_caches"]
    assert totals.payload < sizes["wire"] <= totals.wire - sizes["wire_before"]
    assert saving["saved"] == pytest.approx(1 - sizes["wire"] / (20 * SIZE))
    assert saving.keys() == cluster.service.app.status()["saving"]["total"].keys()


async def test_one_wrong_byte_leaves_no_saving_to_quote(service, tmp_path):
    origin, settings = service
    copy = shutil.copytree(settings.library, tmp_path / "copy")
    for path in copy.rglob("*.bin"):
        data = path.read_bytes()
        path.write_bytes(data[:-1] + bytes([data[-1] ^ 1]))
    result = await run_load(origin, replace(settings, library=copy, requests=1))
    assert (result.verified, result.failed, result.saving) == (0, 4, None)
    assert len(result.failures) == 4 and all("wrong" in line for line in result.failures)


async def test_what_is_amiss_is_named(service, tmp_path):
    origin, settings = service
    with pytest.raises(UserError, match="needs another token"):
        await run_load(origin._replace(token="wrong"), settings)
    with pytest.raises(UserError, match="not an xorcast origin"):
        await run_load(make_contact(str(settings.gateways[0])), settings)
    with pytest.raises(UnavailableError, match="found 4 of 5 gateways"):
        await run_load(origin, replace(settings, min_gateways=5, wait=0))
    with pytest.raises(UserError, match="at most 1,000,000"):
        await run_load(origin, replace(settings, requests=250_001))
    (tmp_path / "empty").mkdir()
    with pytest.raises(UserError, match="nothing to read"):
        await run_load(origin, replace(settings, library=tmp_path / "empty"))


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({}, ""),
        ({"wire": 99}, "restarted"),
        ({"requested": 1499}, "not theirs"),
        ({"transports": {"udp": 3, "ws": 1}}, "1 of the clients are not on udp"),
        ({"fallbacks": 3}, "left udp"),
    ],
)
def test_a_count_that_does_not_cover_the_load_is_refused(change, words):
    before = Reading(100, 90, 500, 2, 0, {"udp": 4})
    after = before._replace(wire=400, requested=1500)._replace(**change)
    found = audit(before, after, 1000, "udp")
    assert len(found) == bool(words) and words in "".join(found)


def test_the_saving_counts_other_readers_and_what_is_still_queued():
    before = Reading(100, 90, 500, 0, 0, {}, unsent=10)
    after = before._replace(wire=500, requested=2500, unsent=110)
    window = {"seconds": 2, "requested": 2000, "wire": 400, "unsent": 100, "saved": 0.75}
    assert load.saving(before, after, 2) == window


async def test_the_table(service, capsys):
    origin, settings = service
    line = f"load {origin.url} {settings.library} --gateways {settings.gateways[0]} --requests 2"
    assert await asyncio.to_thread(main, [*line.split(), "--token=secret"]) == 0
    out = capsys.readouterr().out
    assert out.startswith("2 of 2 files verified, through 1 gateway, in")
    assert "192.0 KiB" in out and "by others" not in out and "saving: " in out


@pytest.mark.parametrize("flags", ["--requests=0", "--min-gateways=0", "--gateways=nowhere"])
def test_bad_flags_get_one_line(flags, capsys):
    assert main(["load", "127.0.0.1:9", ".", "--gateways=127.0.0.1:9", flags]) == 2
    errors = capsys.readouterr().err
    assert errors.count("\n") == 1 and flags.partition("=")[0] in errors
