import pytest

from cluster import CHUNK, eventually
from untidy import noise
from xorcast.wire.mounts import Map
from xorcast_cli.main import main
from xorcast_server.upkeep.url_list import read_list

URL = "http://127.0.0.1:9/pub"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("ftp://127.0.0.1/", "is no URL like"),
        (f"{URL}?a=b", "no query"),
        (f"{URL} --prefetch", "needs --prefetch-list"),
        (f"{URL} --prefetch-list list", "line 2 of --prefetch-list 'list' is not below"),
        (f"{URL} --scheme coded-lrs", "needs --share"),
        (f"{URL} --spool-size 1MiB", "must hold 16 chunks"),
        (f"{URL} --force-fresh", "needs --fresh-for"),
        (f"{URL} --allow-redirect example.org", "is no URL like"),
        (f"{URL} --upstream-ca-file list", "no PEM certificate"),
        (f"{URL} --upstream-auth-file none", "cannot read the login file"),
        (". --spool-size 1GiB", "--spool-size needs a URL"),
    ],
)
def test_what_cannot_work_gets_one_line(arguments, message, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "list").write_text("a\nhttp://127.0.0.1:9/other\n")
    assert main(["serve", *arguments.split(), "--listen=127.0.0.1:0"]) == 2
    error = capsys.readouterr().err
    assert message in error and error.count("\n") == 1


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_list_takes_urls_and_paths(encoding, tmp_path):
    text = f"# films\r\n{URL}/a%2B?x=1\r\n\r\n  b/é c \r\n/b/%C3%A9%20c\r\n"
    (tmp_path / "list").write_bytes(text.encode(encoding))
    assert read_list(tmp_path / "list", Map.single(True, f"{URL}/")) == [
        "/a%2B?x=1",
        "/b/%C3%A9%20c",
    ]


async def test_a_list_gives_the_share_and_fills_the_caches(unstarted, tmp_path, caplog):
    proxy = await unstarted.start(4)
    for name in "abcd":
        proxy.put(f"/{name}", noise(2 * CHUNK, name), {"Cache-Control": "max-age=600"})
    (tmp_path / "list").write_text("a\nb\nmissing\nc\nd\n")
    wishes = {"prefetch": True, "prefetch_list": tmp_path / "list", "cache_size": 4 * CHUNK}
    await proxy.configure(wishes | {"share": None})
    held = [gateway.gateway.connection.store for gateway in proxy.gateways]
    await eventually(lambda: [len(store.shares) for store in held] == [8] * 4)
    assert proxy.cluster.service.app.status()["share"] == 1 / 2
    assert proxy.server.sent == 8 * CHUNK + len("nothing here")
    assert "cannot prefetch 1 of 5 files" in caplog.text


async def test_a_file_without_validators_is_not_fetched_again_for_each_chunk(proxy, tmp_path):
    page = proxy.put("/f", noise(6 * CHUNK), {"ETag": None, "Cache-Control": "no-cache"})
    page.ranges = False
    (tmp_path / "list").write_text("f")
    await proxy.configure({"prefetch": True, "prefetch_list": tmp_path / "list"})
    await eventually(lambda: len(proxy.gateways[0].gateway.connection.store.shares) == 6)
    assert len(proxy.server.requests) == 2  # for its size, and for its chunks
