"""Public files behind tokens, cookies and signed links are shared, and nothing else is."""

import itertools
import json
from fractions import Fraction

import pytest

from untidy import SLICE, Page, noise
from xorcast.wire.http import header
from xorcast_server.files.upstream.library import Upstream
from xorcast_server.files.upstream.options import UpstreamOptions
from xorcast_server.files.upstream.path_rules import PathRules
from xorcast_server.files.upstream.site import Prefix

BODY = noise(SLICE + 10)
WHOLE = {"share": Fraction(1)}
ANN, BOB = {"Authorization": "Bearer ann"}, {"Authorization": "Bearer bob"}


def control(text):
    return {"Cache-Control": text}


def whose(headers):
    """A page that names its asker."""
    return lambda asked: Page(asked.headers.get("authorization", "all").encode(), headers)


async def test_a_response_to_authorization_is_shared_only_on_the_servers_word(proxy):
    shared = ["public, max-age=60", "s-maxage=60", "max-age=60, must-revalidate"]
    # The first is what Express says of any static file, even behind a login.
    own = ["public, max-age=0", "public", "max-age=60", "max-age=60, proxy-revalidate"]
    own += ["public, max-age=60, private", "public, max-age=60, no-cache", "must-revalidate"]
    for number, said in enumerate(shared + own):
        proxy.put(f"/{number}", choose=whose(control(said)))
        got = [(await proxy.get(f"/{number}", **asked)).body for asked in (ANN, BOB, {})]
        each = [b"Bearer ann", b"Bearer bob", b"all"]
        assert got == (each[:1] * 3 if said in shared else each), said


async def test_a_gateway_answers_by_itself_whom_the_origin_has_answered(unstarted, monkeypatch):
    rules = PathRules(public_paths=("/f",), drop_request_header=("x-trace",))
    proxy = await unstarted.start(settings=WHOLE, rules=rules)
    proxy.put("/f", BODY, control("public, max-age=60"))
    seen, opened = [], Upstream._open

    def watch(self, name, asker, span):
        seen.append(header(asker.headers, "authorization"))
        return opened(self, name, asker, span)

    monkeypatch.setattr(Upstream, "_open", watch)
    for number, asked in enumerate((ANN, ANN, BOB, BOB)):
        got = await proxy.get("/f", Cookie=f"n={number}", X_Trace=str(number), **asked)
        assert got.body == BODY
    assert seen == ["Bearer ann", "Bearer bob"] and len(proxy.server.requests) == 1


async def test_what_strangers_got_is_not_given_to_a_login(proxy):
    proxy.put("/f", choose=whose(control("public, max-age=60") | {"ETag": '"same"'}))
    assert (await proxy.get("/f")).body == b"all"
    assert (await proxy.get("/f", **ANN)).body == b"Bearer ann"


async def test_a_public_store_does_not_make_a_logins_redirect_public(unstarted):
    store = await unstarted.another_server()
    store.pages["/f"] = Page(BODY, control("public, max-age=60"))
    proxy = await unstarted.start(allow_redirect=(Prefix.parse(store.url),))
    proxy.put("/f", b"", {"Location": f"{store.url}/f"} | control("max-age=60"), 302)
    assert (await proxy.get("/f", **ANN)).body == BODY
    assert not proxy.status["spool_bytes"]


async def test_public_paths_lose_their_cookies_both_ways(unstarted):
    proxy = await unstarted.start(rules=PathRules(public=("/*.bin",)))
    baked = control("max-age=60") | {"Set-Cookie": "bot=1"}
    proxy.put("/a.bin", BODY, baked), proxy.put("/page", BODY, baked)
    proxy.put("/own.bin", BODY, control("private, max-age=60"))
    for path, requests in {"/a.bin": 1, "/page": 2, "/own.bin": 2}.items():
        proxy.server.requests.clear()
        for _ in range(2):
            got = await proxy.get(path, Cookie="id=1")
            assert (got.body, "Set-Cookie" in got.headers) == (BODY, path == "/page")
        cookies = ["cookie" in one.headers for one in proxy.server.requests]
        assert cookies == [path == "/page"] * requests


async def test_paths_are_immutable_or_revalidated_whatever_lifetime_the_server_gives(unstarted):
    proxy = await unstarted.start(rules=PathRules(immutable=("/pool/*",), revalidate=("*",)))
    for path, page, asked, requests in [
        ("/pool/a", Page(BODY, control("no-cache")), {}, 1),
        ("/pool/a", Page(BODY), ANN, 0),  # the same for everyone
        ("/pool/b", Page(BODY), ANN, 2),
        ("/pool/c", Page(BODY), {"X-Key": "k"}, 2),
        ("/pool/d", Page(BODY, control("private")), {}, 2),
        ("/pool/e", Page(BODY, status=404), {}, 2),
        ("/index", Page(BODY, control("max-age=60, stale-while-revalidate=60")), {}, 2),
    ]:
        proxy.server.pages[f"/pub{path}"] = page
        proxy.server.requests.clear()
        assert [(await proxy.get(path, **asked)).body for _ in range(2)] == [BODY] * 2
        assert len(proxy.server.requests) == requests, path
    assert "if-none-match" in proxy.server.requests[-1].headers
    page.body = b"new"
    assert (await proxy.get("/index")).body == b"new"


