"""Who may use the operator's API, and what it makes of paths and bodies."""

import pytest

from xorcast.errors import UserError
from xorcast.wire.mounts import Map
from xorcast_io.listen import Address
from xorcast_server.settings import ServeSettings
from xorcast_server.web.admin.paths import expanded, name_of, path_of_name, patterns_of

ROUTES = [
    *(("GET", "pushes"), ("POST", "pushes"), ("GET", "pushes/1"), ("DELETE", "pushes/1")),
    *(("POST", "unpin"), ("POST", "purge"), ("POST", "manifest")),
]
ADMIN = {"Authorization": "Bearer boss"}
FOREIGN = [
    {"Origin": "https://other.example"},
    {"Origin": "null"},
    {"Sec-Fetch-Site": "cross-site"},
    {"Sec-Fetch-Site": "same-site"},
    {"Via": "1.1 xorcast"},
]


async def statuses(fleet, headers, routes=ROUTES):
    return {(await fleet.call(route, how, headers, paths=["/a"]))[0] for how, route in routes}


async def test_only_the_admin_token_as_a_bearer_token_will_do(fleet):
    await fleet.start(token="site", admin_token="boss")
    for given in ("", "Bearer site", "Bearer bos", "Bearer boss2", "Basic eDpib3Nz", "Basic boss"):
        assert await statuses(fleet, {"Authorization": given}) == {401}
    for headers in FOREIGN:
        assert await statuses(fleet, ADMIN | headers) == {403}
    assert fleet.cluster.driver.orders.last == 0
    proxied = {"Host": "origin.example", "X-Forwarded-For": "192.0.2.1"}
    assert (await fleet.call("purge", headers=ADMIN | proxied, paths=["/a"]))[0] == 200


async def test_without_any_token_only_a_direct_request_on_loopback_will_do(fleet):
    await fleet.start()
    rebound = [{"Host": host} for host in ("other.example:8470", "127.0.0.1.other.example", "")]
    for headers in [*FOREIGN, *rebound, {"X-Forwarded-For": "192.0.2.1"}, {"Via": "1.1 nginx"}]:
        assert await statuses(fleet, headers) == {403}
    assert await statuses(fleet, {"Content-Type": "text/plain"}, ROUTES[4:]) == {415}
    for host in ("localhost:8470", "[::1]:8470"):
        assert await statuses(fleet, {"Host": host}, ROUTES[:1]) == {200}


async def test_an_origin_with_only_a_clients_token_takes_no_command(fleet):
    await fleet.start(token="site")
    assert await statuses(fleet, {"Authorization": "Bearer site"}) == {403}


def test_the_settings_that_decide_it(tmp_path):
    open_to_all = ServeSettings(tmp_path, Address("0.0.0.0", 1), insecure=True)
    assert not open_to_all.trusts_loopback
    with pytest.raises(UserError, match="must differ"):
        ServeSettings(tmp_path, token="same", admin_token="same")


async def test_a_bad_body_is_refused_with_its_cause(fleet, monkeypatch):
    monkeypatch.setattr("xorcast_server.web.admin.bodies.MAX_ADMIN_BODY", 20_000)
    await fleet.start()
    fleet.cluster.write("a")
    cases = {
        "": "not JSON",
        "[" * 9999: "not JSON",
        "[]": "must be an object",
        "{}": "paths must be a list",
        '{"paths": "/a"}': "paths must be a list",
        '{"paths": [1]}': "each path must be a string",
        '{"paths": ["/a"], "pinned": true}': "no field 'pinned'",
        '{"paths": ["/a"], "pin": "no"}': "pin must be true or false",
        '{"paths": ["/a"], "rate": NaN}': "rate is out of range",
        '{"paths": ["/a"], "between": "late"}': "late",
        '{"paths": ["/b"]}': "the library has no '/b'",
        '{"paths": ["/../a"]}': "no file can have the path",
        r'{"paths": ["/\ud800"]}': "no file can have the path",
        " " * 20_001: "the body is over",
    }
    for body, cause in cases.items():
        headers = {"Content-Type": "application/json"}
        async with fleet.http.post(f"{fleet.url}/-/pushes", data=body, headers=headers) as response:
            assert response.status in (400, 413) and cause in (await response.json())["error"]
    assert (await fleet.call("pushes", "GET"))[1]["pushes"] == []


async def test_folders_and_stars_are_expanded_but_no_secret_is(fleet):
    secret = fleet.cluster.library / "w/token"
    for name in ("w/1 a", "w/10/b", "w/2", "w/token", "x", "-/y"):
        fleet.cluster.write(name, 9)
    await fleet.start(hidden=(secret,))
    catalog = fleet.cluster.driver.catalog
    assert await expanded(["/w", "w/2"], catalog) == ["w/1 a", "w/10/b", "w/2"]
    assert await expanded(["/w/1*"], catalog) == ["w/1 a", "w/10/b"]
    assert await expanded(["/"], catalog) == ["w/1 a", "w/10/b", "w/2", "x"]
    assert (await fleet.call("manifest", paths=["/w/token"]))[0] == 404
    (fleet.cluster.library / "w/10/loop").symlink_to("..")
    with pytest.raises(UserError, match="a link makes a loop"):
        await expanded(["/w/"], catalog)


def test_paths_are_read_as_a_gateway_reads_them():
    for name in ("a b/100%.txt", "what?", "star*", "a%20b", "#1\n", "é"):
        assert name_of(path_of_name(name), Map.single(False)) == name
    assert name_of("./a%20b/c.ts?v=1", Map.single(False)) == "a b/c.ts"
    assert name_of("a b/c.ts?v=1", Map.single(True, "http://tv.example/")) == "/a%20b/c.ts?v=1"
    patterns = patterns_of(["/a/*", "/b%2A"], Map.single(False))
    assert [name in patterns for name in ("a/x/y", "ab", "b*", "bc")] == [True, False, True, False]
    with pytest.raises(UserError, match=r"is a folder: add a \*"):
        patterns_of(["/a/"], Map.single(False))
