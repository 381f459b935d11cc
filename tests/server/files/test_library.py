import itertools
import os

import pytest

from xorcast.errors import ChangedError, FolderError, NotFoundError, UnavailableError
from xorcast_server.files.library import Folder


@pytest.fixture
def folder(tmp_path):
    root = tmp_path / "root"
    for name in ("root/a", "root/sub/b", "root/state/db", "secret", "root-twin/c"):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(name)
    for link, target in {
        "inside": "sub/b",
        "loop": "loop",
        "sub/up": "..",
        "out": "../secret",
        "twin": "../root-twin",
        "to-state": "state",
        "dangling": "nothing",
    }.items():
        (root / link).symlink_to(target)
    os.mkfifo(root / "pipe")
    return Folder(root, [root / "state"])


@pytest.mark.parametrize(
    "name",
    [
        *("../secret", "sub/../../secret", "/etc/passwd", "sub//b", "./a", "a/", "a/b", "a\0"),
        *("out", "twin/c", "sub/up/out", "loop", "dangling", "pipe", "x" * 5000, "\udcff"),
        *("state", "state/db", "to-state/db", "sub/up/state/db"),
    ],
)
def test_nothing_outside_and_nothing_hidden_is_served(folder, name):
    with pytest.raises(NotFoundError):
        folder.info(name)
    with pytest.raises(NotFoundError):
        folder.entries(name)


def test_links_that_stay_inside_work(folder):
    assert folder.read("inside", folder.info("inside").version, 5, 5) == b"sub/b"
    assert folder.entries("") == [("a", 6), ("inside", 10), ("sub/", 0)]
    assert list(folder.walk()) == [("a", 6), ("inside", 10), ("sub/b", 10)]
    with pytest.raises(FolderError):
        folder.info("sub")


def test_a_rewrite_is_noticed_even_with_the_old_size_and_date(folder):
    path, before = folder.root / "a", folder.info("a")
    assert folder.read("a", before.version, 0, 6) == b"root/a"
    times = path.stat()
    path.write_text("ROOT/A")
    os.utime(path, ns=(times.st_atime_ns, times.st_mtime_ns))
    with pytest.raises(ChangedError):
        folder.read("a", before.version, 0, 6)


def content(folder, name):
    info = folder.info(name)
    return folder.read(name, info.version, 0, info.size)


def test_a_library_that_is_a_link_is_followed_when_swapped(tmp_path):
    for release in ("old", "new"):
        (tmp_path / release).mkdir()
        (tmp_path / release / "v").write_text(release)
        (tmp_path / release / "alias").symlink_to(tmp_path / "current" / "v")
    (tmp_path / "current").symlink_to("old")
    folder = Folder(tmp_path / "current")
    assert content(folder, "alias") == b"old"
    (tmp_path / "current").unlink()
    with pytest.raises(UnavailableError, match="cannot read the library"):
        folder.info("v")
    (tmp_path / "current").symlink_to("new")
    assert content(folder, "v") == content(folder, "alias") == b"new"


def test_either_unicode_form_finds_a_name_and_the_typed_one_wins(tmp_path):
    composed, decomposed = "caf\u00e9", "cafe\u0301"
    (tmp_path / composed).mkdir()
    (tmp_path / composed / decomposed).write_text("decomposed")
    folder = Folder(tmp_path)
    for name in itertools.product([composed, decomposed], repeat=2):
        assert content(folder, "/".join(name)) == b"decomposed"
    assert folder.entries(decomposed) == [(decomposed, 10)]
    (tmp_path / composed / composed).write_text("composed")
    assert content(folder, f"{decomposed}/{composed}") == b"composed"


def test_a_secret_is_hidden_under_every_name(tmp_path):
    token = tmp_path / "token"
    token.write_text("first")
    folder = Folder(tmp_path, [token])
    os.link(token, tmp_path / "TOKEN")  # what a file system that ignores case amounts to
    token.rename(tmp_path / "token~")
    token.write_text("second")
    os.link(token, tmp_path / "Token")
    assert folder.entries("") == []
    for name in ("token", "token~", "TOKEN", "Token"):
        with pytest.raises(NotFoundError):
            folder.info(name)


@pytest.mark.parametrize("name", ["x/" * 2000 + "a", "sub/up/" * 580 + "a"], ids=["none", "links"])
def test_a_long_path_costs_few_system_calls(folder, monkeypatch, name):
    calls = []
    for call in (os.open, os.lstat):
        monkeypatch.setattr(
            os, call.__name__, lambda *a, call=call, **k: calls.append(a) or call(*a, **k)
        )
    with pytest.raises(NotFoundError):
        folder.info(name)
    assert len(calls) < 41 * (3 * len(folder.root.parts) + 6)  # 40 links, and one too many
    assert content(folder, "sub/up/" * 40 + "a") == b"root/a"
