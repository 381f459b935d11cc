import os

import pytest

from xorcast.errors import ChangedError, FolderError, NotFoundError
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
