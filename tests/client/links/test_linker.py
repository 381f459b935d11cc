"""Where links lead. `urljoin` stands for the reader, and the rest is worked out by hand."""

import random
from urllib.parse import urljoin

import pytest
from yarl import URL

from xorcast.wire.mounts import Map, Mount
from xorcast_client.links.linker import MAX_PAST, Form, Linker, View

MOUNTS = Map(
    (
        Mount("/"),
        Mount("/tv/", ("https://tv.example/pub/", "http://mirror.example:81/a/b/")),
        Mount("/x/ads/", ("https://tv.example/ads/",)),
        Mount("/cdn/", ("https://cdn.example/",)),
    ),
    ("*.open.example",),
)
NAME = "/tv/show/list.m3u8?v=1"
DIRECT = View("http://gw:8480", depth=2)
BEHIND = View("https://school.example", "/cache", 2)
PROXIED = View(proxied="http://tv.example/pub/show/list.m3u8")

LEADS = {
    "a.ts": "/tv/show/a.ts",
    "https://tv.example/pub/a%20b.ts": "/tv/a%20b.ts",
    "HTTPS://TV.example:443/pub/x/../a.ts": "/tv/a.ts",
    "http://tv.example/pub/a.ts": "/tv/a.ts",
    "http://mirror.example:81/a/b/c.ts": "/tv/c.ts",
    "//cdn.example/a.ts": "/cdn/a.ts",
    "https://cdn.example": "/cdn/",
    "/pub/a.ts": "/tv/a.ts",
    "/ads/a.ts": "/x/ads/a.ts",
    "../../ads/a.ts": "/x/ads/a.ts",
    "../../../../pub/a.ts": "/tv/a.ts",
    "https://a.open.example/a.ts": "/.xorcast-at/a.open.example:443/a.ts",
}


@pytest.mark.parametrize("form", Form)
def test_a_link_brings_its_reader_to_the_gateway(form):
    for view in (DIRECT, BEHIND):
        root, linker = view.server + view.prefix, Linker(MOUNTS, NAME, view, form)
        for written, target in LEADS.items():
            assert urljoin(root + NAME, linker.link(written)) == root + target, written
        assert linker.link("a.ts") == "a.ts"
        assert linker.link("../a..b//c.ts") == "../a..b//c.ts"
        assert not linker.past


def test_a_reader_by_proxy_gets_plain_http_and_keeps_to_its_mirror():
    link = Linker(MOUNTS, NAME, PROXIED, Form.WHOLE).link
    for same in ("/pub/a.ts", "../../ads/a.ts", "//cdn.example/a.ts", "http://cdn.example/a.ts"):
        assert link(same) == same
    assert link("https://cdn.example:443/a.ts") == "http://cdn.example/a.ts"
    assert link("https://a.open.example/a.ts") == "http://a.open.example:443/a.ts"
    assert link("https://other.example/a.ts") == "https://other.example/a.ts"
    link = Linker(MOUNTS, NAME, View(proxied="http://mirror.example:81/a/b/show/l"), Form.PATH).link
    assert link("https://tv.example/pub/a.ts") == link("/pub/a.ts") == "/a/b/a.ts"
    assert link("/ads/a.ts") == "http://tv.example/ads/a.ts"


def test_links_that_no_mount_covers_lead_to_their_own_server():
    linker = Linker(MOUNTS, NAME, DIRECT, Form.RELATIVE)
    # At the gateway, these would be files of another mount.
    assert (
        linker.link("/cdn/a.ts") == linker.link("../../cdn/a.ts") == "https://tv.example/cdn/a.ts"
    )
    for same in (
        *("https://tv.example/public/a.ts", "https://tv.example/pub/../a.ts", "//o.example/a"),
        *("https://u:p@cdn.example/a.ts", "https://cdn.example.evil.example/", "skd://key"),
        *("https://cdn.example/%2e%2E/tv/a.ts", "https://cdn.example/..\\tv", "data:,x", ""),
    ):
        assert linker.link(same) == same
    servers = ("tv", "o", "cdn.example.evil")
    assert list(linker.past) == [f"https://{name}.example/" for name in servers]
    for number in range(20):
        linker.link(f"https://{number}.example/")
    assert len(linker.past) == MAX_PAST


def test_a_folders_file_has_only_its_whole_urls_changed():
    link = Linker(MOUNTS, "a/100%?.m3u8", View(depth=1), Form.RELATIVE).link
    assert link("https://cdn.example/a.ts") == link("//cdn.example/a.ts") == "../cdn/a.ts"
    assert [link("/pub/a.ts"), link("../../a.ts")] == ["/pub/a.ts", "../../a.ts"]


def test_a_readers_credentials_are_led_to_no_other_server():
    linker = Linker(MOUNTS, NAME, DIRECT._replace(confined=True), Form.PATH)
    assert linker.link("https://tv.example/ads/a.ts") == "/x/ads/a.ts"
    assert linker.link("https://cdn.example/a.ts") == "https://cdn.example/a.ts"
    assert linker.spelled("/cdn/a.ts", Form.PATH) == "https://cdn.example/a.ts"
    assert not linker.past


def test_a_path_cannot_pass_for_a_host_or_a_page_of_the_gateway():
    linker = Linker(Map.single(True, "https://tv.example/"), "/a", View(), Form.PATH)
    assert linker.link("https://tv.example//evil.example/a") == ".//evil.example/a"
    assert linker.link("/-/status") == "https://tv.example/-/status"


def test_any_link_reaches_the_file_that_it_would_reach_without_a_gateway():
    draw, mounts = (
        random.Random(1),
        Map((*MOUNTS.mounts[2:], Mount("/tv/", ("https://tv.example/pub/",)))),
    )
    starts = ("", "/", "//tv.example/", "https://tv.example/", "https://cdn.example/")
    for _ in range(1000):
        steps = draw.choices(("..", ".", "pub", "ads", "tv", "cdn", "x"), k=draw.randrange(1, 6))
        written = draw.choice(starts) + "/".join(steps)
        view = draw.choice((DIRECT, BEHIND))
        link = Linker(mounts, NAME, view, draw.choice([*Form])).link(written)
        reached = _resolved(view.server + view.prefix + NAME, link)
        for mount in mounts.mounts:
            reached = reached.replace(view.server + view.prefix + mount.prefix, mount.urls[0], 1)
        assert reached == _resolved("https://tv.example/pub/show/list.m3u8", written), written


def _resolved(base, link):
    return str(URL(urljoin(base, link)))
