"""What a release has stored, and its clients, at an origin that has gained mounts."""

import shutil
from pathlib import Path

import pytest

from promises import website
from promises.programs import RELEASES, write_files

STORED = Path(__file__).parent / "stored"
pytestmark = pytest.mark.smoke


@pytest.mark.parametrize("release", RELEASES)
def test_a_released_pair_stays_warm_and_its_client_reads_every_mount(program, release, tmp_path):
    root = write_files(tmp_path / "root", {"old": 300_000})
    more = write_files(tmp_path / "more", {"d/a b.m3u8": 300_000, "small": 10})
    old, state, cache = program(release), tmp_path / "state", tmp_path / "cache"
    with (
        old.origin(tmp_path / "root", state, "--share=1") as origin,
        old.gateway(origin.url, cache) as gateway,
    ):
        assert gateway.get("old") == root["old"]
    with website.website() as server:
        mounts = f"--mount=/more={tmp_path / 'more'}", f"--mount=/web={server.url}/pub/"
        with (
            program("today").origin(tmp_path / "root", state, "--share=1", *mounts) as origin,
            old.gateway(origin.url, cache) as gateway,
        ):
            assert gateway.get("old") == root["old"]
            assert origin.status()["totals"]["payload"] == 0
            assert gateway.get("web/ranged") == website.PAGES["ranged"].body
            assert gateway.get("more/small") == more["small"]
            response, body = gateway.request("GET", "/more/d/a%20b.m3u8", {"Range": "bytes=9-"})
            assert body == more["d/a b.m3u8"][9:]
            assert response.headers["Content-Type"] == "application/vnd.apple.mpegurl"
            statuses = [gateway.request("GET", path)[0].status for path in ("/more/d", "/more/x")]
            assert statuses == [301, 404]


@pytest.mark.parametrize("sample", sorted(path.name for path in STORED.glob("web-*")))
def test_a_released_spool_outlasts_new_mounts_and_a_mirror_before_its_url(
    sample, program, tmp_path
):
    shutil.copytree(STORED / sample, tmp_path, dirs_exist_ok=True)
    write_files(tmp_path / "more", {"f": 10})
    with website.website(website.PORT) as server:
        flags = [*website.FLAGS, f"--allow-redirect={server.url}/far/"]
        flags += [f"--mount=/={server.url}/pub/", f"--mount=/far={server.url}/far/"]
        flags += [f"--mount=/more={tmp_path / 'more'}"]
        with (
            program("today").origin(f"{server.url}/new/", tmp_path / "state", *flags) as origin,
            program("today").gateway(origin.url, tmp_path / "cache", "--no-look-ahead") as gateway,
        ):
            size = sum(len(gateway.get(name)) for name in ("ranged", "no-length"))
            assert (origin.status()["totals"]["payload"], server.sent) == (size // 2, 0)
