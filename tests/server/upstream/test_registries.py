"""A registry's client pulls through a gateway, which it takes for the registry and the realm."""

import asyncio
import base64
import json
import re
import shutil
from fractions import Fraction
from urllib.parse import parse_qs, urlsplit

import pytest

from untidy import SLICE, Page, noise
from xorcast.errors import NotFoundError
from xorcast.wire.mounts import Map, Mount
from xorcast_client.gateway import registries
from xorcast_server.files.upstream import bearer
from xorcast_server.files.upstream.path_rules import PathRules
from xorcast_server.files.upstream.site import Prefix

BLOB, BODY = "blobs/sha256:" + "a" * 64, noise(SLICE + 10)
ANN, EVE = (f"Basic {base64.b64encode(login).decode()}" for login in (b"ann:right", b"ann:wrong"))


class Registry:
    """Anybody may pull `open`, and only Ann `own`."""

    async def start(self, proxy, named=True, **options):
        self.proxy, self.realm, self.granted = proxy, await proxy.another_server(), {}
        self.realm.pages["/token"] = Page(choose=self._token)
        rules = PathRules(registry=True, immutable=("*/blobs/*",))
        places = (Prefix.parse(self.realm.url),) * named
        settings = {"share": Fraction(1)}
        await proxy.start(settings=settings, rules=rules, allow_redirect=places, **options)
        for rest in (f"open/{BLOB}", "open/manifests/1", f"own/{BLOB}"):
            proxy.put(f"/v2/{rest}", choose=self.file)
        return self

    async def pull(self, rest, login=None):
        """As skopeo does it."""
        ping = await self.proxy.get("/v2/")
        realm = re.fullmatch(r'Bearer realm="([^"]+)".*', ping.headers["WWW-Authenticate"])[1]
        assert (ping.status, realm) == (401, f"{self.proxy.gateways[0].url}/v2/-/token")
        asked = {"Authorization": login} if login else {}
        token = json.loads((await self.proxy.get(urlsplit(realm).path, **asked)).body)["token"]
        return await self.proxy.get(f"/v2/{rest}", Authorization=f"Bearer {token}")

    def _token(self, asked):
        query, login = parse_qs(urlsplit(asked.target).query), asked.headers.get("authorization")
        if login not in (None, ANN) or query["service"] != ["r"]:
            return Page(b"{}", status=401)
        image = query["scope"][0].split(":")[1]
        token = f"t{len(self.realm.requests)}"
        self.granted[f"Bearer {token}"] = image if login or image == "open" else None
        return Page(json.dumps({"token": token, "expires_in": 300}).encode())

    def file(self, asked):
        image = asked.target.split("/")[3]
        if self.granted.get(asked.headers.get("authorization")) == image:
            return Page(BODY, {"Cache-Control": "public, max-age=600"})
        said = f'Bearer realm="{self.realm.url}/token",service="r",scope="repository:{image}:pull"'
        return Page(b"{}", {"WWW-Authenticate": said}, 401)


async def test_the_origin_gets_one_token_for_all_anonymous_pulls_and_renews_it(unstarted):
    registry, proxy = await Registry().start(unstarted), unstarted
    for query in ("", f"?ns=127.0.0.1:{proxy.server.port}", ""):
        assert (await registry.pull(f"open/{BLOB}{query}")).body == BODY
    assert (await registry.pull(f"open/{BLOB}", ANN)).body == BODY
    assert proxy.cluster.driver.totals().payload == len(BODY)
    assert [one.target for one in proxy.server.requests] == [f"/pub/v2/open/{BLOB}"] * 2
    assert (await registry.pull(f"open/{BLOB}?ns=other.example")).status == 404
    registry.granted.clear()
    for method in ("HEAD", "HEAD"):
        assert (await proxy.get("/v2/open/manifests/1", method=method)).status == 200
    assert [one.headers[":method"] for one in registry.realm.requests] == ["GET"] * 2
    assert len(proxy.server.requests) == 5 and not proxy.connections


async def test_a_private_image_goes_only_to_its_login_whatever_the_registry_says(unstarted):
    registry, proxy = await Registry().start(unstarted), unstarted
    for login, status in [(ANN, 200), (None, 401), (EVE, 401), (ANN, 200)]:
        got = await registry.pull(f"own/{BLOB}", login)
        assert (got.status, got.body) == (status, BODY if status == 200 else b"{}")
        assert registry.realm.url not in got.headers.get("WWW-Authenticate", "")
    logins = [one.headers.get("authorization") for one in registry.realm.requests]
    assert logins == [ANN, None, EVE]
    assert (await proxy.get(f"/v2/own/{BLOB}", Authorization="Bearer t1")).body == BODY
    assert not proxy.status["spool_bytes"] and not proxy.cluster.origin.directory.entries