class Hub:
    """It redirects to links that work once, and for GET alone."""

    async def start(self, proxy, named=True):
        self.store, self.commit, self.body = await proxy.another_server(), "c1", BODY
        self._numbers, self._valid = itertools.count(), set()
        rules = PathRules(
            signed_links=("/resolve/*",),
            immutable=("/resolve/c1/*",),
            keep_header=("X-Repo-Commit", "x-linked-*"),
            drop_header=("x-xet-*",),
            drop_request_header=("x-trace",),
        )
        # No link lies below it, so it only permits the store's private address.
        places = (Prefix.parse(f"{self.store.url}/elsewhere"),) * named
        await proxy.start(settings=WHOLE, rules=rules, allow_redirect=places)
        for path in ("/resolve/main/f", "/resolve/c1/f", "/other"):
            proxy.put(path, choose=self._redirect)
        self.store.pages["/f"] = Page(choose=self._file)
        return self

    def _redirect(self, asked):
        self._valid.add(link := f"/f?signature={next(self._numbers)}")
        said = {"X-Repo-Commit": self.commit, "X-Linked-Etag": '"e"', "X-Xet-Hash": "x"}
        return Page(b"", said | control("no-store") | {"Location": self.store.url + link}, 302)

    def _file(self, asked):
        if asked.headers[":method"] != "GET" or asked.target not in self._valid:
            return Page(b"", status=403)
        self._valid.remove(asked.target)
        return Page(self.body, control("private, max-age=0") | {"X-Xet-Hash": "x"})


async def test_a_file_behind_signed_links_is_fetched_once_and_keeps_its_headers(unstarted):
    hub, proxy = await Hub().start(unstarted), unstarted
    for number, method in enumerate(("HEAD", "GET", "HEAD", "GET")):
        hub.commit = f"c{number}"
        got = await proxy.get("/resolve/main/f", method=method, X_Trace=str(number))
        assert (got.status, got.body) == (200, BODY * (method == "GET"))
        assert got.headers["Content-Length"] == str(len(BODY)) and "X-Xet-Hash" not in got.headers
        assert (got.headers["X-Repo-Commit"], got.headers["X-Linked-Etag"]) == (hub.commit, '"e"')
    assert proxy.status["bytes"] == len(BODY) == proxy.cluster.driver.totals().payload
    hub.body = noise(len(BODY), 1)
    assert (await proxy.get("/resolve/main/f")).body == hub.body
    proxy.server.requests.clear()
    assert [(await proxy.get("/resolve/c1/f")).body for _ in range(2)] == [hub.body] * 2
    assert len(proxy.server.requests) == 1
    assert (await proxy.get("/other")).status == 302


async def test_what_a_credential_gets_by_a_signed_link_stays_private(unstarted):
    hub, proxy = await Hub().start(unstarted), unstarted
    for query, asked in [("", ANN), ("", {"Cookie": "a"}), ("", {"X-Key": "k"}), ("?key=k", {})]:
        got = await proxy.get(f"/resolve/c1/f{query}", **asked)
        assert (got.body, got.headers["X-Repo-Commit"]) == (BODY, "c1")
    assert not proxy.status["spool_bytes"]
    assert not [
        r for r in hub.store.requests if {"authorization", "cookie", "x-key"} & {*r.headers}
    ]


async def test_a_login_page_does_not_stay_in_the_place_of_a_file(unstarted):
    hub, proxy = await Hub().start(unstarted), unstarted
    page, file = Page(b"log in", {"Content-Type": "text/html"}), hub.store.pages["/f"]
    hub.store.pages["/f"] = page
    assert (await proxy.get("/resolve/c1/f")).body == page.body
    assert not proxy.status["spool_bytes"]
    hub.store.pages["/f"] = file
    assert (await proxy.get("/resolve/c1/f")).body == BODY
    for one in (page, Page(BODY)):
        proxy.server.pages["/pub/resolve/c1/g"] = one
        assert (await proxy.get("/resolve/c1/g")).body == one.body


async def test_a_link_to_a_private_address_is_left_to_the_reader(unstarted, monkeypatch):
    hub, proxy = await Hub().start(unstarted, named=False), unstarted
    for _ in range(2):
        for host in ("127.0.0.1", "localhost"):
            link = f"http://{host}:{hub.store.port}/f"
            proxy.put("/resolve/c1/f", b"see there", {"Location": link}, 302)
            got = await proxy.get("/resolve/c1/f")
            assert (got.status, got.headers["Location"]) == (302, link) and got.body is not None
        monkeypatch.setattr(UpstreamOptions, "may_lead", lambda *_: True)  # as if on port 80
    assert not hub.store.requests and not proxy.status["errors"]


@pytest.mark.parametrize(
    ("onward", "expected"),
    [
        ("https://store.example/f?s=1", True),
        ("https://store.example:8443/f", False),
        ("http://store.example/f", False),
        ("http://named.example:9000/f", True),
    ],
)
def test_a_link_leads_to_no_strange_port_and_does_not_leave_tls(onward, expected):
    hub, named = map(Prefix.parse, ("https://hub.example", "http://named.example:9000"))
    assert UpstreamOptions(hub, allow_redirect=(named,)).may_lead(str(hub), onward) is expected


async def test_a_key_is_hidden_in_listings_but_not_in_a_file_of_a_commit(unstarted):
    proxy = await unstarted.start(rules=PathRules(hide_json_key=("xetHash",)))
    listed = [{"xetHash": "0f", 'a"xetHash': "b", "path": '"xetHash": "c"'}]
    kind = {"Content-Type": "application/json; charset=utf-8"}
    for path in ("/tree?recursive=true", "/tree"):
        proxy.put(path, json.dumps(listed).encode(), kind)
        assert json.loads((await proxy.get(path)).body) == [listed[0] | {"xetHash": None}]
    page = proxy.put("/file", json.dumps(listed).encode(), kind | {"X-Repo-Commit": "c1"})
    assert (await proxy.get("/file")).body == page.body
