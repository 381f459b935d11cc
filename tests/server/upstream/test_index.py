import contextlib

import pytest

from xorcast.errors import UnavailableError
from xorcast_server.files.upstream import index_file as limits
from xorcast_server.files.upstream.index import Index
from xorcast_server.files.upstream.index_file import IndexFile
from xorcast_server.files.upstream.rules import Stored


def response(name, key=None):
    return Stored(name.encode(), key or name, name, (), "", False, 1, (), 0.0, True, False, False)


@pytest.fixture
def index(tmp_path, monkeypatch):
    for name, limit in {"MAX_RESPONSES": 3, "MAX_HASHES": 4}.items():
        monkeypatch.setattr(limits, name, limit)
    monkeypatch.setattr("xorcast_server.files.upstream.index.MAX_VARIANTS", 2)
    with contextlib.closing(IndexFile(tmp_path / "index")) as file:
        yield Index(file, "scope")


def kept(index):
    return "".join(name for name in "abcde" if index.get(name.encode()))


def test_the_least_recently_used_response_makes_room_also_after_a_restart(index, tmp_path):
    for name in "abc":
        index.add(response(name))
    index.update(response("a"))
    index.add(response("d"))
    assert kept(index) == "acd"
    index._file.close()
    with contextlib.closing(IndexFile(tmp_path / "index")) as file:
        (again := Index(file, "scope")).add(response("e"))
        assert kept(again) == "ade"


def test_hashes_go_with_their_response_and_a_download_stays(index):
    for name in "ab":
        index.add(response(name))
    for version, part in [(b"b", 0), (b"b", 1), (b"a", 0), (b"a", 1), (b"a", 2), (b"a", 3)]:
        index.note(version, part, b"hash")
    assert (kept(index), index.digest(b"b", 0), index.digest(b"a", 0)) == ("a", None, b"hash")


def test_a_variant_too_many_is_retired_but_can_be_read_to_its_end(index):
    for name in "abc":
        index.add(response(name, "/f"))
    assert ([one.version for one in index.current("/f")], kept(index)) == ([b"c", b"b"], "abc")


def test_an_index_that_is_closed_fails_with_one_line(index):
    index._file.close()
    with pytest.raises(UnavailableError, match="cannot use the spool's index"):
        index.get(b"a")
