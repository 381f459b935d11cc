"""What the benchmark of real programs relies on. test_smoke.py runs the programs."""

from aiohttp.test_utils import RawTestServer, TestClient

from xorcast.errors import UserError
from xorcast_cli.main import main
from xorcast_lab.bench import installs
from xorcast_lab.harness.installing import pages
from xorcast_lab.harness.installing.contents import Maker, Spread, needs
from xorcast_lab.harness.installing.install import Install
from xorcast_lab.harness.installing.pages import Page, Signer


def test_a_changed_file_and_a_missing_one_are_both_found(tmp_path):
    install = Install({}, {"a": b"one", "b": b"two", "c": b"three"}, job=None)
    (tmp_path / "a").write_bytes(b"one")
    (tmp_path / "b").write_bytes(b"twO")
    assert install.differences(tmp_path) == ["2 files are wrong or missing, such as b"]
    (tmp_path / "b").write_bytes(b"two")
    (tmp_path / "c").write_bytes(b"three")
    assert install.differences(tmp_path) == []


async def test_a_store_takes_only_a_current_link_to_that_file(monkeypatch):
    signer = Signer()
    link, other = signer.sign("/a"), signer.sign("/a")
    monkeypatch.setattr(pages, "LINK_LIFETIME", -1)
    refused = ["/a", link.replace("/a", "/b", 1), signer.sign("/a")]
    async with TestClient(RawTestServer(signer.guard(Page(b"data")))) as client:
        assert link != other and await (await client.get(link)).read() == b"data"
        assert [(await client.get(one)).status for one in refused] == [403] * 3
        assert (await client.get(link, headers={"Authorization": "Bearer a"})).status == 400


async def test_a_page_is_gzipped_on_the_way_and_confirmed_by_its_weak_validator():
    page = Page(b"text" * 100, "text/plain", gzip=True, streamed=True)
    async with TestClient(RawTestServer(page)) as client:
        packed = await client.get("/", headers={"Accept-Encoding": "gzip"})
        assert await packed.read() == page.body and packed.content_length is None
        assert packed.headers["Content-Encoding"] == "gzip" and packed.headers["ETag"][:2] == "W/"
        again = await client.get("/", headers={"If-None-Match": packed.headers["ETag"]})
        assert again.status == 304
        part = await client.get("/", headers={"Accept-Encoding": "identity", "Range": "bytes=-3"})
        assert (await part.read(), part.headers["Content-Range"]) == (b"ext", "bytes 397-399/400")


def test_sizes_are_quantiles_and_the_first_package_needs_all_the_others():
    # The normal quantiles at 1/8, 3/8, 5/8 and 7/8 are ±1.150 and ±0.319.
    assert sorted(Maker("a").spread(4, Spread(100, 1, 300))) == [32, 73, 138, 300]
    names = Maker("a").names(23)
    assert [other for number in range(23) for other in needs(names, number)] == names[1:]


def test_a_missing_program_is_skipped_with_the_reason(monkeypatch, capsys):
    def missing():
        raise UserError("uv is missing")

    monkeypatch.setitem(installs.PROGRAMS, "uv", installs.Program(missing, None))
    monkeypatch.setitem(installs.PROGRAMS, "pip", installs.Program(list, None))
    assert installs.present(["pip", "uv"]) == (["pip"], {"uv": "uv is missing"})
    assert main(["bench", "installs", "--case", "uv"]) == 2
    assert "uv is missing" in capsys.readouterr().err
    assert main(["bench", "installs", "--case", "yum"]) == 2
    assert "no case is called 'yum'" in capsys.readouterr().err
