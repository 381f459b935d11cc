import pytest

from xorcast.wire import records
from xorcast.wire.mounts import AT, Map, Mount

ROOT, LESSONS = Mount("/"), Mount("/school/lessons/")
DEBIAN = Mount("/debian/", ("https://a.example/debian/", "http://b.example:8080/"))
LOCAL = Mount("/debian/local/")
POOL = Mount("/pool/", ("https://a.example/debian/pool/",))
MAP = Map((ROOT, LESSONS, DEBIAN, LOCAL, POOL))


@pytest.mark.parametrize(
    ("name", "mount", "rest"),
    [
        ("", ROOT, ""),
        ("debian", ROOT, "debian"),
        ("/debian?/", ROOT, "/debian?/"),
        ("/debian%2Fx", ROOT, "/debian%2Fx"),
        ("%64ebian/x", ROOT, "%64ebian/x"),  # a plain name has no escapes
        ("/%64ebian/a%20b?c=/d", DEBIAN, "/a%20b?c=/d"),
        ("/debian/", DEBIAN, "/"),
        ("debian/localx", DEBIAN, "localx"),
        ("debian/local/x/y", LOCAL, "x/y"),
        ("school/lessons/", LESSONS, ""),
    ],
)
def test_a_name_belongs_to_the_longest_prefix(name, mount, rest):
    assert MAP.mount_of(name) == mount
    assert mount.rest(name) == rest
    assert mount.name(rest) == name.replace("/%64", "/d")


@pytest.mark.parametrize(
    ("url", "by_proxy", "target"),
    [
        ("https://A.example:443/%64ebian/a%2Bb?c", False, "/debian/a%2Bb?c"),
        ("http://b.example:8080", False, "/debian/"),
        ("https://a.example/debian/pool/x", False, "/pool/x"),
        ("http://a.example/debian/x", True, "/debian/x"),
        ("http://a.example/debian/x", False, None),
        ("http://a.example:443/debian/x", True, "/debian/x"),
        ("http://a.example:444/debian/x", True, None),
        ("https://a.example/debian", False, None),
        ("https://a.example/debianx/y", False, None),
        ("https://a.example/debian/local/x", False, None),  # the folder hides it
        ("https://user@a.example/debian/x", False, None),
        ("http://b.example/x", True, None),
        ("http://[", True, None),
    ],
)
def test_a_url_belongs_to_the_longest_url_above_it(url, by_proxy, target):
    assert MAP.target_of(url, by_proxy) == target


def test_a_folder_shows_the_ways_to_other_mounts():
    assert MAP.points_in("") == ["debian/", "pool/", "school/"]
    assert MAP.points_in("school/") == ["lessons/"]
    assert MAP.points_in("school/lessons/") == []


def test_only_paths_that_lead_elsewhere_have_changed():
    mirrored = DEBIAN._replace(urls=("http://c.example/", DEBIAN.urls[1]))
    moved = DEBIAN._replace(urls=("http://c.example/",))
    assert Map((ROOT, mirrored)).changed_since(Map((ROOT, DEBIAN))) == []
    assert Map((ROOT, moved)).changed_since(Map((ROOT, DEBIAN))) == ["/debian/"]
    assert Map((ROOT, DEBIAN)).changed_since(Map((ROOT,))) == ["/debian/"]
    assert Map((DEBIAN, POOL)).changed_since(Map((DEBIAN,))) == []
    assert Map((ROOT,)).changed_since(Map((ROOT, POOL), ("c.example",))) == [AT, "/pool/"]


def test_a_map_crosses_the_wire():
    assert records.check(Map, records.unpack(records.pack(MAP))) == MAP
