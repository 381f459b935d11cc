"""What each preset makes of the paths that its program asks for."""

import pytest

from xorcast.errors import UserError
from xorcast_server import presets
from xorcast_server.files.upstream.path_rules import PathRules

HASH, COMMIT = "0f" * 32, "a1" * 20
PATHS = {  # the immutable ones, and those that must be revalidated
    "apt": (
        [
            "/pool/main/h/hello/hello_2.10-3%2bb1_amd64.deb",
            "/debian/pool/main/h/hello/hello_2.10.orig.tar.gz",
            f"/dists/stable/main/binary-amd64/by-hash/SHA256/{HASH}",
        ],
        ["/dists/stable/InRelease", "/dists/stable/main/i18n/Translation-en.xz", "/Packages.gz"],
    ),
    "pypi": (
        ["/packages/0f/a-1-py3-none-any.whl", "/a-1-py3-none-any.whl.metadata", "/a/a-1.tar.gz"],
        ["/simple/a/", "/a.zip/", "/pypi/a/json"],
    ),
    "npm": (
        ["/a/-/a-1.0.0.tgz", "/@s/a/-/a-1.0.0.tgz", "/@s%2fa/-/@s/a-1.0.0-rc.1.tgz"],
        ["/a", "/@s%2fa", "/a.tgz", "/a/latest"],
    ),
    "conda": (
        ["/c/noarch/a-1-0.conda", "/noarch/a-1-0.tar.bz2", f"/noarch/shards/{HASH}.msgpack.zst"],
        ["/noarch/repodata.json.bz2", "/noarch/repodata_shards.msgpack.zst"],
    ),
    "oci": (
        [f"/v2/a/b/blobs/sha256:{HASH}", f"/v2/a/manifests/sha256%3A{HASH}"],
        ["/v2/a/manifests/latest", "/v2/blobs/tags/list", f"/v2/a/referrers/sha256:{HASH}"],
    ),
    "huggingface": (
        [f"/o/m/resolve/{COMMIT}/model.safetensors", f"/datasets/o/d/resolve/{COMMIT}/a/b"],
        ["/o/m/resolve/main/a", f"/o/m/resolve/main/resolve/{COMMIT}/a", "/api/models/o/m"],
    ),
}


@pytest.mark.parametrize("name", presets.NAMES)
def test_what_a_preset_takes_for_immutable(name):
    keys = presets.load(name)
    rules = PathRules("/pool/", **{key: tuple(keys[key]) for key in ("immutable", "revalidate")})
    immutable, changing = PATHS[name]
    for path in immutable + changing:
        verdict = rules.is_immutable(f"/pool{path}"), rules.is_revalidated(f"/pool{path}")
        assert verdict == (path in immutable, path in changing), path
    assert not rules.is_immutable("/pool/a_1_all.deb")  # of a flat repository


@pytest.mark.parametrize(
    ("name", "path"),
    [
        ("apt", "/pool/main/t/tool/tool_latest_amd64.deb"),
        ("apt", "/pool/v_1/tool.deb"),
        ("pypi", "/simple/a/2.1.0.dev0/a-2.1.0.dev0-py3-none-any.whl"),
        ("pypi", "/a-2.1.0.dev0-py3-none-any.whl.metadata"),
        ("pypi", "/a-2.1.0.dev0.tar.gz"),
        ("pypi", "/a-1/archive/main.zip"),
        ("pypi", "/simple/a.zip"),
        ("npm", "/a/-/a-latest.tgz"),
        ("npm", "/group/a/-/raw/main/a-1.0.0.tgz"),
        ("conda", "/my-1-channel/noarch/patch_instructions.tar.bz2"),
        ("conda", "/noarch/a-latest-0.conda"),
    ],
)
def test_a_name_without_a_lasting_version_is_not_immutable(name, path):
    assert not PathRules(immutable=tuple(presets.load(name)["immutable"])).is_immutable(path)


def test_an_unknown_preset_is_refused_with_the_choices():
    with pytest.raises(UserError, match=", ".join(sorted(PATHS))):
        presets.load("../presets/apt")


@pytest.mark.parametrize(
    "given",
    [
        {"drop_header": ("Cache-Control",)},
        {"drop_header": ("set-*",)},
        {"keep_header": ("etag",)},
        {"drop_request_header": ("*",)},
        {"drop_request_header": ("a b",)},
        {"registry_name": ("r.example",)},
        {"immutable": ("pool/*",)},
    ],
)
def test_a_rule_that_cannot_be_kept_is_refused_by_its_key(given):
    with pytest.raises(UserError, match=next(iter(given)).replace("_", "-")):
        PathRules(**given)