@pytest.mark.smoke
@pytest.mark.skipif(not shutil.which("skopeo"), reason="skopeo is not installed")
async def test_skopeo_logs_in_at_the_gateway(unstarted, tmp_path):
    registry, proxy = await Registry().start(unstarted), unstarted
    proxy.put("/v2/own/manifests/1", choose=registry.file)
    host = proxy.gateways[0].url.removeprefix("http://")
    for image, login, allowed in [
        ("open", "--no-creds", True),
        ("own", "--creds=ann:right", True),
        ("own", "--creds=ann:wrong", False),
        ("own", "--no-creds", False),
    ]:
        skopeo = await asyncio.create_subprocess_exec(
            *(shutil.which("skopeo"), "inspect", "--raw", "--tls-verify=false", login),
            f"docker://{host}/{image}:1",
            env={"HOME": str(tmp_path)},
            stdout=asyncio.subprocess.PIPE,
        )
        assert (await skopeo.communicate())[0] == BODY * allowed
    assert {one.headers["user-agent"][:8] for one in registry.realm.requests} == {"xorcast/"}


async def test_the_origins_own_login_goes_to_the_realm(unstarted):
    registry = await Registry().start(unstarted, upstream_auth="ann:right")
    assert (await registry.pull(f"own/{BLOB}")).body == BODY


async def test_a_realm_at_a_private_address_is_not_asked_unless_it_is_named(unstarted):
    registry = await Registry().start(unstarted, named=False)
    got = await registry.pull(f"open/{BLOB}", ANN)
    assert got.status == 502 and b"allow-redirect" in got.body and not registry.realm.requests


async def test_a_realm_that_gives_no_token_is_a_bad_gateway(unstarted):
    registry = await Registry().start(unstarted)
    moved = Page(b"", {"Location": "/token"}, 302)
    for page in (Page(b"[]"), Page(b'{"token": "a\\nb"}'), Page(status=503), moved):
        registry.realm.pages["/token"] = page
        got = await registry.pull(f"open/{BLOB}")
        assert got.status == 502 and b"no token" in got.body
    assert not unstarted.connections


@pytest.mark.parametrize(
    ("said", "realm"),
    [
        (
            'Bearer realm="https://a.example/t",service="r.example",scope="repository:a/b:pull,push"',
            "https://a.example/t?service=r.example&scope=repository%3Aa%2Fb%3Apull%2Cpush",
        ),
        (
            'Basic realm="x", bearer Realm=/t?k=1, scope="a b"',
            "https://r.example/t?k=1&scope=a&scope=b",
        ),
        ('Basic realm="Bearer realm=/t"', None),
        ('Bearer realm="file:///t"', None),
        ('Bearer realm="https://me@a.example/"', None),
        ("Bearer", None),
    ],
)
def test_where_a_challenge_sends_us(said, realm):
    assert bearer.realm_of("https://r.example/v2/", (("WWW-Authenticate", said),)) == realm


def test_a_token_serves_one_repository_and_login_until_shortly_before_its_end():
    tokens, token = bearer.Tokens(), bearer.token_in(b'{"access_token": "t"}', 100)
    tokens.put("https://r.example/v2/a/manifests/1", "", token)
    assert token == ("Bearer t", 150)  # the protocol's 60 s, less a margin
    assert tokens.get(f"https://r.example/v2/a/{BLOB}", "", 149) == token
    for image, login, now in [("a", "", 150), ("a", ANN, 100), ("a/b", "", 100)]:
        assert not tokens.get(f"https://r.example/v2/{image}/{BLOB}", login, now)


ONE = Mount("/one/", ("https://one.example/",), registry=("one.example", "alias.example"))
TWO = Mount("/v2/two/", ("https://two.example/v2/",), registry=("two.example",))
ROOT = Mount("/", ("https://root.example/",), registry=("root.example",))


@pytest.mark.parametrize(
    ("mounts", "target", "expected"),
    [
        ((ONE, TWO), "/v2/one/a/tags/list?n=1", "/one/v2/a/tags/list?n=1"),
        ((ONE, TWO), "/v2/two/a/tags/list", "/v2/two/a/tags/list?"),
        ((ONE, TWO), "/v2/two/a/tags/list?n=1&ns=alias.example", "/one/v2/two/a/tags/list?n=1"),
        ((ONE, TWO), "/one/v2/a/tags/list?ns=one.example", "/one/v2/a/tags/list?"),
        ((ONE, TWO), "/v2/a/tags/list", NotFoundError),
        ((ONE,), "/v2/a/tags/list", "/one/v2/a/tags/list?"),
        ((ONE,), "/v2/a/tags/list?ns=two.example", NotFoundError),
        ((ROOT, ONE), "/v2/a/tags/list", "/v2/a/tags/list?"),
        ((ROOT, ONE), "/v2/one/a/tags/list", "/one/v2/a/tags/list?"),
        ((ONE, Mount("/v2/docs/")), "/v2/docs/a", None),
        ((ONE,), "/one/about", None),
        ((ROOT._replace(registry=()),), "/v2/", None),
    ],
)
def test_registries_are_told_apart(mounts, target, expected):
    path, _, query = target.partition("?")
    try:
        route = registries.route(Map(mounts), path, query, by_proxy=False)
    except NotFoundError as error:
        assert type(error) is expected
    else:
        assert (route and f"{route.path}?{route.query}") == expected
